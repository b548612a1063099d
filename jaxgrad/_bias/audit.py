"""Measures a method's bias, and decides whether the jumps that a search found cause one.

For any unbiased method, the mean gradient over a window of theta equals the difference quotient
across that window, whatever kinks or curvature lie inside. So the gradient at a random point of the
window, minus the quotient under the same uniforms, has the window's average bias as its mean.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad._bias import accounts
from jaxgrad._bias.jump_search import Search, Sighting
from jaxgrad._common.errors import log, warn
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.batch import simulate
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.sampling import Independent, Reseeded
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.shared.base import Coverage

WINDOW = 0.05  # of a parameter's scale, on either side
MOST_MEASURED = 16  # parameters
_CHEAP_STEPS = 2048
_CHEAP_SHARE = 0.025  # of a run of a second or more
_CHEAP_SECONDS = 0.06  # for a shorter one
_MOST_WORK = 2**26  # uniforms, for one parameter's bias


class Bias(NamedTuple):
    """The bias in one parameter, for each output."""

    mean: np.ndarray
    stderr: np.ndarray
    typical: np.ndarray  # the mean absolute sample
    rounding: np.ndarray

    def exceeds(self, standard_errors: float) -> bool:
        return bool((np.abs(self.mean) > standard_errors * self.stderr + self.rounding).any())

    @property
    def resolved(self) -> bool:
        """Whether enough samples differ from zero for the standard error to mean something."""
        return bool((self.stderr <= self.typical / 20 + self.rounding).all())

    def __str__(self) -> str:
        worst = np.argmax(np.abs(self.mean) / (self.stderr + self.rounding + 1e-300))
        return f"{self.mean[worst]:.3g} +- {1.96 * self.stderr[worst]:.2g}"


def _discrepancy(problem: Problem, arguments: PyTree, streams: Streams) -> tuple[Array, ...]:
    method, theta, setting, parameter, below, above = arguments
    chosen = (jnp.arange(len(theta)) == parameter)[:, None]

    def at(value: Array) -> Array:
        return jnp.where(chosen, value + jnp.zeros(streams.width), theta[:, None])

    somewhere = below + (above - below) * streams.fork(Purpose.WINDOW).block(0, 1)
    value, gradient = method._gradient(problem, at(somewhere), streams, setting)
    change = simulate(problem, at(above), streams) - simulate(problem, at(below), streams)
    error = gradient[parameter] - change / (above - below)
    return error, jnp.abs(error), jnp.abs(value) / (above - below)


@dataclasses.dataclass(frozen=True)
class Audit:
    """A look at one of a method's assumptions, near the theta of a task."""

    task: Task
    coverage: Coverage
    window: np.ndarray

    @property
    def _scheme(self) -> Independent:
        return Independent(self.task.scheme.key_data)

    def search(self, lanes: int, seconds: float) -> Sighting:
        search = Search(self.coverage, np.asarray(self.task.theta), self.window, self._scheme)
        return search.run(lanes, seconds)

    def bias(self, parameter: int, least: int, enough: int) -> Bias:
        """Sample `least` replications, then more until a bias shows or `enough` show none."""
        problem, method = self.coverage.problem, self.coverage.method
        job = Job(problem, _discrepancy, copies=2 * method._copies(problem))
        scheme = Reseeded(self._scheme.key_data, np.uint32(Purpose.WINDOW))
        most = max(least, 1024, min(2**20, _MOST_WORK // max(problem.size, problem.steps)))
        theta, (low, high) = np.asarray(self.task.theta), problem.box
        for reach in self.window[parameter] / 8 ** np.arange(4, dtype=theta.dtype):
            ends = np.clip(theta[parameter] + [-reach, reach], low[parameter], high[parameter])
            arguments = method, theta, self.task.setting, parameter, *ends.astype(theta.dtype)
            tally, done = None, 0
            while tally is None or not tally.failures:  # else the window left the model's domain
                stop = min(max(2 * done, least), most)
                more = Machine(progress=False).run(job, arguments, scheme, done, stop, planned=512)
                if more.count < stop - done:
                    raise KeyboardInterrupt
                tally, done = tally.merge(more) if tally else more, stop
                error, size, magnitude = tally.moments
                rounding = 4 * np.finfo(theta.dtype).eps * magnitude.mean
                bias = Bias(error.mean, error.stderr, size.mean, rounding)
                settled = bias.exceeds(6) or (bias.resolved and done >= enough) or done == most
                if settled and not tally.failures:
                    return bias
        return bias

    def confirm(self, sighting: Sighting, least: int) -> dict[int, Bias]:
        """The bias in each parameter that a jump was traced to."""
        enough = max(2048, 64 * sighting.lanes // max(sighting.jumps, 1))
        return {p: self.bias(p, least, enough) for p in sighting.parameters[:MOST_MEASURED]}


def is_harmful(bias: Bias) -> bool:
    """A jump is cleared only by evidence: it may cancel, or a surrogate may make up for it."""
    return bias.exceeds(3.5) or not bias.resolved


def window_for(task: Task, tally: Tally | None) -> np.ndarray:
    """A share of each parameter's magnitude, or of its distance of effect if that is larger.

    A parameter near zero may be a small rate, or a location that happens to be there. The distance
    over which it moves the output by the output's own spread tells which.
    """
    theta, (low, high) = np.abs(np.asarray(task.theta)), task.problem.box
    effect: Array = 0.0
    if tally is not None and (count := tally.count) > 1:
        (_, grad, *_), (spread, noise, *_) = task.summary(tally)
        slope = np.abs(grad) / np.sqrt(count) + noise
        effect = np.divide(10 * spread, slope, np.full_like(slope, np.inf), where=slope > 0).min(-1)
    scale = np.where(theta == 0, 1, np.clip(effect, theta, np.maximum(theta, 1)))
    return (WINDOW * np.minimum(scale, high - low)).astype(theta.dtype)


def describe(problem: Problem, coverage: Coverage, label: str, biases: dict[int, Bias]) -> str:
    names, sites = problem.parameters.names("theta"), accounts.loose_sites(coverage)
    sizes = ", ".join(f"{bias} in {names[p]}" for p, bias in biases.items())
    if coverage.problem.outputs != problem.outputs:
        remedy = "Declare them in jumps= and use OverIPA(DPA()), or use OverIPA(FDC())."
    elif sites:
        remedy = f"Look at {accounts.places(sites)}. {accounts.remedy(coverage, sites)}"
    elif coverage.declared and problem.declared:
        remedy = (
            "A jump is missing from jumps=, or its level is wrong. Correct it, or leave it out."
        )
    elif problem.recursion.finding == "never":
        remedy = "Leave out jumps= and use Auto(), or use FDC()."
    elif coverage.method._omitted(problem):
        remedy = "Use Auto() or LR()."
    else:
        remedy = "Write the jump as a comparison and use Auto(), or use FDC()."
    return (
        f"The sample path {coverage.flaw} in {', '.join(names[p] for p in biases)}, which "
        f"{label.partition(';')[0]} does not account for. The bias is about {sizes}. {remedy}"
    )


def suspect(task: Task, tally: Tally | None, elsewhere: bool = False) -> str | None:
    """The cheap check: a search that takes a small share of the time that the task has taken.

    It cannot run under a trace, nor clear a method that was also used `elsewhere` than at theta.
    """
    for coverage in [] if task.traced else task.method._coverage(task.problem):
        if not (tally and _is_flat(tally)) and accounts.is_settled(coverage):
            continue
        if (problem := coverage.problem).steps > _CHEAP_STEPS or problem.recursion.batch:
            coverage = coverage._replace(
                problem=problem.resized(min(problem.steps, _CHEAP_STEPS), 0)
            )
        audit = Audit(task, coverage, window_for(task, tally))
        sighting = audit.search(*_allowance(task, tally))
        if harmful := {p: b for p, b in audit.confirm(sighting, 512).items() if is_harmful(b)}:
            return describe(task.problem, coverage, task.label, harmful)
    from_form = accounts.doubts if task.traced or elsewhere else accounts.omissions
    return from_form(task.problem, task.method)


def warn_if_biased(task: Task, tally: Tally | None = None, elsewhere: bool = False) -> None:
    try:
        if not task.interrupted and (message := suspect(task, tally, elsewhere)):
            warn(message)
    except KeyboardInterrupt:  # the estimate itself is complete, so hand it over
        log.warning("Interrupted before the search for jumps had finished.")


def _is_flat(tally: Tally) -> bool:
    """Whether the gradient is exactly 0 +- 0, which earns a far longer look."""
    grad = tally.moments[1]
    return not grad.mean.any() and not grad.squares.any()


def _allowance(task: Task, tally: Tally | None) -> tuple[int, float]:
    """The lanes and the seconds to search."""
    if tally and _is_flat(tally):
        return max(2 * int(tally.count), 4096), max(task.seconds, 0.2)
    return 2048, _CHEAP_SHARE * task.seconds if task.seconds > 0.9 else _CHEAP_SECONDS

"""Measures a method's bias, and decides whether the jumps that a search found cause one.

For any unbiased method, the mean gradient over an interval of theta equals the difference quotient
across that interval, whatever kinks or curvature lie inside. So the gradient at a random point of
the interval, minus the quotient under the same uniforms, has the interval's average bias as its
mean.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, Packed
from jaxgrad._diagnostics.jump_search import JumpSearch, SearchResult
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.sampling import Independent, Reseeded
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.shared.base import Coverage, profile
from jaxgrad.methods.shared.batch import simulate
from jaxgrad.methods.shared.line_integral import integral_along

RADIUS = 0.05  # The audit looks this share of a parameter's scale to either side.
MOST_MEASURED = 16  # The bias is measured in up to so many parameters.
_MOST_WORK = 2**26  # One parameter's measurement draws at most so many uniforms.


class Bias(NamedTuple):
    """The bias in one parameter, for each output."""

    mean: Array
    stderr: Array
    typical: Array  # This is the mean absolute sample.
    rounding: Array

    def exceeds(self, standard_errors: float) -> bool:
        return bool((np.abs(self.mean) > standard_errors * self.stderr + self.rounding).any())

    @property
    def resolved(self) -> bool:
        """Tell whether enough samples differ from zero for the standard error to mean something."""
        return bool((self.stderr <= self.typical / 20 + self.rounding).all())

    def __str__(self) -> str:
        worst = np.argmax(np.abs(self.mean) / (self.stderr + self.rounding + 1e-300))
        return f"{self.mean[worst]:.3g} +- {1.96 * self.stderr[worst]:.2g}"


def _discrepancy(problem: Problem, arguments: Packed, streams: Streams) -> tuple[Array, ...]:
    """Sample the bias along a move in one parameter, its size, and the size of its rounding."""
    method, below, setting, above = arguments
    value, integral = integral_along(problem, (method, below, setting, above - below), streams)
    change = simulate(problem, above, streams) - simulate(problem, below, streams)
    length = (above - below).sum()
    error = (integral - change) / length
    return error, jnp.abs(error), jnp.abs(value) / length


@dataclasses.dataclass(frozen=True)
class Audit:
    """A look at one of a method's assumptions, near the theta of a task."""

    task: Task
    coverage: Coverage
    radius: np.ndarray

    @property
    def _scheme(self) -> Independent:
        return Independent(self.task.scheme.key_data)

    def search(self, lanes: int, seconds: float) -> SearchResult:
        search = JumpSearch(self.coverage, np.asarray(self.task.theta), self.radius, self._scheme)
        return search.run(lanes, seconds)

    def bias(self, parameter: int, least: int, enough: int, most: int = 2**20) -> Bias:
        """Sample `least` replications, then more until a bias shows or `enough` show none."""
        problem, method = self.coverage.problem, self.coverage.method
        job = Job(problem, _discrepancy, copies=2 * profile(method, problem).copies)
        scheme = Reseeded(self._scheme.key_data, np.array(Purpose.NEARBY, np.uint32))
        most = max(least, 1024, min(most, _MOST_WORK // problem.work))
        theta, (low, high) = np.asarray(self.task.theta), problem.box
        for reach in self.radius[parameter] / 8 ** np.arange(4, dtype=theta.dtype):
            move = reach * (np.arange(len(theta)) == parameter)
            below, above = np.clip([theta - move, theta + move], low, high).astype(theta.dtype)
            arguments = method, below, self.task.setting, above
            tally, done = None, 0
            # A failure means that the interval has left the model's domain.
            while tally is None or not tally.failures:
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


def is_harmful(bias: Bias) -> bool:
    """Tell whether a jump's bias must be reported.

    Only evidence clears a jump, which may cancel another or have a hand-made term.
    """
    return bias.exceeds(3.5) or not bias.resolved


def radius_for(task: Task, tally: Tally | None) -> np.ndarray:
    """Choose how far from theta to look: a share of its size, or of its distance of effect.

    A parameter near zero may be a small rate, or a location that happens to be there. The distance
    over which it moves the output by the output's own spread tells which.
    """
    theta, (low, high) = np.abs(np.asarray(task.theta)), task.problem.box
    effect: ArrayLike = 0.0
    if tally is not None and (count := tally.count) > 1:
        (_, grad, *_), (spread, noise, *_) = task.summary(tally)
        slope = np.abs(grad) / np.sqrt(count) + noise
        effect = np.divide(10 * spread, slope, np.full_like(slope, np.inf), where=slope > 0).min(-1)
    scale = np.where(theta == 0, 1, np.clip(effect, theta, np.maximum(theta, 1)))
    return (RADIUS * np.minimum(scale, high - low)).astype(theta.dtype)

"""`quantile` and `cvar`: risk measures of a model's output, and their gradients.

One set of replications places the quantile q. A second, independent set differentiates a function
of the output Y at that q, by any method: a smoothed `1{Y > q}` for the quantile, and `(Y - q)+` for
CVaR. Repeating that one standard error to either side of q shows how much q's own error adds.
"""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._analysis.traits import captures_tracers
from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError, warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.tangents import unanalysed
from jaxgrad._common.trees import Array, ArrayLike, Packed, PyTree, is_traced
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._diagnostics.static_check import without_a_run
from jaxgrad._estimation.closed_over import run_verb
from jaxgrad._estimation.tails import (
    Tail,
    Transform,
    excess,
    located,
    located_with_weights,
    smoothed_indicator,
)
from jaxgrad._forms.base import Form
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad._rare.importance import TailPayout, TiltedTask, scoring_of
from jaxgrad._rare.levels import NotReachedError
from jaxgrad._rare.normal_space import has_normal_space
from jaxgrad._rare.of_an_output import unresolved_tail
from jaxgrad._rare.pilot import TailPilot
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.result import Estimate
from jaxgrad._running.task import Task, flat_theta
from jaxgrad.engine import devices
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.lanes import lane_by_lane
from jaxgrad.engine.moments import jackknife
from jaxgrad.engine.sampling import Grouped, Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method, profile, sample
from jaxgrad.methods.shared.batch import simulate

_MOST = 10**8  # Every output is kept, which limits the replications.
_FEWEST_BEYOND = 20
_LEAST_PILOT = 200_000  # The pilot of importance sampling is sized as for this budget, or more.
_STAIRCASE = (
    "The quantile lies on an atom of the output, as that of a count does. So it is a staircase in "
    "theta, and this gradient is that of the present step, which is often 0. For a measure that "
    "moves smoothly, use jg.cvar."
)


class _Located(NamedTuple):
    """The first set of replications with the quantile among them, and the tally of the second."""

    task: Task
    outputs: Array
    weights: ArrayLike
    tail: Tail
    tally: Tally


def _sample(
    problem: Problem, transform: Transform, arguments: Packed, streams: Streams
) -> tuple[Array, ...]:
    """Sample the value and the gradient of `transform` of the output."""
    method, theta, setting, tail = arguments

    def payout(_: PyTree, output: Array) -> Array:
        return jnp.concatenate(transform(tail, output)) + 0 * output  # The last term keeps a NaN.

    whole = problem.paying(payout)
    return sample(
        whole,
        1,
        (method, theta, setting._replace(baseline=jnp.zeros(6), to_go=None, coefficients=None)),
        streams,
    )


def _outputs(problem: Problem, n: int, theta: Array, scheme: Independent) -> Array:
    width = Job(problem, _outputs, order=0).width(n, devices.platform())
    index = jnp.arange(math.ceil(n / width) * width, dtype=jnp.uint32).reshape(-1, width)

    def outputs(units: Array) -> Array:
        return simulate(problem, theta, scheme.streams(units))[0]

    return lax.map(functools.partial(lane_by_lane, outputs), index).ravel()[:n]


def _plainly(
    problem: Problem,
    theta: Array,
    key_data: Array,
    transform: Transform,
    level: float,
    n: int,
    method: Method,
) -> _Located:
    if n * min(level, 1 - level) < _FEWEST_BEYOND:
        raise ValueError(
            f"At level {level}, n = {n:,} leaves fewer than {_FEWEST_BEYOND} outputs in the tail. "
            f"Use an n of at least {math.ceil(_FEWEST_BEYOND / min(level, 1 - level)):,}"
            + (", or sampling='importance'." if level > 0.5 else ".")
        )
    task = Task(problem, theta, Grouped(key_data), method, 1, n, Machine())
    outputs, units = jitted(_outputs, problem, n)(theta, task.scheme.plain()), task.scheme.units(n)
    if not task.traced and not np.isfinite(outputs := np.asarray(outputs)).all():
        task.tally(0, units)  # This raises the error, with its cause.
    tail = located(outputs, level)
    job = Job(problem, _sample, (transform,), copies=task.profile.copies)
    tally = task.run(job, (task.method, theta, task.setting, tail), units, 2 * units)
    return _Located(task, outputs, 1.0, tail, tally)


@functools.cache
def _as_payout(transform: Transform) -> TailPayout:
    return unanalysed(lambda tail, output: jnp.concatenate(transform(tail, output)))


def _by_importance(
    problem: Problem,
    theta: Array,
    key_data: Array,
    transform: Transform,
    level: float,
    n: int,
    method: Method,
) -> _Located:
    if is_traced((theta, key_data)) or captures_tracers(problem):
        raise TypeError(
            "sampling='importance' runs a pilot in Python, so call it outside jit and grad."
        )
    if not profile(method, problem).is_default:
        raise ValueError("sampling='importance' chooses its own estimator. Leave out method=.")
    if not has_normal_space(problem):
        raise NotApplicableError(
            "Importance sampling needs runs of a fixed length, with at most 4,096 random numbers. "
            "For this model, call jg.tail_probability at several levels, or leave out sampling=."
        )
    scoring = scoring_of(problem)
    pilot = TailPilot(scoring.problem, theta, key_data, max(2 * n, _LEAST_PILOT))
    try:  # The kernel looks a little below the quantile, so the proposal must reach there too.
        found = pilot.run(chance=min(2 * (1 - level), 1.0))
    except NotReachedError as end:
        raise ValueError(
            f"The pilot did not reach the tail at the level {level}: no run came above "
            f"{end.reached:.6g}, which may be the greatest output there is. If it is not, raise n."
        ) from None
    outputs, weights = pilot.weighted_outputs(found.proposal, n)
    tail, scheme = located_with_weights(outputs, weights, level), Grouped(key_data)
    task = TiltedTask(
        scoring, theta, scheme, Machine(), found.proposal, found.chance, _as_payout(transform), tail
    )
    tally = task.tally(0, scheme.units(n))
    for doubt in filter(
        None,
        [unresolved_tail(scoring.problem, found), _too_few(weights[outputs >= tail.points[0]])],
    ):
        warn(doubt, UserWarning)
    return _Located(task, outputs, weights, tail, tally)


def _too_few(weights: np.ndarray) -> str | None:
    if (count := weights.sum() ** 2 / (weights @ weights)) >= _FEWEST_BEYOND:
        return None
    return (
        f"The intervals cannot be trusted: in effect {count:.0f} outputs carry the tail. Raise n."
    )


def _measure(
    transform: Transform,
    value: Callable[[_Located], tuple[Array, Array]],
    level: float,
    n: int,
    sampling: str,
    check: bool,
    problem: Problem,
    theta: PyTree,
    key_data: Array,
    method: Method,
) -> Estimate:
    level, n = checks.fraction("level", level), checks.whole_number("n", n, most=_MOST)
    checks.one_of("sampling", sampling, ("random", "importance"))
    if problem.outputs.size != 1:
        raise ValueError(
            f"A risk measure needs one output, but the model has {problem.outputs.size}."
        )
    live, flat = flat_theta(problem, theta)
    locate = _plainly if sampling == "random" else _by_importance
    task, _, _, tail, tally = found = locate(problem, flat, key_data, transform, level, n, method)

    def ratio(means: Array, slopes: Array) -> list[Array]:
        """Divide the slopes at the three points by their divisors, which are the last outputs."""
        return [slopes[:, :3] / means[3:]]

    (slopes,), (errors,) = jackknife(ratio, *(m.mean for m in tally.moments))
    stderr = (errors[:, :1] ** 2 + ((slopes[:, 2:] - slopes[:, 1:2]) / 2) ** 2) ** 0.5
    centre, centre_stderr = value(found)
    summary = [centre[None], slopes[:, :1]], [centre_stderr[None], stderr]
    result = task.result(tally, task.scheme.units(n), live, summary, problem.outputs)
    if transform is smoothed_indicator and not task.traced and tail.is_on_atom:
        result = result._replace(method=f"{result.method}; the quantile lies on an atom")
        has_terms = not task.profile.is_pathwise or (sampling != "random" and problem.discrete)
        if check and tail.bandwidth > tail.tie and has_terms:
            warn(_STAIRCASE, UserWarning)
    if check and sampling == "random":
        warn_if_biased(task)
    elif check and (message := without_a_run(task.problem, task.method)):
        warn(message)
    return result


@lenient
def quantile(
    model: Form,
    theta: PyTree,
    level: float,
    *,
    key: Array,
    n: int,
    method: Method = Auto(),
    check: bool = True,
    sampling: Literal["random", "importance"] = "random",
) -> Estimate:
    """Estimate a quantile of the model's output, and its gradient.

    The gradient is `-dF(q) / f(q)`, both smoothed by a kernel that narrows as n grows. Its error
    falls as `n ** (-1/3)` in general. It runs `2 n` replications, and keeps n outputs in memory.
    A quantile on an atom, such as a count's, has the gradient of that atom's position.

    Args:
        level: The probability that the output is at most the quantile.
        sampling: "importance" reaches levels up to 1 - 1e-9, after a pilot of some 50,000 runs. It
            does not work under `jit`, nor on an event model.
        model, theta, key, n, method, check: As for `estimate`.
    """

    def value(found: _Located) -> tuple[Array, Array]:
        return found.tail.points[0], found.tail.points[2] - found.tail.points[0]

    verb = functools.partial(_measure, smoothed_indicator, value, level, n, sampling, check)
    return run_verb(verb, model, theta, checks.key_data(key), method)


@lenient
def cvar(
    model: Form,
    theta: PyTree,
    level: float,
    *,
    key: Array,
    n: int,
    method: Method = Auto(),
    check: bool = True,
    sampling: Literal["random", "importance"] = "random",
) -> Estimate:
    """Estimate the upper tail's mean, `q + E[(Y - q)+] / (1 - level)`, and its gradient.

    The arguments and the cost are those of `quantile`.
    """

    def value(found: _Located) -> tuple[Array, Array]:
        q = found.tail.points[0]
        beyond = found.weights * (found.outputs - q).clip(0) / (1 - level)
        return q + beyond.mean(), beyond.std(ddof=1) / len(beyond) ** 0.5

    verb = functools.partial(_measure, excess, value, level, n, sampling, check)
    return run_verb(verb, model, theta, checks.key_data(key), method)

"""`quantile` and `cvar`: risk measures of a model's output, and their gradients.

One set of replications places the quantile q. A second, independent set differentiates a function
of the output Y at that q, by any method: a smoothed `1{Y > q}` for the quantile, and `(Y - q)+` for
CVaR. Repeating that one standard error to either side of q shows how much q's own error adds.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common import checks
from jaxgrad._common.errors import warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, ArrayLike, Packed, PyTree, is_traced, select
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._estimation.closed_over import run_verb
from jaxgrad._forms.base import Form
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.result import Estimate
from jaxgrad._running.task import Task, flat_theta
from jaxgrad.engine import devices
from jaxgrad.engine.lanes import lane_by_lane
from jaxgrad.engine.moments import jackknife
from jaxgrad.engine.sampling import Grouped, Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method, sample
from jaxgrad.methods.shared.batch import simulate

_MOST = 10**8  # Every output is kept, which limits the replications.
_FEWEST_BEYOND = 20
_FEWEST_ON_AN_ATOM = 10  # outputs
_STAIRCASE = (
    "The quantile lies on an atom of the output, as that of a count does. So it is a staircase in "
    "theta, and this gradient is that of the present step, which is often 0. For a measure that "
    "moves smoothly, use jg.cvar."
)


class _Tail(NamedTuple):
    level: ArrayLike
    points: Array  # The points are q, and then one standard error below and above it.
    bandwidth: Array
    is_on_atom: Array  # This tells whether q itself has a positive probability.
    tie: Array  # An output this close to a point lies on it.
    tie_weights: Array  # This share of each point's atom belongs to the tail.


Transform = Callable[[_Tail, Array], tuple[Array, Array]]
"""From an output to a function to differentiate, and the function whose mean divides that."""


def _smoothed_indicator(tail: _Tail, y: Array) -> tuple[Array, Array]:
    """Smooth the indicator of the tail, and give its density.

    On an atom, the quantile moves only as that atom does, whatever happens to its mass.
    """
    z = jnp.clip((y - tail.points) / tail.bandwidth, -1, 1)
    smoothed = (3 * z - z**3) / 4 - 0.5 + tail.level, 0.75 * (1 - z**2) / tail.bandwidth
    is_on = jnp.full(3, jnp.abs(y - tail.points[0]) <= tail.tie, y.dtype)
    return select(tail.is_on_atom, (is_on * (y - tail.points[0]), is_on), smoothed)


def _excess(tail: _Tail, y: Array) -> tuple[Array, Array]:
    weight = jnp.where(jnp.abs(y - tail.points) <= tail.tie, tail.tie_weights, y > tail.points)
    return weight * (y - tail.points), weight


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


def _locate(outputs: Array, level: float) -> _Tail:
    xp: Any = jnp if is_traced(outputs) else np
    n, share = len(outputs), min(level, 1 - level)
    error = math.sqrt(level * (1 - level) / n)
    # The kernel's share of the outputs falls fast enough for the noise to hide its bias.
    reach = share * min(0.5, 2 * (n * share) ** (-1 / 3))
    levels = level + np.array([0, -2 * error, 2 * error, -reach, reach])
    q, low, high, left, right = xp.sort(outputs)[np.ceil(n * levels).astype(int).clip(1, n) - 1]
    points = xp.stack([q, q - (high - low) / 4, q + (high - low) / 4])
    tie = 8 * np.finfo(outputs.dtype).eps * xp.abs(q) + 1e-18
    above = (outputs[:, None] > points + tie).mean(0)
    on = (abs(outputs[:, None] - points) <= tie).mean(0)
    weights = xp.clip((1 - level - above) / xp.maximum(on, 1 / n), 0, 1)
    bandwidth = xp.maximum((right - left) / 2, tie)
    # Rounding makes ties too, but then the next floats are as crowded.
    near = (abs(outputs - q) <= 64 * tie).mean()
    is_on_atom = (n * on[0] >= _FEWEST_ON_AN_ATOM) & (on[0] > near / 2)
    tail = _Tail(level, points, bandwidth, is_on_atom, tie, weights)
    return jax.tree.map(lambda x: xp.asarray(x, outputs.dtype), tail)


def _measure(
    transform: Transform,
    value: Callable[[Array, _Tail], tuple[Array, Array]],
    level: float,
    n: int,
    check: bool,
    problem: Problem,
    theta: PyTree,
    key_data: Array,
    method: Method,
) -> Estimate:
    level, n = checks.fraction("level", level), checks.whole_number("n", n, most=_MOST)
    if problem.outputs.size != 1:
        raise ValueError(
            f"A risk measure needs one output, but the model has {problem.outputs.size}."
        )
    if n * min(level, 1 - level) < _FEWEST_BEYOND:
        raise ValueError(
            f"At level {level}, n = {n:,} leaves fewer than {_FEWEST_BEYOND} outputs in the tail. "
            f"Use an n of at least {math.ceil(_FEWEST_BEYOND / min(level, 1 - level)):,}."
        )
    live, flat = flat_theta(problem, theta)
    task = Task(problem, flat, Grouped(key_data), method, 1, n, Machine())
    outputs = jitted(_outputs, problem, n)(flat, task.scheme.plain())
    units = task.scheme.units(n)
    if not task.traced and not np.isfinite(outputs := np.asarray(outputs)).all():
        task.tally(0, units)  # This raises the error, with its cause.
    tail = _locate(outputs, level)
    job = Job(problem, _sample, (transform,), copies=task.profile.copies)
    tally = task.run(job, (task.method, flat, task.setting, tail), units, 2 * units)

    def ratio(means: Array, slopes: Array) -> list[Array]:
        """Divide the slopes at the three points by their divisors, which are the last three
        outputs.
        """
        return [slopes[:, :3] / means[3:]]

    (slopes,), (errors,) = jackknife(ratio, *(m.mean for m in tally.moments))
    stderr = (errors[:, :1] ** 2 + ((slopes[:, 2:] - slopes[:, 1:2]) / 2) ** 2) ** 0.5
    centre, centre_stderr = value(outputs, tail)
    summary = [centre[None], slopes[:, :1]], [centre_stderr[None], stderr]
    result = task.result(tally, units, live, summary)
    if transform is _smoothed_indicator and not task.traced and tail.is_on_atom:
        result = result._replace(method=f"{result.method}; the quantile lies on an atom")
        if check and tail.bandwidth > tail.tie and not task.profile.is_pathwise:
            warn(_STAIRCASE, UserWarning)
    if check:
        warn_if_biased(task)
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
) -> Estimate:
    """Estimate a quantile of the model's output, and its gradient.

    The gradient is `-dF(q) / f(q)`, both smoothed by a kernel that narrows as n grows. Its error
    falls as `n ** (-1/3)` in general. It runs `2 n` replications, and keeps n outputs in memory.
    A quantile on an atom, such as a count's, has the gradient of that atom's position.

    Args:
        level: The probability that the output is at most the quantile.
        model, theta, key, n, method, check: As for `estimate`.
    """

    def value(outputs: Array, tail: _Tail) -> tuple[Array, Array]:
        return tail.points[0], tail.points[2] - tail.points[0]

    verb = functools.partial(_measure, _smoothed_indicator, value, level, n, check)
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
) -> Estimate:
    """Estimate the upper tail's mean, `q + E[(Y - q)+] / (1 - level)`, and its gradient.

    The arguments and the cost are those of `quantile`.
    """

    def value(outputs: Array, tail: _Tail) -> tuple[Array, Array]:
        excess = (outputs - tail.points[0]).clip(0) / (1 - level)
        return tail.points[0] + excess.mean(), excess.std(ddof=1) / len(outputs) ** 0.5

    verb = functools.partial(_measure, _excess, value, level, n, check)
    return run_verb(verb, model, theta, checks.key_data(key), method)

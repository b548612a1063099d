"""Places a quantile among some outputs, and gives the functions of an output that depend on it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, is_traced, real_dtype, select

_FEWEST_ON_AN_ATOM = 10  # So many equal outputs may be an atom.


class Tail(NamedTuple):
    """Where the quantile q lies, as the functions of the output need to know it."""

    level: ArrayLike
    points: Array  # The points are q, and then one standard error below and above it.
    bandwidth: Array
    is_on_atom: Array  # This tells whether q itself has a positive probability.
    tie: Array  # An output this close to a point lies on it.
    tie_weights: Array  # This share of each point's atom belongs to the tail.


Transform = Callable[[Tail, Array], tuple[Array, Array]]
"""From an output to a function to differentiate, and the function whose mean divides that."""


def smoothed_indicator(tail: Tail, y: Array) -> tuple[Array, Array]:
    """Smooth the indicator of the tail, and give its density.

    On an atom, the quantile moves only as that atom does, whatever happens to its mass.
    """
    z = jnp.clip((y - tail.points) / tail.bandwidth, -1, 1)
    smoothed = (3 * z - z**3) / 4 - 0.5 + tail.level, 0.75 * (1 - z**2) / tail.bandwidth
    is_on = jnp.full(3, jnp.abs(y - tail.points[0]) <= tail.tie, y.dtype)
    return select(tail.is_on_atom, (is_on * (y - tail.points[0]), is_on), smoothed)


def excess(tail: Tail, y: Array) -> tuple[Array, Array]:
    """Give the excess over each point, and the indicator of the tail beyond it."""
    weight = jnp.where(jnp.abs(y - tail.points) <= tail.tie, tail.tie_weights, y > tail.points)
    return weight * (y - tail.points), weight


def located(outputs: Array, level: float) -> Tail:
    """Place a quantile among the outputs of plain replications."""
    xp: Any = jnp if is_traced(outputs) else np
    n, error = len(outputs), math.sqrt(level * (1 - level) / len(outputs))
    levels = level + _around(min(level, 1 - level), error, n * min(level, 1 - level))
    quantiles = xp.sort(outputs)[np.ceil(n * levels).astype(int).clip(1, n) - 1]
    return _tail(outputs, 1.0, level, quantiles)


def located_with_weights(outputs: np.ndarray, weights: np.ndarray, level: float) -> Tail:
    """Place a quantile among outputs with likelihood ratios, by the weight above each."""
    order, n = np.argsort(-outputs), len(outputs)
    beyond = np.cumsum(weights[order]) / n
    own = np.where(beyond <= 1 - level, weights[order], 0)
    shares = (
        1
        - level
        - _around(1 - level, own.std() / n**0.5, own.sum() ** 2 / max(own @ own, 1e-300) + 1)
    )
    quantiles = outputs[order][np.minimum(np.searchsorted(beyond, shares, "right"), n - 1)]
    # The smoothed indicator is not centred, for the weights below the tail are wild.
    return _tail(outputs, weights[:, None], level, quantiles)._replace(
        level=np.ones((), real_dtype())
    )


def _around(share: float, error: float, count: float) -> np.ndarray:
    """Give the changes of the level for q itself, for two errors each way, and for the kernel."""
    # The kernel's share of the outputs falls fast enough for the noise to hide its bias.
    reach = share * min(0.5, 2 * count ** (-1 / 3))
    return np.array([0, -2 * error, 2 * error, -reach, reach])


def _tail(outputs: Array, weights: ArrayLike, level: float, quantiles: Array) -> Tail:
    xp: Any = jnp if is_traced(outputs) else np
    q, low, high, left, right = quantiles
    points = xp.stack([q, q - (high - low) / 4, q + (high - low) / 4])
    tie = 8 * np.finfo(outputs.dtype).eps * xp.abs(q) + 1e-18
    is_on = abs(outputs[:, None] - points) <= tie
    above, on = ((weights * x).mean(0) for x in (outputs[:, None] > points + tie, is_on))
    tie_weights = xp.clip((1 - level - above) / xp.maximum(on, (1 - level) / len(outputs)), 0, 1)
    # Rounding makes ties too, but then the next floats are as crowded.
    near, ties = (abs(outputs - q) <= 64 * tie).sum(), is_on[:, 0].sum()
    is_on_atom = (ties >= _FEWEST_ON_AN_ATOM) & (ties > near / 2)
    tail = Tail(level, points, xp.maximum((right - left) / 2, tie), is_on_atom, tie, tie_weights)
    return jax.tree.map(lambda x: xp.asarray(x, outputs.dtype), tail)

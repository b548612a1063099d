"""Newton's method for where a guard turns positive, kept safe by bisection."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, Packed, Tree

_TRUSTED_STEPS = 8  # After so many steps, every other step bisects.
_MOST_STEPS = 160
_LEAP = 3.0
_MOST_PROBES, _GOLDEN = 1024, (5**0.5 - 1) / 2


def value_and_slope(guard: Callable[[Array], Tree], x: Array) -> tuple[Tree, Tree]:
    """Evaluate an entrywise function and its derivative."""
    return jax.jvp(guard, (x,), (jnp.ones_like(x),))


class NewtonState(NamedTuple):
    """The point to try next or, once it is `found`, the root. It is NaN if there is no way on."""

    x: Array
    # This and `other` are the latest points on each side of the root.
    positive: ArrayLike = jnp.nan
    other: ArrayLike = jnp.nan
    steps: ArrayLike = 0
    found: Array | bool = False

    @property
    def width(self) -> Array:
        return jnp.abs(self.positive - self.other)

    def advance(self, value: Array, slope: ArrayLike, tolerance: Array) -> "NewtonState":
        """Take one step from the guard's value and slope at `x`.

        Before there is a bracket, the leaps are sized for the logit of a uniform.
        """
        x, steps, step = self.x, self.steps + 1, -value / slope
        positive = jnp.where(value > 0, x, self.positive)
        other = jnp.where(value > 0, self.other, x)
        middle, cornered = (positive + other) / 2, jnp.abs(positive - other) <= tolerance
        arrived = jnp.isfinite(slope) & (jnp.abs(step) <= tolerance)
        # Stopping just short keeps the slope in sight, if the guard is flat beyond its root.
        ahead = x + step - jnp.sign(step) * tolerance / 2
        trusted = ~cornered & ((steps <= _TRUSTED_STEPS) | (steps % 2 == 0))
        inside = jnp.where(trusted & ((ahead - positive) * (ahead - other) < 0), ahead, middle)
        leap = jnp.where(jnp.isfinite(step), jnp.clip(ahead, x - _LEAP, x + _LEAP), jnp.nan)
        following = jnp.where(arrived, x + step, jnp.where(jnp.isnan(middle), leap, inside))
        return NewtonState(following, positive, other, steps, arrived | cornered)


def solve_monotone(
    guard: Callable[[Array], Array], start: Array, ends: Array, tolerance: Callable[[Array], Array]
) -> Array:
    """Find the root between the two ends, or NaN if there is none.

    Towards one end the guard may be NaN, as a logarithm is, or towards both, as an arcsine is. A
    root would lie short of there.
    """
    values = jax.vmap(guard)(ends)
    is_enclosed = jnp.isnan(values).all()
    anchor, slope = _point_with_a_slope(guard, ends, is_enclosed)

    def beyond(x: Array) -> Array:
        by_the_other_end = jnp.where((values > 0).any(), -1.0, 1.0)
        return jnp.where(is_enclosed, jnp.sign(slope) * jnp.sign(x - anchor), by_the_other_end)

    def defined(x: Array) -> Array:
        return jnp.where(jnp.isnan(value := guard(x)), beyond(lax.stop_gradient(x)), value)

    at_low, at_high = jnp.where(jnp.isnan(values), beyond(ends), values) > 0
    last = lax.while_loop(
        lambda search: (
            (at_low != at_high) & ~jnp.asarray(search.found) & (search.steps < _MOST_STEPS)
        ),
        lambda search: search.advance(*value_and_slope(defined, search.x), tolerance(search.x)),
        NewtonState(start, *jnp.where(at_low, ends, ends[::-1])),
    )
    return jnp.where(last.found, last.x, jnp.nan)


def _point_with_a_slope(
    guard: Callable[[Array], Array], ends: Array, is_wanted: Array
) -> tuple[Array, Array]:
    """Find the point and its slope, or a slope of 0 if the evenly spread probes find none."""

    def probe(last: Packed) -> Packed:
        x = ends[0] + (ends[1] - ends[0]) * ((0.5 + last[0] * _GOLDEN) % 1)
        value, slope = value_and_slope(guard, x)
        return last[0] + 1, x, jnp.where(jnp.isfinite(value + slope), slope, 0).astype(x.dtype)

    zero = jnp.zeros((), ends.dtype)
    return lax.while_loop(
        lambda last: is_wanted & (last[2] == 0) & (last[0] < _MOST_PROBES), probe, (zero,) * 3
    )[1:]

"""The quantile of a Poisson, binomial or negative binomial law, in a short program.

A narrow law is summed atom by atom, between two counts so far out that what lies beyond is lost to
rounding. Each mass follows from its neighbour's by a ratio, and a first pass finds their total, as
in Miller's algorithm. A second walks inward from the end on the side of `u`. For example, for
Poisson(3) and u = 0.9 it goes down from about 17 until the masses exceed 0.1, at 5. All the terms
are positive, so a far tail is as exact as the centre.

A wide law is nearly normal, and takes the expansion of Cornish and Fisher (1938). Only a negative
binomial can be both wide and skewed, and that is bisected.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, select
from jaxgrad._ir.fusion import computed_once
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.engine.lockstep import most_of_any_lane

# By precision: the least deviation for the expansion, which then misplaces 1e-7 or 1e-10 of the
# probability at most; and minus the log of the share of a tail that a walk may leave out.
_LIMITS = {32: (16.0, 12.0), 64: (64.0, 28.0)}
_LONGEST_WALK = 4096  # A walk passes at most so many atoms.
_STRIDE = 4  # The walk looks whether every lane has arrived after so many atoms.

# A bracket holds its two ends, and the cdf at the upper one less u.
Bracket = tuple[Array, Array, Array]


class CountLaw(Protocol):
    """This protocol lists what the quantile needs to know of a law. See `Count`."""

    _may_have_a_long_tail: ClassVar[bool]

    @property
    def mean(self) -> Array: ...
    @property
    def variance(self) -> Array: ...
    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]: ...
    @property
    def _skew(self) -> ArrayLike: ...
    def _log_mass(self, k: Array) -> Array: ...
    def _rise(self, k: Array) -> tuple[ArrayLike, ArrayLike]: ...
    def _tail(self, x: ArrayLike, side: ArrayLike) -> Array: ...


class Quantile(NamedTuple):
    """The least count whose cdf reaches `u`, and the share of its mass that lies above `u`."""

    atom: Array
    beyond: Array


@jax.jit
def count_quantile(law: CountLaw, u: Array) -> Quantile:
    """Compute the quantile of a count law, with no derivative."""
    info = jnp.finfo(u.dtype)
    (least_deviation, margin), (low, high) = _LIMITS[info.bits], law.support
    u = jnp.clip(u, info.tiny, 1 - info.epsneg) + jnp.zeros_like(law.mean)
    skew = jnp.asarray(law._skew, u.dtype)
    is_wide = law.variance >= (least_deviation * jnp.maximum(skew, 1)) ** 2

    is_upper, level = u > 0.5, jnp.minimum(u, 1 - u)
    below, above = _reaches(law, skew, margin - 1.125 * jnp.log(level))
    first = computed_once(jnp.maximum(jnp.ceil(law.mean - below), low))
    last = computed_once(jnp.minimum(jnp.floor(law.mean + above), high))
    is_long = ~is_wide & (last - first > _LONGEST_WALK)
    found = _walked(law, first, jnp.where(is_wide | is_long, first, last), is_upper, level)
    if law._may_have_a_long_tail:
        bisected = _bisected(law, u, first - 1, jnp.where(is_long, last, first))
        found = select(is_long, bisected, found)
    count, beyond = select(is_wide, _expanded(law, skew, u), found)
    return Quantile(computed_once(jnp.clip(count, low, high)), beyond)


def _reaches(law: CountLaw, skew: Array, depth: Array) -> tuple[Array, Array]:
    """Give distances below and above the mean, beyond which lies a mass of `exp(-depth)` at most.

    These are Chernoff's bounds, simplified. If one were much too far, a walk would overflow.
    """
    variance, size = law.variance, jnp.abs(skew)
    # `fall` is the ratio of each mass to the one before it.
    normal, fall = jnp.sqrt(2 * variance * depth), 2 * variance
    if law._may_have_a_long_tail:  # As a gamma law does, it is nearly normal in a power.
        rest = jnp.fmax(1 - normal * (3 + size) / (6 * variance), 0)  # The quotient may be 0 / 0.
        short_side = 0.5 + 1.001 * law.mean * (1 - rest ** ((3 + 3 * size) / (3 + size)))
        long_side, fall = normal + depth * size / 2, jnp.maximum(fall, (size - 1) / (size + 1))
    else:
        short_side = jnp.maximum(normal - depth * size / 3, normal / 2) + 0.5
        long_side = normal + depth * size / 3
    long_side = jnp.where(fall < 1, jnp.minimum(long_side, depth / -jnp.log(fall)), long_side)
    return select(skew < 0, (long_side, short_side), (short_side, long_side))


def _walked(law: CountLaw, first: Array, last: Array, is_upper: Array, level: Array) -> Quantile:
    """Give the atom at which the masses, summed from one end, reach `level`."""
    way = computed_once(jnp.where(is_upper, -1, 1).astype(level.dtype))
    start, length = jnp.where(is_upper, last, first), last - first
    gap = 2 * jnp.finfo(level.dtype).eps

    def masses(passed: Array) -> tuple[Array, Array]:
        """Give the masses, in proportion to that of an atom and to that of the next on the way."""
        top, bottom = law._rise(start + way * passed + jnp.minimum(way, 0))
        return jnp.where(way > 0, bottom, top), jnp.where(way > 0, top, bottom)

    def add(done: Array, total: Array) -> Array:
        """Give the total from an atom onwards, times `level`, in units of that atom's mass."""
        own, following = masses(length - 1 - done)
        return jnp.where(done < length, level + total * (following / own), total)

    def subtract(done: Array, left: Array) -> Array:
        """Give the mass that is still to pass. From 1 or less it becomes minus the distance."""
        own, following = masses(done)
        arrived = jnp.where(left > 0, -done - jnp.minimum(left, 1 - gap * (done + 1)), left)
        return jnp.where(left > 1, (left - 1) * (own / following), arrived)

    total = _in_strides(add, level, lambda done, _: done < length)
    total = jnp.minimum(total, jnp.finfo(total.dtype).max)
    distance = -_in_strides(subtract, total, lambda done, left: (left > 0) & (done <= length))
    passed = jnp.floor(distance)
    beyond = jnp.where(way > 0, passed + 1 - distance, distance - passed)
    return Quantile(start + way * passed, beyond)


def _in_strides(
    step: Callable[[Array, Array], Array], x: Array, goes_on: Callable[[Array, Array], Array]
) -> Array:
    """Apply `step(done, x)` while any lane goes on. XLA makes one loop of a whole stride."""

    def stride(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, x = carry
        for more in range(_STRIDE):
            x = step(done.astype(x.dtype) + more, x)
        return done + _STRIDE, x

    start: tuple[Array, Array] = jnp.int32(0), x
    return lax.while_loop(lambda carry: most_of_any_lane(goes_on(*carry)), stride, start)[1]


def _expanded(law: CountLaw, skew: Array, u: Array) -> Quantile:
    """Approximate the count as a smooth variable, rounded, with Sheppard's corrections."""
    mean, variance, whole, most = law.mean, law.variance, jnp.floor(law.mean), law.support[1]
    # A binomial that is nearly sure has a mean too large for its fraction. Its failures do not.
    fraction = jnp.where(skew < 0, (most - whole) - variance * (most / mean), mean - whole)
    z, precision = normal_quantile(u), lax.rsqrt(variance - 1 / 12)
    third = variance * skew * precision**3
    fourth = (variance * (3 * skew**2 - 1) / 2 + 1 / 120) * precision**4
    fifth = third * (3 * skew**2 - 2) * precision**2
    square = z**2
    standard = (
        z
        + third * (square - 1) / 6
        + z * (fourth * (square - 3) / 24 - third**2 * (2 * square - 5) / 36)
        + fifth * ((square - 6) * square + 3) / 120
        - third * fourth * ((square - 5) * square + 2) / 24
        + third**3 * ((12 * square - 53) * square + 17) / 324
    )
    offset = fraction + standard * (variance - 1 / 12) * precision - 0.5
    return Quantile(whole + jnp.ceil(offset), jnp.ceil(offset) - offset)


def _bisected(law: CountLaw, u: Array, lowest: Array, highest: Array) -> Quantile:
    """Bisect for the count, which is above `lowest` and at most `highest`."""

    def middle(bracket: Bracket) -> tuple[Array, Array]:
        k = jnp.ceil((bracket[0] + bracket[1]) / 2)
        return k, (k > bracket[0]) & (k < bracket[1])

    def halve(bracket: Bracket) -> Bracket:
        k, is_open = middle(bracket)
        tail = law._tail(k, jnp.where(u > 0.5, -1.0, 1.0))  # The smaller tail is the more exact.
        excess = jnp.where(u > 0.5, 1 - u - tail, tail - u)
        halved = select(excess >= 0, (bracket[0], k, excess), (k, *bracket[1:]))
        return select(is_open, halved, bracket)

    _, count, excess = lax.while_loop(
        lambda b: most_of_any_lane(middle(b)[1]), halve, (lowest, highest, 1 - u)
    )
    return Quantile(count, excess / jnp.exp(law._log_mass(count)))

"""What the laws on consecutive integers share: tails, a quantile in bounded time, and steps."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, select
from jaxgrad.dist._base import WeakDerivative
from jaxgrad.dist._finite import Atomic, Steps, priority_if
from jaxgrad.dist._hahn_jordan import split_at
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._shared import if_shared
from jaxgrad.dist._special import real

_LONGEST_WALK = 12
_ATOMS = 256  # in a table
_UNCHECKED = "promise_in_bounds"
_Walk = tuple[Array, Array, Array, Any]  # a count, the cdf there less u, its mass, and the rounds
_Search = tuple[Array, Array, Array, Any]  # a count to try, a bracket, and the longest walk


class Count(Atomic):
    """The methods with a leading underscore take a whole number `k` inside the support."""

    _is_tabulated: ClassVar[bool] = True  # unless it has an `icdf` in closed form

    @abc.abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _inner_tail(self, k: Array, side: ArrayLike) -> Array:
        """The cdf where `side` is 1, and the survival function where it is -1."""

    def _rise(self, k: Array) -> Array:
        """The mass at `k + 1` over that at `k`."""
        raise NotImplementedError

    @property
    def _skew(self) -> Array:
        """The third central moment over the variance."""
        return 2 * self.variance / jnp.maximum(self.mean, 1e-30) - 1

    @property
    def _reach(self) -> Array:
        """A count that no draw exceeds."""
        return self.mean + 12 * jnp.sqrt(self.variance) + 25 * jnp.maximum(self._skew, 1)

    def _moving_cdf(self, k: Array, mass: Array) -> Array:
        """Anything with the derivative of the cdf: cheaper, and right at the parameters' edges.

        `mass` is that at `k`, with no derivative.
        """
        return self._inner_tail(k, 1.0)

    def _masses(self, *counts: Array) -> list[Array]:
        """At each of several arrays of one shape, with no derivative."""
        law, ks = lax.stop_gradient((self, list(map(real, counts))))
        if not self._is_tabulated:
            return _masses(law, ks)
        return if_shared(_masses_from_table, _masses, law, ks)

    def _tail(self, x: ArrayLike, side: ArrayLike) -> Array:
        low, high = self.support
        k = jnp.floor(real(x))
        inside = (k >= low) & (k < high)
        tail = self._inner_tail(jnp.where(inside, k, low), side)
        return jnp.where(inside, tail, (k < low) == (side < 0))

    def cdf(self, x: ArrayLike) -> Array:
        return self._tail(x, 1.0)

    def sf(self, x: ArrayLike) -> Array:
        return self._tail(x, -1.0)

    def log_prob(self, x: Array) -> Array:
        low, high = self.support
        k = real(x)
        possible = (k >= low) & (k <= high) & (k == jnp.floor(k))
        return jnp.where(possible, self._log_mass(jnp.where(possible, k, low)), -np.inf)

    def icdf(self, u: Array) -> Array:
        # A model that calls this shows the steps as a rounding, and so as jumps that can be found.
        return jnp.ceil(_count_position(self, real(u))).astype(int)

    def _draw(self, u: Array) -> Array:
        if not self._is_tabulated:
            return self.icdf(u)
        law, u = lax.stop_gradient((self, real(u)))
        return if_shared(_draw_from_table, Count._search, law, _inside(law, u))

    def _search(self, u: Array) -> Array:
        """Start from a skewed normal, and walk a few atoms. Where that is not enough, bisect."""
        (low, high), z, upper = self.support, normal_quantile(u), u > 0.5

        def excess_at(k: Array) -> Array:
            """The cdf less `u`, from whichever tail is the more exact."""
            tail = self._tail(k, jnp.where(upper, -1.0, 1.0))
            return jnp.where(upper, 1 - u - tail, tail - u)

        def step(walk: _Walk) -> _Walk:
            k, excess, mass, rounds = walk
            up = self._rise(k) * mass
            climbed, sunk = (
                (k + 1, excess + up, up),
                (k - 1, excess - mass, mass / self._rise(k - 1)),
            )
            return *select(excess < 0, climbed, select(is_off(walk), sunk, walk[:3])), rounds + 1

        def is_off(walk: _Walk) -> Array:
            k, excess, mass, _ = walk
            return ~(excess >= 0) | ((excess >= mass) & (k > low))

        def probe(search: _Search) -> _Search:
            """Only the first walks, for one from further off would end in rounding error."""
            k, below, above, longest = search
            excess = excess_at(k)
            first = k, excess, _mass(self, k), 0
            last = lax.while_loop(lambda w: is_off(w).any() & (w[3] < longest), step, first)
            end, has_arrived = jnp.minimum(last[0], high), (longest > 0) & ~is_off(last)
            narrowed = select(excess >= 0, (below, k), (k, above))
            narrowed = select(has_arrived | ~jnp.isfinite(above), (end - 1, end), narrowed)
            below, above = select(is_open(search), narrowed, (below, above))
            return jnp.ceil((below + above) / 2), below, above, 0

        def is_open(search: _Search) -> Array:
            k, below, above, longest = search
            return (longest > 0) | ((k > below) & (k < above))

        guess = self.mean + jnp.sqrt(self.variance) * z + self._skew * (z**2 - 1) / 6
        top = jnp.minimum(jnp.ceil(self._reach), high)
        start = jnp.clip(jnp.round(guess), low, top)
        below, above = (jnp.broadcast_to(real(end), start.shape) for end in (low - 1, top))
        opening: _Search = start, below, above, _LONGEST_WALK
        return lax.while_loop(lambda s: is_open(s).any(), probe, opening)[2].astype(int)

    def _steps(self, outcome: Array) -> Steps:
        low, high = self.support
        k = jnp.stack([outcome - 1, outcome])
        exists = (k >= low) & (k < high)
        k = jnp.where(exists, k, outcome)
        masses = self._masses(outcome - 1, outcome, outcome + 1)
        below, above = jnp.stack(masses[:2]), jnp.stack(masses[1:])
        cdf = self._moving_cdf(real(k), below)
        priority = priority_if((below > 0) & (above > 0))
        return Steps(k, k + 1, cdf, below, above, k == outcome, exists, below + above, priority)

    def _split_at_mean(self, name: str) -> WeakDerivative:
        """The Hahn-Jordan triple in a parameter whose score changes sign at the mean."""
        reach = self.mean + 50 * jnp.sqrt(self.variance) + 50 * self.variance / self.mean + 1
        c, plus, minus = split_at(self, name, self.mean, reach)
        return WeakDerivative(
            c, lambda u, v: jnp.floor(plus(u, v)), lambda u, v: jnp.floor(minus(u, v))
        )


def _inside(law: Count, u: Array) -> Array:
    return jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - jnp.finfo(u.dtype).epsneg) + jnp.zeros(
        law.shape
    )


@jax.jit
def _mass(law: Count, k: Array) -> Array:
    return jnp.exp(law.log_prob(k))


def _table(law: Count) -> tuple[Array, Array]:
    """The first of the counts around the mean, and their masses. A step reads one below a draw."""
    first = jnp.maximum(jnp.round(law.mean) - _ATOMS // 2, law.support[0] - 1)
    return first, _mass(law, first + jnp.arange(_ATOMS))


def _masses(law: Count, ks: list[Array]) -> list[Array]:
    return list(_mass(law, jnp.stack(jnp.broadcast_arrays(*ks, jnp.zeros(law.shape))[:-1])))


def _masses_from_table(law: Count, ks: list[Array]) -> list[Array]:
    first, masses = _table(law)
    return lax.cond(
        ((jnp.stack(ks) >= first) & (jnp.stack(ks) < first + _ATOMS)).all(),
        lambda: [
            jnp.asarray(masses).at[(k - first).astype(jnp.int32)].get(mode=_UNCHECKED) for k in ks
        ],
        lambda: _masses(law, ks),
    )


def _draw_from_table(law: Count, u: Array) -> Array:
    """Each half of the draws is looked up in the sums from its own tail."""
    first, masses = _table(law)
    upper, level = u > 0.5, jnp.minimum(u, 1 - u)
    left_out = law._rise(first + _ATOMS - 1) * masses[-1] * law.variance + masses[0] * first
    sums = jnp.append(jnp.cumsum(masses), -lax.cumsum(jnp.append(masses[1:], 0), reverse=True))

    def look_up() -> Array:
        place = jnp.where(upper, _ATOMS, 0).astype(jnp.int32)
        target = jnp.where(upper, -level, level)
        for stride in _ATOMS >> np.arange(1, _ATOMS.bit_length(), dtype=np.int32):
            place += stride * (sums.at[place + stride - 1].get(mode=_UNCHECKED) < target)
        return first.astype(int) + place % _ATOMS

    covers = (jnp.nan_to_num(left_out) < 1e-6 * level).all() & (masses.sum() > 0.999)
    return lax.cond(covers, look_up, lambda: law._search(u))


@jax.custom_jvp
@jax.jit
def _count_position(law: Count, u: Array) -> Array:
    """Rises through the whole numbers as `u` does through the steps of the cdf."""
    k = real(law._search(_inside(law, u)))
    gap = 2 * jnp.finfo(u.dtype).eps * jnp.maximum(k, 1)
    return k - jnp.clip(
        jnp.nan_to_num((law.cdf(k) - u) / _mass(law, k)), 0, jnp.maximum(1 - gap, 0)
    )


@_count_position.defjvp
def _count_position_jvp(
    primals: tuple[Count, Array], tangents: tuple[Count, Array]
) -> tuple[Array, Array]:
    law, position = primals[0], _count_position(*primals)
    k = jnp.ceil(position)

    def level(law: Count, u: Array) -> Array:
        (low, high), ends = law.support, jnp.stack([k, k - 1])
        inner = (ends >= low) & (ends < high)
        ends = jnp.where(inner, ends, low)
        upper, lower = jnp.where(inner, law._moving_cdf(ends, *law._masses(ends)), 0)
        return u - (1 - (k - position)) * upper - (k - position) * lower

    return position, jax.jvp(level, primals, tangents)[1] / _mass(law, k)

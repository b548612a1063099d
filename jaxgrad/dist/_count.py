"""What the laws on consecutive integers share: tails, a quantile, and steps."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike
from jaxgrad._ir.fusion import computed_once
from jaxgrad.dist._base import WeakDerivative
from jaxgrad.dist._count_quantile import count_quantile
from jaxgrad.dist._finite import Atomic, Steps, priority_if
from jaxgrad.dist._hahn_jordan import split_at
from jaxgrad.dist._special import real


class Count(Atomic):
    """The methods with a leading underscore take a whole number `k` inside the support."""

    # This tells whether its tail may be too long to be summed atom by atom.
    _may_have_a_long_tail: ClassVar[bool] = False

    @abc.abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _inner_tail(self, k: Array, side: ArrayLike) -> Array:
        """Give the cdf where `side` is 1, and the survival function where it is -1."""

    @abc.abstractmethod
    def _rise(self, k: Array) -> tuple[ArrayLike, ArrayLike]:
        """Give the mass at `k + 1` over that at `k`, as a numerator and a denominator."""

    @property
    @abc.abstractmethod
    def _skew(self) -> ArrayLike:
        """Give the third central moment over the variance."""

    def _moving_cdf(self, k: Array, mass: Array, next_mass: Array) -> Array:
        """Give anything with the derivative of the cdf, which is cheaper and right at the edges.

        The masses are those at `k` and `k + 1`, with no derivative.
        """
        return self._inner_tail(k, 1.0)

    def _masses_around(self, count: Array) -> tuple[Array, Array, Array]:
        """Give the masses at a possible count and at its two neighbours, with no derivative."""
        (law, k), (low, high) = lax.stop_gradient((self, real(count))), self.support
        mass, (top, bottom), (next_top, next_bottom) = _mass(law, k), law._rise(k - 1), law._rise(k)
        below = jnp.where((k > low) & (mass > 0), mass * bottom / top, 0)
        return below, mass, jnp.where((k < high) & (mass > 0), mass * next_top / next_bottom, 0)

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
        return count_quantile(*lax.stop_gradient((self, real(u)))).atom.astype(int)

    def _steps(self, outcome: Array) -> Steps:
        low, high = self.support
        k = jnp.stack([outcome - 1, outcome])
        exists = (k >= low) & (k < high)
        k = jnp.where(exists, k, outcome)
        masses = self._masses_around(outcome)
        below, above = jnp.stack(masses[:2]), jnp.stack(masses[1:])
        cdf = self._moving_cdf(real(k), below, above)
        priority = priority_if((below > 0) & (above > 0))
        return Steps(k, k + 1, cdf, below, above, k == outcome, exists, below + above, priority)

    def _split_at_mean(self, name: str) -> WeakDerivative:
        """Give the Hahn-Jordan triple in a parameter whose score changes sign at the mean."""
        reach = self.mean + 50 * jnp.sqrt(self.variance) + 50 * self.variance / self.mean + 1
        c, plus, minus = split_at(self, name, self.mean, reach)
        return WeakDerivative(
            c, lambda u, v: jnp.floor(plus(u, v)), lambda u, v: jnp.floor(minus(u, v))
        )


@jax.jit
def _mass(law: Count, k: Array) -> Array:
    return computed_once(jnp.exp(law.log_prob(k)))


@jax.custom_jvp
@jax.jit
def _count_position(law: Count, u: Array) -> Array:
    """Give a number that rises through the integers as `u` rises through the steps of the cdf."""
    k, beyond = count_quantile(law, u)
    gap = 2 * jnp.finfo(u.dtype).eps * jnp.maximum(k, 1)
    return k - jnp.clip(jnp.nan_to_num(beyond), 0, jnp.maximum(1 - gap, 0))


@_count_position.defjvp
def _count_position_jvp(
    primals: tuple[Count, Array], tangents: tuple[Count, Array]
) -> tuple[Array, Array]:
    position = _count_position(*primals)
    k = jnp.ceil(position)
    masses = primals[0]._masses_around(k)

    def level(law: Count, u: Array) -> Array:
        (low, high), ends = law.support, jnp.stack([k - 1, k])
        inner = (ends >= low) & (ends < high)
        cdf = law._moving_cdf(
            jnp.where(inner, ends, low), *map(jnp.stack, (masses[:2], masses[1:]))
        )
        lower, upper = jnp.where(inner, cdf, 0)
        return u - (1 - (k - position)) * upper - (k - position) * lower

    return position, jax.jvp(level, primals, tangents)[1] / masses[1]

"""What the laws on consecutive integers share: tails, a quantile in bounded time, and steps."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, select
from jaxgrad.dist._base import WeakDerivative
from jaxgrad.dist._finite import Atomic, Steps, priority_if
from jaxgrad.dist._hahn_jordan import split_at
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._special import real

_LONGEST_WALK = 12
_Walk = tuple[Array, Array, Array, Array]  # a count, the cdf there less u, its mass, and the rounds


class Count(Atomic):
    """The methods with a leading underscore take a whole number `k` inside the support."""

    @abc.abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _inner_tail(self, k: Array, side: Array) -> Array:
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

    def _moving_cdf(self, k: Array) -> Array:
        """Anything with the derivative of the cdf: cheaper, and right at the parameters' edges."""
        return self._inner_tail(k, 1.0)

    def _mass(self, k: Array) -> Array:
        return lax.stop_gradient(jnp.exp(self.log_prob(k)))

    def _tail(self, x: Array, side: Array) -> Array:
        low, high = self.support
        k = jnp.floor(real(x))
        inside = (k >= low) & (k < high)
        tail = self._inner_tail(jnp.where(inside, k, low), side)
        return jnp.where(inside, tail, (k < low) == (side < 0))

    def cdf(self, x: Array) -> Array:
        return self._tail(x, 1.0)

    def sf(self, x: Array) -> Array:
        return self._tail(x, -1.0)

    def log_prob(self, x: Array) -> Array:
        low, high = self.support
        k = real(x)
        possible = (k >= low) & (k <= high) & (k == jnp.floor(k))
        return jnp.where(possible, self._log_mass(jnp.where(possible, k, low)), -np.inf)

    def icdf(self, u: Array) -> Array:
        """Start from a skewed normal, and walk a few atoms. Where that is not enough, bisect."""
        law, u = lax.stop_gradient((self, real(u)))
        u = jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - jnp.finfo(u.dtype).epsneg) + jnp.zeros(
            law.shape
        )
        (low, high), z, upper = law.support, normal_quantile(u), u > 0.5

        def excess_at(k: Array) -> Array:
            """The cdf less `u`, from whichever tail is the more exact."""
            tail = law._tail(k, jnp.where(upper, -1.0, 1.0))
            return jnp.where(upper, 1 - u - tail, tail - u)

        def step(walk: _Walk) -> _Walk:
            k, excess, mass, rounds = walk
            up = law._rise(k) * mass
            climbed, sunk = (
                (k + 1, excess + up, up),
                (k - 1, excess - mass, mass / law._rise(k - 1)),
            )
            return *select(excess < 0, climbed, select(is_off(walk), sunk, walk[:3])), rounds + 1

        def is_off(walk: _Walk) -> Array:
            k, excess, mass, _ = walk
            return ~(excess >= 0) | ((excess >= mass) & (k > low))

        guess = law.mean + jnp.sqrt(law.variance) * z + law._skew * (z**2 - 1) / 6
        start = jnp.clip(jnp.round(guess), low, high)
        first = start, excess_at(start), law._mass(start), 0
        last = lax.while_loop(lambda w: is_off(w).any() & (w[3] < _LONGEST_WALK), step, first)
        k = jnp.minimum(last[0], high)
        top = jnp.minimum(jnp.ceil(law._reach), high)
        bracket = select(is_off(last) & jnp.isfinite(top), (low - 1.0, top), (k - 1, k))

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = bracket
            middle = jnp.ceil((below + above) / 2)
            half = select(excess_at(middle) >= 0, (below, middle), (middle, above))
            return select(is_open(bracket), half, bracket)

        def is_open(bracket: tuple[Array, Array]) -> Array:
            middle = jnp.ceil((bracket[0] + bracket[1]) / 2)
            return (middle > bracket[0]) & (middle < bracket[1])

        return lax.while_loop(lambda b: is_open(b).any(), halve, bracket)[1].astype(int)

    def _steps(self, outcome: Array) -> Steps:
        low, high = self.support
        k = jnp.stack([outcome - 1, outcome])
        exists = (k >= low) & (k < high)
        k = jnp.where(exists, k, outcome)
        cdf, below, above = self._moving_cdf(real(k)), self._mass(k), self._mass(k + 1)
        priority = priority_if((below > 0) & (above > 0))
        return Steps(k, k + 1, cdf, below, above, k == outcome, exists, below + above, priority)

    def _split_at_mean(self, name: str) -> WeakDerivative:
        """The Hahn-Jordan triple in a parameter whose score changes sign at the mean."""
        reach = self.mean + 50 * jnp.sqrt(self.variance) + 50 * self.variance / self.mean + 1
        c, plus, minus = split_at(self, name, self.mean, reach)
        return WeakDerivative(
            c, lambda u, v: jnp.floor(plus(u, v)), lambda u, v: jnp.floor(minus(u, v))
        )

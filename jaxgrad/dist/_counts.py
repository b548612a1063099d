"""Laws on consecutive integers. Their draws are integer arrays."""

import abc
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from jaxgrad._common.trees import Array, select
from jaxgrad.dist._base import Rule, WeakDerivative, positive, probability
from jaxgrad.dist._finite import Atomic, Steps, priority_if
from jaxgrad.dist._hahn_jordan import split_at
from jaxgrad.dist._incomplete import betainc, gamma_tail
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._special import real, unit_exponential, xlogy


class _Count(Atomic):
    """The methods with a leading underscore take a whole number `k` inside the support."""

    @abc.abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _cdf(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _sf(self, k: Array) -> Array: ...

    def _moving_cdf(self, k: Array) -> Array:
        """Anything with the derivative of the cdf: cheaper, and right at the parameters' edges."""
        return self._cdf(k)

    def _mass(self, k: Array) -> Array:
        return lax.stop_gradient(jnp.exp(self.log_prob(k)))

    def _tail(self, x: Array, upper: bool) -> Array:
        low, high = self.support
        k = jnp.floor(real(x))
        inside = (k >= low) & (k < high)
        tail = (self._sf if upper else self._cdf)(jnp.where(inside, k, low))
        return jnp.where(inside, tail, (k < low) == upper)

    def cdf(self, x: Array) -> Array:
        return self._tail(x, upper=False)

    def sf(self, x: Array) -> Array:
        return self._tail(x, upper=True)

    def log_prob(self, x: Array) -> Array:
        low, high = self.support
        k = real(x)
        possible = (k >= low) & (k <= high) & (k == jnp.floor(k))
        return jnp.where(possible, self._log_mass(jnp.where(possible, k, low)), -np.inf)

    def icdf(self, u: Array) -> Array:
        """Start from the normal approximation, and walk up or down one atom at a time."""
        law, u = lax.stop_gradient((self, real(u)))
        low, high = law.support
        u = jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - jnp.finfo(u.dtype).epsneg)
        start = jnp.clip(
            jnp.round(law.mean + jnp.sqrt(law.variance) * normal_quantile(u)), low, high
        )
        excess = law.cdf(start) - u

        def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, excess, _ = carry
            mass = law._mass(k + 1)
            going = (excess < 0) & ((k < law.mean) | (mass > jnp.finfo(u.dtype).eps / 100))
            return *select(going, (k + 1, excess + mass), (k, excess)), going.any()

        def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, excess, _ = carry
            mass = law._mass(k)
            going = (excess >= mass) & (k > low) & (k <= start) & (k - 1 < k)
            return *select(going, (k - 1, excess - mass), (k, excess)), going.any()

        k = start
        for walk in (climb, descend):
            k, excess, _ = lax.while_loop(lambda carry: carry[2], walk, (k, excess, True))
        return k.astype(int)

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


class Binomial(_Count):
    """The number of successes in `total_count` trials, each of probability `probs`."""

    parameters: ClassVar[tuple[str, ...]] = ("total_count", "probs")
    total_count: Array
    probs: Array

    def __init__(self, total_count: Array, probs: Array) -> None:
        self._set(total_count=total_count, probs=probs)

    def _rules(self) -> Iterator[Rule]:
        n = self.total_count
        yield Rule("total_count", n, (n >= 0) & (n % 1 == 0), "a whole number, 0 or more")
        yield probability("probs", self.probs)

    def _log_mass(self, k: Array) -> Array:
        n = self.total_count
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return ways + xlogy(k, self.probs) + xlogy(n - k, 1 - self.probs)

    def _cdf(self, k: Array) -> Array:
        return betainc(jnp.maximum(self.total_count - k, 1), k + 1, 1 - self.probs)

    def _sf(self, k: Array) -> Array:
        return betainc(k + 1, jnp.maximum(self.total_count - k, 1), self.probs)

    @property
    def _one_fewer(self) -> "Binomial":
        return Binomial(jnp.maximum(self.total_count - 1, 0), self.probs)

    def _moving_cdf(self, k: Array) -> Array:
        return -lax.stop_gradient(self.total_count) * self._one_fewer._mass(k) * self.probs

    def _hidden_mass(self) -> Array:
        edge = jnp.where(self.probs == 0, 1, 0) - jnp.where(self.probs == 1, 1, 0)
        return (edge * self.total_count * self.probs).sum()

    @property
    def mean(self) -> Array:
        return self.total_count * self.probs

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.probs)

    @property
    def support(self) -> tuple[Array, Array]:
        return 0, self.total_count

    def _standard(self) -> dict[str, WeakDerivative]:
        rest = self._one_fewer.icdf
        return {
            "probs": WeakDerivative(
                self.total_count, lambda u, v: rest(u) + 1, lambda u, v: rest(u)
            )
        }

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"probs": self._split_at_mean("probs")}


class Bernoulli(Binomial):
    """1 with probability `probs`, else 0."""

    parameters = ("probs",)
    total_count = 1.0

    def __init__(self, probs: Array) -> None:
        self._set(probs=probs)

    def _rules(self) -> Iterator[Rule]:
        yield probability("probs", self.probs)

    def _log_mass(self, k: Array) -> Array:
        return jnp.log(jnp.where(k == 1, self.probs, 1 - self.probs))

    def icdf(self, u: Array) -> Array:
        return (1 - real(u) < self.probs).astype(int)

    def _steps(self, outcome: Array) -> Steps:
        zero = jnp.zeros_like(outcome)[None]
        p, priority = self.probs, priority_if((self.probs > 0) & (self.probs < 1))
        return Steps(zero, zero + 1, -p, 1 - p, p, outcome == 0, priority=priority)

    def _standard(self) -> dict[str, WeakDerivative]:
        return {"probs": WeakDerivative(1.0, lambda u, v: 1, lambda u, v: 0)}

    _hahn_jordan = _standard


class Poisson(_Count):
    """The Poisson law with mean `rate`."""

    parameters = ("rate",)
    rate: Array

    def __init__(self, rate: Array) -> None:
        self._set(rate=rate)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("rate", self.rate, (self.rate >= 0) & (self.rate <= 1e9), "between 0 and 1e9")

    def _log_mass(self, k: Array) -> Array:
        return xlogy(k, self.rate) - self.rate - special.gammaln(k + 1)

    def _cdf(self, k: Array) -> Array:
        return gamma_tail(-1.0, k + 1, self.rate)

    def _sf(self, k: Array) -> Array:
        return gamma_tail(1.0, k + 1, self.rate)

    def _moving_cdf(self, k: Array) -> Array:
        return -self._mass(k) * self.rate

    def _hidden_mass(self) -> Array:
        return jnp.where(self.rate == 0, self.rate, 0).sum()

    @property
    def mean(self) -> Array:
        return self.rate

    @property
    def variance(self) -> Array:
        return self.rate

    @property
    def support(self) -> tuple[Array, Array]:
        return 0, np.inf

    def _standard(self) -> dict[str, WeakDerivative]:
        return {
            "rate": WeakDerivative(1.0, lambda u, v: self.icdf(u) + 1, lambda u, v: self.icdf(u))
        }

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"rate": self._split_at_mean("rate")}


class Geometric(_Count):
    """The number of trials up to and including the first success: 1, 2, and so on."""

    parameters = ("probs",)
    probs: Array

    def __init__(self, probs: Array) -> None:
        self._set(probs=probs)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("probs", self.probs, (self.probs > 0) & (self.probs <= 1), "above 0, at most 1")

    def _log_mass(self, k: Array) -> Array:
        return jnp.log(self.probs) + (k - 1) * jnp.log1p(-jnp.where(k == 1, 0, self.probs))

    def _cdf(self, k: Array) -> Array:
        return -jnp.expm1(k * jnp.log1p(-self.probs))

    def _sf(self, k: Array) -> Array:
        return jnp.exp(k * jnp.log1p(-self.probs))

    def _moving_cdf(self, k: Array) -> Array:
        return k * self._mass(k) / lax.stop_gradient(self.probs) * self.probs

    def _hidden_mass(self) -> Array:
        return jnp.where(self.probs == 1, self.probs, 0).sum()

    def icdf(self, u: Array) -> Array:
        trials = jnp.ceil(unit_exponential(real(u)) / -jnp.log1p(-self.probs))
        return jnp.maximum(trials, 1).astype(int)

    @property
    def mean(self) -> Array:
        return 1 / self.probs

    @property
    def variance(self) -> Array:
        return (1 - self.probs) / self.probs**2

    @property
    def support(self) -> tuple[Array, Array]:
        return 1, np.inf

    def _standard(self) -> dict[str, WeakDerivative]:
        draw = self.icdf
        return {
            "probs": WeakDerivative(self.mean, lambda u, v: draw(u), lambda u, v: draw(u) + draw(v))
        }

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        # The failures before the success are negative binomial, in the opposite probability.
        c, plus, minus = NegativeBinomial(1.0, 1 - self.probs)._hahn_jordan()["probs"]
        return {
            "probs": WeakDerivative(c, lambda u, v: minus(u, v) + 1, lambda u, v: plus(u, v) + 1)
        }


class NegativeBinomial(_Count):
    """The number of successes, each of probability `probs`, before `total_count` failures.

    This is NumPyro's convention. SciPy's `nbinom(n, p)` is `NegativeBinomial(n, 1 - p)`.
    """

    parameters = ("total_count", "probs")
    total_count: Array
    probs: Array

    def __init__(self, total_count: Array, probs: Array) -> None:
        self._set(total_count=total_count, probs=probs)

    def _rules(self) -> Iterator[Rule]:
        yield positive("total_count", self.total_count)
        yield Rule("probs", self.probs, (self.probs >= 0) & (self.probs < 1), "at least 0, below 1")

    def _log_mass(self, k: Array) -> Array:
        r = self.total_count
        ways = special.gammaln(r + k) - special.gammaln(r) - special.gammaln(k + 1)
        return ways + xlogy(k, self.probs) + r * jnp.log1p(-self.probs)

    def _cdf(self, k: Array) -> Array:
        return betainc(self.total_count, k + 1, 1 - self.probs)

    def _sf(self, k: Array) -> Array:
        return betainc(k + 1, self.total_count, self.probs)

    def _hidden_mass(self) -> Array:
        return jnp.where(self.probs == 0, self.probs, 0).sum()

    @property
    def mean(self) -> Array:
        return self.total_count * self.probs / (1 - self.probs)

    @property
    def variance(self) -> Array:
        return self.mean / (1 - self.probs)

    @property
    def support(self) -> tuple[Array, Array]:
        return 0, np.inf

    def _standard(self) -> dict[str, WeakDerivative]:
        draw = NegativeBinomial(self.total_count + 1, self.probs).icdf
        c = self.total_count / (1 - self.probs) ** 2
        return {"probs": WeakDerivative(c, lambda u, v: draw(u) + 1, lambda u, v: draw(u))}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"probs": self._split_at_mean("probs")}

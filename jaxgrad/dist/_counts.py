"""Laws on consecutive integers. Their draws are integer arrays."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, ArrayLike, Numbers
from jaxgrad.dist._base import (
    Distribution,
    Rule,
    WeakDerivative,
    by_precision,
    positive,
    probability,
)
from jaxgrad.dist._count import Count
from jaxgrad.dist._finite import Steps, priority_if
from jaxgrad.dist._incomplete import beta_tail, gamma_tail
from jaxgrad.dist._saddle import Point, complement, log_beta_kernel, log_gamma_kernel
from jaxgrad.dist._special import real, unit_exponential, xlogy


def _countable(name: str, size: Array) -> Rule:
    """Require that neighbouring draws differ as floats, or a jump between them would be lost."""
    most, remedy = by_precision(1e7, 1e12)
    return Rule(name, size, size <= most, f"at most {most:g}{remedy}")


def _log_binomial(k: Array, rest: Array, p: Array) -> Array:
    """Compute the log of the chance of `k` successes and `rest` failures, whole or not."""
    inner = (k > 0) & (rest > 0) & (p > 0) & (p < 1)
    a, b, x = jnp.where(inner, k, 1), jnp.where(inner, rest, 1), jnp.where(inner, p, 0.5)
    kernel = log_beta_kernel(a, b, Point.at(x), complement(x)) + jnp.log(1 / a + 1 / b)
    of_failures = rest * jnp.log1p(-jnp.where(inner | (rest == 0), 0, p))
    edge = xlogy(k, jnp.where(inner, 1, p)) + of_failures
    return jnp.where(inner, kernel, edge)


class Binomial(Count):
    """The number of successes in `total_count` trials, each of probability `probs`."""

    parameters: ClassVar[tuple[str, ...]] = ("total_count", "probs")
    total_count: Array
    probs: Array

    def __init__(self, total_count: Numbers, probs: Numbers) -> None:
        self._set(total_count=total_count, probs=probs)

    def _rules(self) -> Iterator[Rule]:
        n = self.total_count
        yield Rule("total_count", n, (n >= 0) & (n % 1 == 0), "a whole number, 0 or more")
        yield probability("probs", self.probs)
        yield _countable("the mean", self.mean)

    def _log_mass(self, k: Array) -> Array:
        return _log_binomial(k, self.total_count - k, self.probs)

    def _inner_tail(self, k: Array, side: ArrayLike) -> Array:
        rest = jnp.maximum(self.total_count - k, 1)
        return beta_tail(-side, k + 1, rest, self.probs, 1 - self.probs)

    def _rise(self, k: Array) -> tuple[ArrayLike, ArrayLike]:
        return (self.total_count - k) * self.probs, (k + 1) * (1 - self.probs)

    @property
    def _skew(self) -> ArrayLike:
        return 1 - 2 * self.probs

    def _moving_cdf(self, k: Array, mass: Array, next_mass: Array) -> Array:
        failures = lax.stop_gradient(self.total_count) - k
        return -(failures * mass + (k + 1) * next_mass) * self.probs

    def _log_likelihood(self, outcome: Array) -> Array:
        k, p = real(outcome), self.probs
        moving = xlogy(k, p) + xlogy(lax.stop_gradient(self.total_count) - k, 1 - p)
        return lax.stop_gradient(self.log_prob(k)) + tangent_only(moving)

    def _vanishing_masses(self) -> Array:
        return jnp.stack([self.mean, self.total_count * (1 - self.probs)], -1)

    @property
    def mean(self) -> Array:
        return self.total_count * self.probs

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.probs)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, self.total_count

    def _standard(self) -> dict[str, WeakDerivative]:
        rest = Binomial(jnp.maximum(self.total_count - 1, 0), self.probs)._draw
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
    total_count: Any = 1.0

    def __init__(self, probs: Numbers) -> None:
        self._set(probs=probs)

    def _rules(self) -> Iterator[Rule]:
        yield probability("probs", self.probs)

    def _log_mass(self, k: Array) -> Array:
        heads, tails = jnp.where(k == 1, self.probs, 1), jnp.where(k == 1, 0, self.probs)
        return jnp.log(heads) + jnp.log1p(-tails)

    def icdf(self, u: Array) -> Array:
        return (1 - real(u) < self.probs).astype(int)

    _draw, _log_likelihood = Distribution._draw, Distribution._log_likelihood

    def _steps(self, outcome: Array) -> Steps:
        zero = jnp.zeros_like(outcome)[None]
        p, priority = self.probs, priority_if((self.probs > 0) & (self.probs < 1))
        return Steps(zero, zero + 1, -p, 1 - p, p, outcome == 0, priority=priority)

    def _standard(self) -> dict[str, WeakDerivative]:
        return {"probs": WeakDerivative(1.0, lambda u, v: 1, lambda u, v: 0)}

    _hahn_jordan = _standard


class Poisson(Count):
    """The Poisson law with mean `rate`."""

    parameters = ("rate",)
    rate: Array

    def __init__(self, rate: Numbers) -> None:
        self._set(rate=rate)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("rate", self.rate, self.rate >= 0, "at least 0")
        yield _countable("rate", self.rate)

    def _log_mass(self, k: Array) -> Array:
        inner = (k > 0) & (self.rate > 0)
        a, x = jnp.where(inner, k, 1), jnp.where(inner, self.rate, 1)
        kernel = log_gamma_kernel(a, Point.at(x)) - jnp.log(a)
        return jnp.where(inner, kernel, jnp.where(k > 0, -np.inf, -self.rate))

    def _inner_tail(self, k: Array, side: ArrayLike) -> Array:
        return gamma_tail(-side, k + 1, self.rate)

    def _rise(self, k: Array) -> tuple[ArrayLike, ArrayLike]:
        return self.rate, k + 1

    @property
    def _skew(self) -> ArrayLike:
        return 1.0

    def _moving_cdf(self, k: Array, mass: Array, next_mass: Array) -> Array:
        return -mass * self.rate

    def _log_likelihood(self, outcome: Array) -> Array:
        moving = xlogy(real(outcome), self.rate) - self.rate
        return lax.stop_gradient(self.log_prob(outcome)) + tangent_only(moving)

    def _vanishing_masses(self) -> Array:
        return self.rate[..., None]

    @property
    def mean(self) -> Array:
        return self.rate

    @property
    def variance(self) -> Array:
        return self.rate

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, np.inf

    def _standard(self) -> dict[str, WeakDerivative]:
        return {
            "rate": WeakDerivative(1.0, lambda u, v: self._draw(u) + 1, lambda u, v: self._draw(u))
        }

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"rate": self._split_at_mean("rate")}


class Geometric(Count):
    """The number of trials up to and including the first success: 1, 2, and so on."""

    parameters = ("probs",)
    probs: Array

    def __init__(self, probs: Numbers) -> None:
        self._set(probs=probs)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("probs", self.probs, (self.probs > 0) & (self.probs <= 1), "above 0, at most 1")
        yield _countable("10 times the mean", 10 / self.probs)

    def _log_mass(self, k: Array) -> Array:
        return jnp.log(self.probs) + (k - 1) * jnp.log1p(-jnp.where(k == 1, 0, self.probs))

    def _inner_tail(self, k: Array, side: ArrayLike) -> Array:
        log_sf = k * jnp.log1p(-self.probs)
        return jnp.where(side > 0, -jnp.expm1(log_sf), jnp.exp(log_sf))

    def _rise(self, k: Array) -> tuple[ArrayLike, ArrayLike]:
        return 1 - self.probs, 1.0

    @property
    def _skew(self) -> ArrayLike:
        return 2 / self.probs - 1

    def _moving_cdf(self, k: Array, mass: Array, next_mass: Array) -> Array:
        return k * mass / lax.stop_gradient(self.probs) * self.probs

    def _vanishing_masses(self) -> Array:
        return 1 - self.probs[..., None]

    def icdf(self, u: Array) -> Array:
        trials = jnp.ceil(unit_exponential(real(u)) / -jnp.log1p(-self.probs))
        return jnp.maximum(trials, 1).astype(int)

    _draw = Distribution._draw

    @property
    def mean(self) -> Array:
        return 1 / self.probs

    @property
    def variance(self) -> Array:
        return (1 - self.probs) / self.probs**2

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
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


class NegativeBinomial(Count):
    """The number of successes, each of probability `probs`, before `total_count` failures.

    This is NumPyro's convention. SciPy's `nbinom(n, p)` is `NegativeBinomial(n, 1 - p)`.
    """

    parameters = ("total_count", "probs")
    total_count: Array
    probs: Array
    _may_have_a_long_tail = True

    def __init__(self, total_count: Numbers, probs: Numbers) -> None:
        self._set(total_count=total_count, probs=probs)

    def _rules(self) -> Iterator[Rule]:
        yield positive("total_count", self.total_count)
        yield Rule("probs", self.probs, (self.probs >= 0) & (self.probs < 1), "at least 0, below 1")
        yield _countable("the mean plus 10 / (1 - probs)", self.mean + 10 / (1 - self.probs))

    def _log_mass(self, k: Array) -> Array:
        return _log_binomial(k, self.total_count, self.probs) - jnp.log1p(k / self.total_count)

    def _inner_tail(self, k: Array, side: ArrayLike) -> Array:
        return beta_tail(-side, k + 1, self.total_count, self.probs, 1 - self.probs)

    def _rise(self, k: Array) -> tuple[ArrayLike, ArrayLike]:
        return (self.total_count + k) * self.probs, k + 1

    @property
    def _skew(self) -> ArrayLike:
        return (1 + self.probs) / (1 - self.probs)

    def _vanishing_masses(self) -> Array:
        return self.probs[..., None]

    @property
    def mean(self) -> Array:
        return self.total_count * self.probs / (1 - self.probs)

    @property
    def variance(self) -> Array:
        return self.mean / (1 - self.probs)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, np.inf

    def _standard(self) -> dict[str, WeakDerivative]:
        draw = NegativeBinomial(self.total_count + 1, self.probs)._draw
        c = self.total_count / (1 - self.probs) ** 2
        return {"probs": WeakDerivative(c, lambda u, v: draw(u) + 1, lambda u, v: draw(u))}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"probs": self._split_at_mean("probs")}

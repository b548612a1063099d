"""Laws on a half-line that are a rising function of a unit exponential or normal."""

import abc
import math
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy import special
from scipy.special import zeta

from jaxgrad._common.polynomials import polynomial
from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import (
    Array,
    ArrayLike,
    Numbers,
    is_traced,
    real_dtype,
)
from jaxgrad.dist._base import (
    Continuous,
    Decomposition,
    Rule,
    WeakDerivative,
    finite,
    positive,
)
from jaxgrad.dist._location_scale import Normal
from jaxgrad.dist._saddle import Point
from jaxgrad.dist._special import bisect, coarseness, real, unit_exponential, xlogy


def scale_or_rate(
    title: str, scale_name: str, scale: Numbers | None, rate: Numbers | None
) -> Numbers | None:
    """Give the scale, from whichever of it and its reciprocal was given."""
    if (scale is None) == (rate is None):
        raise TypeError(f"{title} takes exactly one of {scale_name}= and rate=.")
    if rate is None:
        return scale
    with np.errstate(divide="ignore"):
        return 1 / (real(rate) if is_traced(rate) else np.asarray(rate, float))


def _through(transform: Callable[[Array], Array], triple: WeakDerivative) -> WeakDerivative:
    return WeakDerivative(
        triple.c,
        plus=lambda u, v: transform(triple.plus(u, v)),
        minus=lambda u, v: transform(triple.minus(u, v)),
    )


class _FromHazard(Continuous, abc.ABC):
    """A law given by its cumulative hazard, which turns it into a unit exponential."""

    _has_exact_isf = True

    @abc.abstractmethod
    def _hazard(self, x: Array) -> Array:
        """Give the cumulative hazard, for `x` inside the support."""

    @abc.abstractmethod
    def _age(self, hazard: Array) -> Array:
        """Give the inverse of `_hazard`."""

    @abc.abstractmethod
    def _log_rate(self, x: Array) -> Array:
        """Give the log of the hazard rate."""

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf

    def _cumulative_hazard(self, x: ArrayLike) -> Array:
        low = self.support[0]
        inside = (x > low) & (x < jnp.finfo(real_dtype()).max)
        hazard = self._hazard(jnp.where(inside, x, low + 1))
        return jnp.where(inside, hazard, jnp.where(x <= low, 0, real(x)))

    def icdf(self, u: Array) -> Array:
        return self._age(unit_exponential(real(u)))

    def _isf(self, q: Array) -> Array:
        return self._age(-jnp.log(q))

    def cdf(self, x: ArrayLike) -> Array:
        # JAX's derivative of expm1 cancels to zero in the tail, where that of sf does not.
        return stop_gradient(-jnp.expm1(-self._cumulative_hazard(x))) - tangent_only(self.sf(x))

    def sf(self, x: ArrayLike) -> Array:
        return jnp.exp(-self._cumulative_hazard(x))

    def log_prob(self, x: Array) -> Array:
        return jnp.where(x < self.support[0], -np.inf, self._log_rate(x) - self._hazard(x))

    def _stretch(self, speed: Array, hahn_jordan: bool) -> WeakDerivative:
        """Give the weak derivative in a parameter that lowers the log of the hazard at `speed`."""

        def erlang(u: Array, v: Array) -> Array:
            return unit_exponential(u) + unit_exponential(v)

        if hahn_jordan:
            triple = WeakDerivative(
                speed / math.e,
                plus=lambda u, v: 1 + erlang(u, v),
                minus=lambda u, v: bisect(lambda e: e * jnp.exp(1 - e), u, 0.0, 1.0),
            )
        else:
            triple = WeakDerivative(speed, erlang, lambda u, v: unit_exponential(u))
        return _through(self._age, triple)


class Exponential(_FromHazard):
    """The exponential law, given by its `mean` or its `rate`. Its parameter `scale` is the mean.

    >>> print(Exponential(rate=4.0).mean)
    0.25
    """

    parameters = ("scale",)
    scale: Array

    def __init__(self, *, mean: Numbers | None = None, rate: Numbers | None = None) -> None:
        self._by_rate = rate is not None
        self._set(scale=scale_or_rate("Exponential", "mean", mean, rate))

    def _rules(self) -> Iterator[Rule]:
        yield positive("rate", 1 / self.scale) if self._by_rate else positive("mean", self.scale)

    def _hazard(self, x: Array) -> Array:
        return x * (1 / self.scale)

    def _age(self, hazard: Array) -> Array:
        return self.scale * hazard

    def _log_rate(self, x: Array) -> Array:
        return -jnp.log(self.scale)

    @property
    def mean(self) -> Array:
        return self.scale

    @property
    def variance(self) -> Array:
        return self.scale**2

    def _spread(self) -> Array:
        return self.scale

    def _standard(self) -> dict[str, WeakDerivative]:
        return {"scale": self._stretch(1 / self.scale, hahn_jordan=False)}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"scale": self._stretch(1 / self.scale, hahn_jordan=True)}


class Weibull(_FromHazard):
    """The law with survival function `exp(-(x / scale) ** concentration)`."""

    parameters = ("concentration", "scale")
    concentration: Array
    scale: Array

    def __init__(self, *, concentration: Numbers, scale: Numbers = 1.0) -> None:
        self._set(concentration=concentration, scale=scale)

    def _rules(self) -> Iterator[Rule]:
        yield positive("concentration", self.concentration)
        yield positive("scale", self.scale)

    def _hazard(self, x: Array) -> Array:
        return (x / self.scale) ** self.concentration

    def sf(self, x: ArrayLike) -> Array:
        # Further out it is 0 in any precision, and the power would overflow and spoil its slope.
        return super().sf(jnp.minimum(real(x), stop_gradient(self._age(real(1000.0)))))

    def _age(self, hazard: Array) -> Array:
        # A small concentration can underflow to 0, where the density is infinite.
        return self.scale * jnp.maximum(hazard ** (1 / self.concentration), 1e-30)

    def _log_rate(self, x: Array) -> Array:
        k = self.concentration
        return jnp.log(k / self.scale) + xlogy(k - 1, x / self.scale)

    def _outcome(self, u: Array) -> Point:
        log = jnp.log(self.scale) + jnp.log(unit_exponential(real(u))) / self.concentration
        return stop_gradient(Point(self.icdf(u), log))

    def _value(self, outcome: Point) -> Array:
        return outcome.x

    def _log_likelihood(self, outcome: Point) -> Array:
        ratio = outcome.x / self.scale
        log_ratio = jnp.where(ratio > 1e-3, jnp.log(ratio), outcome.log - jnp.log(self.scale))
        log_hazard = self.concentration * log_ratio
        return jnp.log(self.concentration) + log_hazard - jnp.exp(log_hazard) - outcome.log

    def _is_blurred(self) -> Array:
        return self.concentration * coarseness() > 1

    @property
    def mean(self) -> Array:
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.concentration))

    @property
    def variance(self) -> Array:
        h = 1 / self.concentration
        # For a small h the log-gammas cancel, so take the series of their difference.
        series = [(-1) ** n * float(zeta(n)) * (2**n - 2) / n for n in range(2, 20)]
        small = jnp.minimum(h, 0.06)
        direct = special.gammaln(1 + 2 * h) - 2 * special.gammaln(1 + h)
        log_ratio = jnp.where(h < 0.06, small**2 * polynomial(series, small), direct)
        return self.mean**2 * jnp.expm1(log_ratio)

    def _standard(self) -> dict[str, WeakDerivative]:
        return {"scale": self._stretch(self.concentration / self.scale, hahn_jordan=False)}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"scale": self._stretch(self.concentration / self.scale, hahn_jordan=True)}


class Pareto(_FromHazard):
    """The law with survival function `(scale / x) ** alpha`, from `scale` upwards."""

    parameters = ("alpha", "scale")
    alpha: Array
    scale: Array

    def __init__(self, *, alpha: Numbers, scale: Numbers = 1.0) -> None:
        self._set(alpha=alpha, scale=scale)

    def _rules(self) -> Iterator[Rule]:
        yield positive("alpha", self.alpha)
        yield positive("scale", self.scale)

    def _hazard(self, x: Array) -> Array:
        return self.alpha * jnp.log(x / self.scale)

    def _age(self, hazard: Array) -> Array:
        return self.scale * jnp.exp(hazard / self.alpha)

    def _log_rate(self, x: Array) -> Array:
        return jnp.log(self.alpha / x)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.scale, np.inf

    @property
    def mean(self) -> Array:
        return jnp.where(self.alpha > 1, self.scale * self.alpha / (self.alpha - 1), np.inf)

    @property
    def variance(self) -> Array:
        return jnp.where(self.alpha > 2, self.mean**2 / (self.alpha * (self.alpha - 2)), np.inf)

    def _standard(self) -> dict[str, WeakDerivative]:
        return {"alpha": self._stretch(-1 / self.alpha, hahn_jordan=False), "scale": self._shift()}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return {"alpha": self._stretch(-1 / self.alpha, hahn_jordan=True), "scale": self._shift()}

    def _is_blurred(self) -> Array:
        return self.alpha * coarseness() > 1

    def _shift(self) -> WeakDerivative:
        return WeakDerivative(
            self.alpha / self.scale, lambda u, v: self.icdf(u), lambda u, v: self.scale
        )


class LogNormal(Continuous):
    """The law of `exp(Normal(loc, scale))`."""

    parameters = ("loc", "scale")
    _has_exact_isf = True
    loc: Array
    scale: Array

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _rules(self) -> Iterator[Rule]:
        yield finite("loc", self.loc)
        yield positive("scale", self.scale)

    @property
    def _normal(self) -> Normal:
        return Normal(self.loc, self.scale)

    def _at_log(self, function: Callable[[Array], Array], x: ArrayLike, otherwise: float) -> Array:
        return jnp.where(x <= 0, otherwise, function(jnp.log(jnp.where(x <= 0, 1.0, x))))

    def icdf(self, u: Array) -> Array:
        return jnp.exp(self._normal.icdf(u))

    def _isf(self, q: Array) -> Array:
        return jnp.exp(self._normal._isf(q))

    def cdf(self, x: ArrayLike) -> Array:
        return self._at_log(self._normal.cdf, x, 0.0)

    def sf(self, x: ArrayLike) -> Array:
        return self._at_log(self._normal.sf, x, 1.0)

    def log_prob(self, x: Array) -> Array:
        return self._at_log(lambda y: self._normal.log_prob(y) - y, x, -np.inf)

    @property
    def mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    @property
    def variance(self) -> Array:
        return self.mean**2 * jnp.expm1(self.scale**2)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf

    def _is_blurred(self) -> Array:
        return self.scale < coarseness() * (1 + jnp.abs(self.loc))

    def weak_derivatives(
        self, decomposition: Decomposition = "standard"
    ) -> dict[str, WeakDerivative]:
        triples = self._normal.weak_derivatives(decomposition)
        return {name: _through(jnp.exp, triple) for name, triple in triples.items()}


class LogOfUniform(Continuous):
    """The law of `high + log(u)`, a reflected exponential that rises with its uniform."""

    parameters = ("high",)
    high: Array

    def __init__(self, high: Numbers = 0.0) -> None:
        self._set(high=high)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return -np.inf, self.high

    def icdf(self, u: Array) -> Array:
        return self.high + jnp.log(real(u))

    def cdf(self, x: ArrayLike) -> Array:
        return jnp.exp(jnp.minimum(real(x) - self.high, 0))

    def log_prob(self, x: Array) -> Array:
        return jnp.where(x <= self.high, x - self.high, -np.inf)

"""Laws on the whole line that are a shift and a stretch of one standard law."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxgrad._common.trees import Array, ArrayLike, Numbers
from jaxgrad.dist._base import Continuous, Rule, WeakDerivative, finite, positive
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._special import bisect, coarseness, real, unit_exponential


class LocationScale(Continuous, abc.ABC):
    """The law of `loc + scale * z`, where z has a standard law with no parameters."""

    parameters: ClassVar[tuple[str, ...]] = ("loc", "scale")
    _has_exact_isf = True
    loc: Array
    scale: Array
    # These are the mean and the variance of the standard law.
    _moments: ClassVar[tuple[float, float]]

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _rules(self) -> Iterator[Rule]:
        yield finite("loc", self.loc)
        yield positive("scale", self.scale)

    @abc.abstractmethod
    def _icdf(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _cdf(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def _log_density(self, z: Array) -> Array: ...

    def _sf(self, z: Array) -> Array:
        return self._cdf(-z)

    def icdf(self, u: Array) -> Array:
        return self.loc + self.scale * self._icdf(real(u))

    def _isf(self, q: Array) -> Array:
        return self.loc - self.scale * self._icdf(q)

    def cdf(self, x: ArrayLike) -> Array:
        return self._cdf((x - self.loc) / self.scale)

    def sf(self, x: ArrayLike) -> Array:
        return self._sf((x - self.loc) / self.scale)

    def log_prob(self, x: Array) -> Array:
        return self._log_density((x - self.loc) / self.scale) - jnp.log(self.scale)

    @property
    def mean(self) -> Array:
        return self.loc + self.scale * self._moments[0]

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.scale**2 * self._moments[1], self.shape)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return -np.inf, np.inf

    def _spread(self) -> Array:
        return self.scale

    def _is_blurred(self) -> Array:
        return self.scale < coarseness() * jnp.abs(self.loc)


class Normal(LocationScale):
    """The Gaussian law with mean `loc` and standard deviation `scale`."""

    _moments = (0.0, 1.0)

    def _icdf(self, u: Array) -> Array:
        return normal_quantile(u)

    def _cdf(self, z: Array) -> Array:
        return special.ndtr(z)

    def _log_density(self, z: Array) -> Array:
        return -(z**2 + math.log(2 * math.pi)) / 2

    def _standard(self) -> dict[str, WeakDerivative]:
        def rayleigh(u: Array) -> Array:
            return self.scale * jnp.sqrt(2 * unit_exponential(u))

        def maxwell(u: Array, v: Array) -> Array:
            deviation = self.scale * self._icdf(u)
            return self.loc + jnp.copysign(jnp.hypot(deviation, rayleigh(v)), deviation)

        return {
            "loc": WeakDerivative(
                1 / (math.sqrt(2 * math.pi) * self.scale),
                plus=lambda u, v: self.loc + rayleigh(u),
                minus=lambda u, v: self.loc - rayleigh(u),
            ),
            "scale": WeakDerivative(1 / self.scale, maxwell, lambda u, v: self.icdf(u)),
        }

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        # Mass moves outwards across |z| at a rate proportional to `flow`, which peaks at 1.
        def flow(z: Array) -> Array:
            return z * jnp.exp((1 - z**2) / 2)

        def place(u: Array, z: Array) -> Array:
            return self.loc + self.scale * jnp.where(u < 0.5, -z, z)

        return self._standard() | {
            "scale": WeakDerivative(
                math.sqrt(2 / (math.pi * math.e)) / self.scale,
                plus=lambda u, v: place(u, bisect(lambda z: -flow(z), v - 1, 1.0, 10.0)),
                minus=lambda u, v: place(u, bisect(flow, v, 0.0, 1.0)),
            )
        }


class Gumbel(LocationScale):
    """The law of maxima, with cdf `exp(-exp(-(x - loc) / scale))`."""

    _moments = (np.euler_gamma, math.pi**2 / 6)

    def _icdf(self, u: Array) -> Array:
        return -jnp.log(-jnp.log(u))

    def _isf(self, q: Array) -> Array:
        return self.loc - self.scale * jnp.log(unit_exponential(q))

    def _cdf(self, z: Array) -> Array:
        return jnp.exp(-jnp.exp(-jnp.maximum(z, -10)))

    def _sf(self, z: Array) -> Array:
        return -jnp.expm1(-jnp.exp(-jnp.maximum(z, -10)))

    def _log_density(self, z: Array) -> Array:
        return -z - jnp.exp(-z)


class Logistic(LocationScale):
    """The law with cdf `sigmoid((x - loc) / scale)`."""

    _moments = (0.0, math.pi**2 / 3)

    def _icdf(self, u: Array) -> Array:
        return special.logit(u)

    def _cdf(self, z: Array) -> Array:
        return special.expit(z)

    def _log_density(self, z: Array) -> Array:
        return -z - 2 * jax.nn.softplus(-z)


class Cauchy(LocationScale):
    """The law with median `loc` and quartiles at `loc +- scale`. Its mean and variance are NaN."""

    _moments = (math.nan, math.nan)

    def _icdf(self, u: Array) -> Array:
        return jnp.where(u < 0.5, -1, 1) / jnp.tan(math.pi * jnp.where(u < 0.5, u, 1 - u))

    def _cdf(self, z: Array) -> Array:
        return jnp.arctan2(1.0, -z) / math.pi

    def _log_density(self, z: Array) -> Array:
        return -jnp.log1p(z**2) - math.log(math.pi)

"""Gamma and beta laws, whose quantiles are solved for and differentiated implicitly.

Both are log-concave once the support is stretched to the whole line, by a log or a logit. So the
log of either tail is concave there, and Newton's method on it converges from any start.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxgrad._common.trees import Array
from jaxgrad.dist._base import Continuous, Rule, WeakDerivative, positive
from jaxgrad.dist._hahn_jordan import split_at
from jaxgrad.dist._incomplete import (
    beta_log_density,
    betainc,
    gamma_log_density,
    gamma_tail,
    log_beta,
)
from jaxgrad.dist._lifetimes import scale_or_rate
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._special import newton, real, unit_exponential, xlogy


def _tail_step(tail: Array, target: Array, log_density: Array) -> Array:
    """Newton's step on the log of a rising tail, kept short while the tail underflows."""
    step = jnp.log(target / tail) * jnp.exp(jnp.log(tail) - log_density)
    return jnp.clip(jnp.where(tail > 0, step, 1), -8, 8)


def _at_ends(u: Array, x: Array, top: float) -> Array:
    return jnp.where(u <= 0, 0, jnp.where(u >= 1, top, x))


@jax.custom_jvp
def _gamma_quantile(a: Array, u: Array) -> Array:
    floor = np.log(jnp.finfo(u.dtype).tiny) + 10
    upper = u > 0.5
    cube_root = 1 - 1 / (9 * a) + normal_quantile(u) / (3 * jnp.sqrt(a))  # Wilson and Hilferty
    near_zero = (jnp.log(u) + special.gammaln(a + 1)) / a  # a lower bound
    start = jnp.maximum(near_zero, jnp.log(a * jnp.maximum(cube_root, 0) ** 3))

    def step(y: Array) -> Array:
        x = jnp.exp(y)
        tail = gamma_tail(jnp.where(upper, -1.0, 1.0), a, x)
        change = _tail_step(tail, jnp.where(upper, 1 - u, u), gamma_log_density(a, x) + y)
        return jnp.clip(jnp.where(upper, -change, change), floor - y, 1)

    return _at_ends(u, jnp.exp(newton(step, jnp.maximum(start, floor))), np.inf)


def _gamma_shape_slope(a: Array, x: Array) -> Array:
    flow = jax.jvp(lambda a: gamma_tail(1.0, a, x), (a,), (jnp.ones_like(a),))[1]
    return -flow * jnp.exp(-gamma_log_density(a, x))


_gamma_quantile.defjvps(
    lambda da, x, a, u: da * _gamma_shape_slope(a, x),
    lambda du, x, a, u: du * jnp.exp(-gamma_log_density(a, x)),
)


@jax.custom_jvp
def _beta_quantile(a: Array, b: Array, u: Array) -> Array:
    info = jnp.finfo(u.dtype)
    floor = np.log(info.tiny) + 10
    upper = u > betainc(a, b, 0.5)  # solve for whichever of x and 1 - x is the smaller
    a, b, p = jnp.where(upper, b, a), jnp.where(upper, a, b), jnp.where(upper, 1 - u, u)
    near_zero = (jnp.log(p * a) + log_beta(a, b)) / a
    near_normal = jnp.log(a / b) + normal_quantile(p) * jnp.sqrt(1 / a + 1 / b)
    start = jnp.clip(jnp.maximum(near_zero, jnp.where(a > 1, near_normal, floor)), floor, 0)

    def step(y: Array) -> Array:
        x = special.expit(y)
        log_density = beta_log_density(a, b, x) + jnp.log(x * (1 - x))
        return jnp.clip(_tail_step(betainc(a, b, x), p, log_density), floor - y, -y)

    x = special.expit(newton(step, start))
    return _at_ends(u, jnp.where(upper, jnp.minimum(1 - x, 1 - info.epsneg), x), 1.0)


def _beta_slope(a: Array, b: Array, x: Array, argument: int) -> Array:
    def cdf(shape: Array) -> Array:
        return betainc(shape, b, x) if argument == 0 else betainc(a, shape, x)

    shape = (a, b)[argument]
    flow = jax.jvp(cdf, (shape,), (jnp.ones_like(shape),))[1]
    return -flow * jnp.exp(-beta_log_density(a, b, x))


_beta_quantile.defjvps(
    lambda da, x, a, b, u: da * _beta_slope(a, b, x, 0),
    lambda db, x, a, b, u: db * _beta_slope(a, b, x, 1),
    lambda du, x, a, b, u: du * jnp.exp(-beta_log_density(a, b, x)),
)


class Gamma(Continuous):
    """The gamma law with shape `concentration`, and either a `scale` or a `rate`."""

    parameters = ("concentration", "scale")
    concentration: Array
    scale: Array

    def __init__(self, concentration: Array, *, scale: Array = None, rate: Array = None) -> None:
        self._by_rate = rate is not None
        self._set(concentration=concentration, scale=scale_or_rate("Gamma", "scale", scale, rate))

    def _rules(self) -> Iterator[Rule]:
        yield positive("concentration", self.concentration)
        yield positive("rate", 1 / self.scale) if self._by_rate else positive("scale", self.scale)

    def icdf(self, u: Array) -> Array:
        return self.scale * _gamma_quantile(self.concentration, real(u))

    def cdf(self, x: Array) -> Array:
        z = jnp.where(x <= 0, 1, x) / self.scale
        return jnp.where(x <= 0, 0, gamma_tail(1.0, self.concentration, z))

    def sf(self, x: Array) -> Array:
        z = jnp.where(x <= 0, 1, x) / self.scale
        return jnp.where(x <= 0, 1, gamma_tail(-1.0, self.concentration, z))

    def log_prob(self, x: Array) -> Array:
        a = self.concentration
        log_density = xlogy(a - 1, x) - x / self.scale - a * jnp.log(self.scale)
        return jnp.where(x < 0, -np.inf, log_density - special.gammaln(a))

    @property
    def mean(self) -> Array:
        return self.concentration * self.scale

    @property
    def variance(self) -> Array:
        return self.concentration * self.scale**2

    @property
    def support(self) -> tuple[Array, Array]:
        return 0.0, np.inf

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)

    def _standard(self) -> dict[str, WeakDerivative]:
        triple = WeakDerivative(
            self.concentration / self.scale,
            plus=lambda u, v: self.icdf(u) + self.scale * unit_exponential(v),
            minus=lambda u, v: self.icdf(u),
        )
        return {"scale": triple}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        reach = self.mean + 10 * self._spread() + 50 * self.scale
        return {"scale": split_at(self, "scale", self.mean, reach)}


class Beta(Continuous):
    """On (0, 1), with density `x ** (concentration1 - 1) * (1 - x) ** (concentration0 - 1)`."""

    parameters = ("concentration1", "concentration0")
    concentration1: Array
    concentration0: Array

    def __init__(self, concentration1: Array, concentration0: Array) -> None:
        self._set(concentration1=concentration1, concentration0=concentration0)

    def _rules(self) -> Iterator[Rule]:
        yield positive("concentration1", self.concentration1)
        yield positive("concentration0", self.concentration0)

    def icdf(self, u: Array) -> Array:
        return _beta_quantile(self.concentration1, self.concentration0, real(u))

    def cdf(self, x: Array) -> Array:
        outside = (x <= 0) | (x >= 1)
        inner = betainc(self.concentration1, self.concentration0, real(jnp.where(outside, 0.5, x)))
        return jnp.where(outside, x >= 1, inner)

    def sf(self, x: Array) -> Array:
        return Beta(self.concentration0, self.concentration1).cdf(1 - x)

    def log_prob(self, x: Array) -> Array:
        log_density = beta_log_density(self.concentration1, self.concentration0, x)
        return jnp.where((x < 0) | (x > 1), -np.inf, log_density)

    @property
    def mean(self) -> Array:
        return self.concentration1 / (self.concentration1 + self.concentration0)

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.mean) / (self.concentration1 + self.concentration0 + 1)

    @property
    def support(self) -> tuple[Array, Array]:
        return 0.0, 1.0

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)

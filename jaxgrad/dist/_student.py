"""Student's law, by way of the beta law of `df / (df + t ** 2)`."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, Numbers
from jaxgrad.dist._base import Rule, WeakDerivative, by_precision
from jaxgrad.dist._implicit import solve_beta
from jaxgrad.dist._incomplete import beta_tail
from jaxgrad.dist._location_scale import LocationScale
from jaxgrad.dist._saddle import stirling_error
from jaxgrad.dist._special import real


def _log_density(df: Array, t: Array) -> Array:
    half = df / 2  # Stirling's formula takes out of the two log-gammas what would cancel.
    errors = stirling_error(half + 0.5) - stirling_error(half)
    peak = half * jnp.log1p(1 / df) - 0.5 + errors - math.log(2 * math.pi) / 2
    return peak - (half + 0.5) * jnp.log1p(t**2 / df)


def _beyond(df: Array, t: Array) -> Array:
    """Give the probability above `|t|`."""
    square = jnp.clip(t**2, 1e-30, 1e36)
    rest = square / (df + square)
    # Near 1 the quotient's slope is all rounding, which the endless density there would magnify.
    share = jnp.where(square < df, 1 - rest, df / (df + square))
    return beta_tail(1.0, df / 2, real(0.5), share, rest) / 2


@jax.custom_jvp
def _student_quantile(df: Array, u: Array) -> Array:
    both_tails = 2 * jnp.minimum(u, 1 - u)
    inner = jnp.clip(both_tails, jnp.finfo(u.dtype).tiny, 1 - jnp.finfo(u.dtype).epsneg)
    x, rest = solve_beta(*jnp.broadcast_arrays(df / 2, real(0.5), inner))
    size = jnp.where(both_tails > 0, jnp.sqrt(df) * jnp.exp((rest.log - x.log) / 2), np.inf)
    return jnp.sign(u - 0.5) * size


def _per_probability(df: Array, t: Array) -> Array:
    return jnp.exp(-_log_density(df, t))


def _flow(df: Array, t: Array) -> Array:
    return jnp.sign(t) * jax.jvp(lambda df: _beyond(df, t), (df,), (jnp.ones_like(df),))[1]


_student_quantile.defjvps(
    lambda ddf, t, df, u: ddf * (_flow(df, t) * _per_probability(df, t)),
    lambda du, t, df, u: du * _per_probability(df, t),
)


class StudentT(LocationScale):
    """Student's law with `df` degrees of freedom, shifted by `loc` and stretched by `scale`."""

    _is_implicit = True
    parameters = ("df", "loc", "scale")
    df: Array

    def __init__(self, df: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set(df=df, loc=loc, scale=scale)

    def _rules(self) -> Iterator[Rule]:
        (least, most), remedy = by_precision((0.5, 1e4), (0.15, 1e8))
        holds = (self.df >= least) & (self.df <= most)
        yield Rule("df", self.df, holds, f"from {least:g} to {most:g}{remedy}")
        yield from super()._rules()

    def _icdf(self, u: Array) -> Array:
        return _student_quantile(self.df, u)

    def _cdf(self, z: Array) -> Array:
        at = stop_gradient(real(z))  # The slope in z comes from the density, which is smooth at 0.
        tail, density = _beyond(self.df, at), stop_gradient(jnp.exp(self._log_density(at)))
        return jnp.where(at < 0, tail, 1 - tail) + tangent_only(z) * density

    def _log_density(self, z: Array) -> Array:
        return _log_density(self.df, z)

    @property
    def mean(self) -> Array:
        return jnp.where(self.df > 1, self.loc, np.nan) + jnp.zeros(self.shape)

    @property
    def variance(self) -> Array:
        factor = jnp.where(
            self.df > 2, self.df / (self.df - 2), jnp.where(self.df > 1, np.inf, np.nan)
        )
        return factor * self.scale**2 + jnp.zeros(self.shape)

    def _standard(self) -> dict[str, WeakDerivative]:
        """Give the weak derivative in `loc`. The density's change on each side has a known cdf."""

        def offset(u: Array) -> Array:
            return self.scale * jnp.sqrt(self.df * jnp.expm1(-2 * jnp.log1p(-u) / (self.df + 1)))

        peak = jnp.exp(self._log_density(real(0.0))) / self.scale
        return {
            "loc": WeakDerivative(
                peak, lambda u, v: self.loc + offset(u), lambda u, v: self.loc - offset(u)
            )
        }

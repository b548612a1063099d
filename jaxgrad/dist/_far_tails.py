"""Draws from normal scores, which reach far further into a tail than uniforms do.

The *normal score* of a draw is the standard normal z with the same cumulative probability. In
float32 a uniform ends 5.3 standard deviations up, where 1 - u is its last digit. So in the upper
half a law is drawn from the probability of its tail, which keeps its digits down to 1e-37.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, OwnTree
from jaxgrad.dist._base import Distribution
from jaxgrad.dist._count import Count
from jaxgrad.dist._counts import Bernoulli
from jaxgrad.dist._implicit import Gamma
from jaxgrad.dist._lifetimes import LogNormal
from jaxgrad.dist._location_scale import Normal
from jaxgrad.dist._special import bisect

_FAR = 3.7  # Beyond this score, a tail with no closed inverse is searched for.


def reaches_far(law: Distribution) -> bool:
    """Tell whether a law's upper tail is resolved beyond the last uniform below 1."""
    return law._has_exact_isf or isinstance(law, Count | Gamma)


def draw_at_score(law: Distribution, z: Array) -> Array:
    """Draw from a continuous law, with a derivative in its parameters and in the score."""
    if type(law) is Normal:
        return law.loc + law.scale * z
    if type(law) is LogNormal:
        return jnp.exp(law.loc + law.scale * z)
    return quantile_at_score(law, z) if law._is_plain else law._draw(_uniform(z))


def outcome_at_score(law: Distribution, z: Array) -> OwnTree:
    """Draw the outcome that a likelihood ratio holds still."""
    law, z = lax.stop_gradient((law, z))
    if isinstance(law, Bernoulli):
        return (_uniform(-z) < law.probs).astype(int)
    if isinstance(law, Count):
        near = law._outcome(_uniform(jnp.minimum(z, _FAR)))
        return jnp.round(_further(law, z, near.astype(z.dtype))).astype(near.dtype)
    return law._outcome(_uniform(z))


@jax.jit
def quantile_at_score(law: Distribution, z: Array) -> Array:
    """Draw from a plain law. The analyses know by this function's name that it rises with z."""
    if isinstance(law, Gamma):
        near = law.icdf(_uniform(jnp.where(z < _FAR, z, _FAR)))
        x = _further(*lax.stop_gradient((law, z, near)))
        density = lax.stop_gradient(jnp.exp(law.log_prob(x)))
        return jnp.where(
            z < _FAR,
            near,
            x + tangent_only(law.sf(x) - _uniform(-z)) / jnp.where(z < _FAR, 1, density),
        )
    if not law._has_exact_isf:
        return law.icdf(_uniform(z))
    tail = _uniform(jnp.where(z < 0, z, -z))
    return jnp.where(z < 0, law.icdf(tail), law._isf(tail))


def _uniform(z: Array) -> Array:
    u, info = ndtr(z), jnp.finfo(z.dtype)
    return jnp.where(u > info.tiny, jnp.where(u < 1, u, 1 - info.epsneg), info.tiny)


def _further(law: Distribution, z: Array, near: Array) -> Array:
    """Search the survival function for each draw whose score is far out. The others stay `near`."""

    def search() -> Array:
        high = jnp.minimum(16 * near + 200 * law.variance / law.mean + 200, law.support[1])
        far = bisect(lambda x: -law.sf(x), -_uniform(-z), near, high)
        return jnp.where(z > _FAR, far, near)

    return lax.cond((z > _FAR).any(), search, lambda: near)

"""The mass that a law gains and the mass that it loses, when a parameter pushes it upwards."""

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array
from jaxgrad.dist._base import Distribution, WeakDerivative
from jaxgrad.dist._special import bisect


def split_at(law: Distribution, name: str, pivot: Array, reach: Array) -> WeakDerivative:
    """Give the Hahn-Jordan triple of a law on the positive numbers whose score changes sign once.

    The derivative of the survival function in the parameter rises from zero to `c` at `pivot`, and
    falls back by `reach`. Its two flanks are the cdfs of the two parts, so each is inverted.
    """

    def flow(x: Array) -> Array:
        value = getattr(law, name)
        return jax.jvp(
            lambda p: law._replace(**{name: p}).sf(x), (value,), (jnp.ones_like(value),)
        )[1]

    c = flow(pivot)
    return WeakDerivative(
        c,
        plus=lambda u, v: bisect(lambda x: -flow(x), (u - 1) * c, pivot, reach),
        minus=lambda u, v: bisect(flow, u * c, 0.0, pivot),
    )

"""Exact finite-horizon means for (s, S) inventories with gamma demand and no lead time."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad import dist
from jaxgrad.models._shared import Array

_OLDEST = 256  # Up to so many periods between orders are allowed for.


def average(
    per_period: Callable[[Array], Array],
    demand: dist.Gamma,
    gap: Array,
    horizon: int,
    warmup: int = 0,
) -> Array:
    """Compute the mean of `per_period(used)`, where `used` is the demand since the last order.

    An order restarts the process once `used` exceeds `gap`, which is S - s.
    """
    ages = jnp.arange(1, min(warmup + horizon, _OLDEST) + 1)[:, None]
    total = dist.Gamma(ages * demand.concentration, scale=demand.scale)
    nodes, weights = np.polynomial.legendre.leggauss(96)
    gap = jnp.maximum(gap, 1e-9)
    used = gap * (nodes + 1) / 2
    # The mass is that of no order being due yet, by age and by node.
    mass = jnp.exp(total.log_prob(used)) * weights * gap / 2
    survives = jnp.append(1, mass.sum(1))
    earns = jnp.append(per_period(0.0), mass @ per_period(used))[:-1]

    def period(orders: Array, _: None) -> tuple[Array, Array]:
        """Take one period. `orders[j]` is the probability that an order arrived j periods ago."""
        return jnp.append(-orders @ jnp.diff(survives), orders[:-1]), orders @ earns

    return lax.scan(period, jnp.zeros(len(ages)).at[0].set(1), length=warmup + horizon)[1][
        warmup:
    ].mean()

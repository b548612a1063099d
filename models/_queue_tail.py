"""The share of M/M/1 customers who stay too long, and its smoothings (L'Ecuyer and Perron)."""

from typing import Literal

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaincc

from jaxgrad import Chain
from jaxgrad.models._queue import mm1
from jaxgrad.models._shared import Array, choose


def mm1_tail(
    *,
    limit: float = 2.0,
    horizon: int = 20,
    warmup: int = 0,
    smoothing: Literal["S1", "S2", "S3"] | None = None,
) -> Chain:
    """Share of M/M/1 customers in the system for over `limit`. Theta is the mean service time.

    Args:
        smoothing: What to integrate out of each indicator: the gap ("S1", which still jumps), the
            service time ("S2") or both ("S3").
    """
    queue = mm1(horizon=horizon, warmup=warmup)

    def wait(last: Array, x: dict[str, Array]) -> Array:
        return jnp.maximum(last - x["gap"], 0)

    def indicator(theta: Array, last: Array, x: dict[str, Array]) -> Array:
        return wait(last, x) + x["service"] > limit

    def given_service(theta: Array, last: Array, x: dict[str, Array]) -> Array:
        return jnp.where(
            x["service"] > limit, 1, -jnp.expm1(-jnp.maximum(last + x["service"] - limit, 0))
        )

    def given_gap(theta: Array, last: Array, x: dict[str, Array]) -> Array:
        return jnp.exp(-jnp.maximum(limit - wait(last, x), 0) / theta)

    def given_neither(theta: Array, last: Array, x: dict[str, Array]) -> Array:
        room, idle = jnp.abs(limit - last), jnp.exp(-last - limit / theta)
        near = jnp.where(last < limit, theta * jnp.exp(-room / theta), theta + 1 - jnp.exp(-room))
        return (idle + near) / (theta + 1)

    forms = {None: indicator, "S1": given_service, "S2": given_gap, "S3": given_neither}
    late = choose("smoothing", smoothing, forms)
    return queue.replace(
        step=lambda theta, last, x: (queue.step(theta, last, x)[0], late(theta, last, x)),
        exact=lambda theta: _exact(theta, limit, horizon, warmup),
    )


def _exact(theta: Array, limit: float, horizon: int, warmup: int) -> Array:
    """Compute the exact value from the number that an arrival finds, and Erlang's law."""
    found = jnp.arange(min(warmup + horizon, 1024))
    served = found[:, None] + 1 - found  # So many are served between one arrival and the next.
    first = 1 / (1 + theta)  # This is the chance that a service ends before the gap does.
    moves = jnp.where(served >= 0, first ** jnp.abs(served) * jnp.where(found > 0, 1 - first, 1), 0)
    late = gammaincc(found + 1.0, limit / theta)
    start = (found == 0).astype(late.dtype)
    return lax.scan(lambda law, _: (law @ moves, law @ late), start, length=warmup + horizon)[1][
        warmup:
    ].mean()


def mm1_tail_steady_state(theta: Array, limit: float = 2.0) -> Array:
    """Give the long-run value of `mm1_tail`."""
    return jnp.exp(-jnp.maximum(1 - theta, 0) * limit / theta)

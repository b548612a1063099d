"""The mean level of an (s, S) inventory, with the explicit estimators of Fu (2005)."""

from typing import Literal

import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad import Chain, dist
from jaxgrad.models import _renewal
from jaxgrad.models._shared import Array, Theta, choose, require_count


def inventory_level(
    *, horizon: int = 10, erlang: int = 1, spa: Literal["steady", "finite"] | None = None
) -> Chain:
    """Mean end-of-period level of an (s, S) inventory. Theta has "s" and "q", which is S - s.

    Args:
        erlang: The number of exponential phases in a period's demand, whose mean is 1.
        spa: A surrogate whose `IPA` is Fu's SPA estimator. "finite" is unbiased at any horizon.
            "steady" is right only as the horizon grows, and has far less variance.
    """
    require_count("erlang", erlang)
    choose("spa", spa, dict.fromkeys([None, "steady", "finite"]))
    gamma = dist.Gamma(erlang, rate=erlang)
    demand = dist.Exponential(mean=1.0) if erlang == 1 else gamma

    def step(theta: Theta, stock: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        level = stock - x["demand"]
        return jnp.where(level < theta["s"], theta["s"] + theta["q"], level), level

    def smoothed(theta: Theta, state: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        """Add the smoothed term: at the demand's hazard rate, an order is only just put off."""
        stock, period, total, put_off = state
        following, level = step(theta, stock, x)
        room, last = stock - theta["s"], period == horizon - 1
        hazard = stop_gradient(jnp.exp(demand.log_prob(room)) / demand.sf(room))
        counts = (level < theta["s"]) & (~last | (spa == "steady"))
        put_off += jnp.where(counts, hazard * (room - stop_gradient(room)), 0)
        displaced = (total + level) / horizon if spa == "steady" else level
        term = jnp.where(last, put_off * stop_gradient(theta["s"] - demand.mean - displaced), 0)
        return (following, period + 1, total + level, put_off), level + term

    def full(theta: Theta) -> Array:
        return theta["s"] + theta["q"]

    return Chain(
        inputs=lambda theta, _: {"demand": demand},
        init=(lambda theta: (full(theta), 0, 0.0, 0.0)) if spa else full,
        step=smoothed if spa else step,
        horizon=horizon,
        jumps=False if spa else None,  # The surrogate has its own term.
        bounds=({"s": None, "q": 0.0}, None),
        exact=lambda theta: _renewal.average(
            lambda used: full(theta) - used - 1, gamma, theta["q"], horizon
        ),
        theta={"s": 1.0, "q": 2.0},
    )

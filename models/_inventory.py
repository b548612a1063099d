"""The cost of a periodic-review inventory with backlogs, under (s, S) and base-stock policies."""

import jax.numpy as jnp

from jaxgrad import Chain, dist
from jaxgrad.models import _renewal
from jaxgrad.models._shared import Array, Law, Theta, require_count

_MEAN = 200.0


def _default_demand(theta: Theta) -> dist.Distribution:
    return dist.Exponential(mean=_MEAN)


def _stock_cost(level: Array, holding: float, backlog: float) -> Array:
    return holding * jnp.maximum(level, 0) + backlog * jnp.maximum(-level, 0)


def _mean_stock_cost(stock: Array, holding: float, backlog: float) -> Array:
    """Give the mean of `_stock_cost` after one period of the default demand."""
    short = _MEAN * jnp.exp(-jnp.maximum(stock, 0) / _MEAN) + jnp.maximum(-stock, 0)
    return holding * (stock - _MEAN) + (holding + backlog) * short


def inventory_cost(
    *,
    demand: Law = _default_demand,
    lead_time: int = 0,
    holding: float = 1.0,
    backlog: float = 10.0,
    fixed: float = 100.0,
    unit: float = 1.0,
    service_level: bool = False,
    horizon: int = 1000,
    warmup: int = 0,
) -> Chain:
    """Mean cost of ordering up to S when the position falls below s. Theta has "s" and "S".

    Args:
        demand: From theta to the law of a period's demand. The default is exponential, of mean 200.
        lead_time: The whole periods that an order takes to arrive.
        holding, backlog: The costs of a unit in stock, and of one owed, at the end of a period.
        fixed, unit: The costs of an order, and of each unit demanded.
        service_level: Whether to output a dict of "cost" and "service", the share of periods that
            end with nothing owed.
    """
    require_count("lead_time", lead_time, least=0)

    # The state is the position of each of the last periods, less the demand since. The oldest is
    # the stock, for all that was then on order has arrived. Unlike a stock and a pipeline, it
    # forgets its past exactly, which lets the jump methods' pairs of paths merge.
    def step(
        theta: Theta, positions: tuple[Array, ...], x: dict[str, Array]
    ) -> tuple[Array, Array]:
        left = [position - x["demand"] for position in positions]
        order = left[0] < theta["s"]
        cost = _stock_cost(left[-1], holding, backlog) + fixed * order + unit * x["demand"]
        positions = jnp.where(order, theta["S"], left[0]), *left[:-1]
        return positions, {"cost": cost, "service": left[-1] >= 0} if service_level else cost

    def exact(theta: Theta) -> Array:
        s, top, law = theta["s"], theta["S"], dist.Gamma(1.0, scale=_MEAN)

        def cost(used: Array) -> Array:
            orders = jnp.exp(-jnp.maximum(top - used - s, 0) / _MEAN)
            return _mean_stock_cost(top - used, holding, backlog) + fixed * orders + unit * _MEAN

        def service(used: Array) -> Array:
            return -jnp.expm1(-jnp.maximum(top - used, 0) / _MEAN)

        means = {
            f.__name__: _renewal.average(f, law, top - s, horizon, warmup) for f in (cost, service)
        }
        return means if service_level else means["cost"]

    return Chain(
        inputs=lambda theta, _: {"demand": demand(theta)},
        init=lambda theta: (theta["S"],) * (lead_time + 1),
        step=step,
        horizon=horizon,
        warmup=warmup,
        exact=exact if demand is _default_demand and not lead_time else None,
        theta={"s": 200.0, "S": 600.0} if demand is _default_demand else None,
    )


def inventory_cost_steady_state(
    theta: Theta,
    holding: float = 1.0,
    backlog: float = 10.0,
    fixed: float = 100.0,
    unit: float = 1.0,
) -> Array:
    """Give the long-run value of `inventory_cost` at its default demand and lead time.

    It holds for 0 <= s <= S.
    """
    s, top = theta["s"], theta["S"]
    between = holding * ((top**2 - s**2) / (2 * _MEAN) - (top - s))
    between += (holding + backlog) * _MEAN * (jnp.exp(-s / _MEAN) - jnp.exp(-top / _MEAN))
    cycle = fixed + _mean_stock_cost(top, holding, backlog) + between
    return unit * _MEAN + cycle / (1 + (top - s) / _MEAN)


def base_stock(
    *,
    demand: Law = _default_demand,
    lead_time: int = 0,
    holding: float = 1.0,
    backlog: float = 10.0,
    horizon: int = 100,
) -> Chain:
    """Mean stock cost a period of replacing each demand at once. Theta is the base-stock level.

    The arguments are those of `inventory_cost`. The warm-up is the lead time.
    """
    require_count("lead_time", lead_time, least=0)

    def step(theta: Array, on_order: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        recent = jnp.append(x["demand"], on_order)
        return recent[:-1], _stock_cost(theta - recent.sum(), holding, backlog)

    def exact(theta: Array) -> Array:
        total, biased = (dist.Gamma(lead_time + extra, scale=_MEAN) for extra in (1, 2))
        short = total.mean * biased.sf(theta) - theta * total.sf(theta)
        return holding * (theta - total.mean) + (holding + backlog) * short

    return Chain(
        inputs=lambda theta, _: {"demand": demand(theta)},
        init=lambda theta: jnp.zeros(lead_time),
        step=step,
        horizon=horizon,
        warmup=lead_time,
        exact=exact if demand is _default_demand else None,
        theta=300.0 * (lead_time + 1),
    )

"""Queues with several servers: in series, and side by side."""

import math

import jax.numpy as jnp
import numpy as np

from jaxgrad import Chain, dist
from jaxgrad.models._shared import POSITIVE, Array, Law, require_count


def _exponential(theta: Array) -> dist.Distribution:
    return dist.Exponential(mean=theta)


def _poisson_arrivals(theta: Array) -> dist.Distribution:
    return dist.Exponential(rate=1.0)


def tandem(
    stations: int = 2,
    *,
    arrival: Law = _poisson_arrivals,
    service: Law = _exponential,
    horizon: int = 200,
    warmup: int = 100,
) -> Chain:
    """Mean time through single servers in series. Theta is the vector of mean service times."""
    require_count("stations", stations, most=1000)

    def step(theta: Array, leaves: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        """Pass one customer through. `leaves` says when the last one left each station."""
        times = [0.0]
        for free, service in zip(leaves - x["gap"], x["service"], strict=True):
            times.append(jnp.maximum(times[-1], free) + service)
        return jnp.array(times[1:]), times[-1]

    return Chain(
        inputs=lambda theta, _: {"gap": arrival(theta), "service": service(theta).expand(stations)},
        init=lambda theta: jnp.zeros(stations),
        step=step,
        horizon=horizon,
        warmup=warmup,
        regenerates=lambda theta, leaves, x: leaves[-1] <= x["gap"],
        bounds=POSITIVE if service is _exponential else None,
        theta=np.full(stations, 0.5) if service is _exponential else None,
    )


def tandem_steady_state(theta: Array) -> Array:
    """Give the long-run value of `tandem` with its default laws."""
    return jnp.sum(theta / jnp.maximum(1 - theta, 0))


def multi_server(
    servers: int = 2,
    *,
    arrival: Law = _poisson_arrivals,
    service: Law = _exponential,
    horizon: int = 200,
    warmup: int = 100,
) -> Chain:
    """Mean time in system of one queue for several servers. Theta is the mean service time."""
    require_count("servers", servers)

    def step(theta: Array, work: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        """Serve one customer.

        `work` is each server's backlog in rising order (Kiefer and Wolfowitz).
        """
        work = jnp.maximum(work - x["gap"], 0)
        time = work[0] + x["service"]
        above = jnp.append(work[1:], jnp.inf)
        # This sorts `time` into its place.
        return jnp.minimum(jnp.maximum(work, time), above), time

    return Chain(
        inputs=lambda theta, _: {"gap": arrival(theta), "service": service(theta)},
        init=lambda theta: jnp.zeros(servers),
        step=step,
        horizon=horizon,
        warmup=warmup,
        regenerates=lambda theta, work, x: work[-1] <= x["gap"],
        bounds=POSITIVE if service is _exponential else None,
        theta=servers / 2 if service is _exponential else None,
    )


def multi_server_steady_state(theta: Array, servers: int = 2) -> Array:
    """Give the long-run value of `multi_server` with its default laws, by Erlang's C formula."""
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = theta * blocked / (count + theta * blocked)
    waits = servers * blocked / (servers - theta * (1 - blocked))
    return jnp.where(theta < servers, theta + jnp.divide(waits * theta, servers - theta), math.inf)

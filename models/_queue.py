"""The single-server queue, by Lindley's recursion."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import betainc

from jaxgrad import Chain, dist
from jaxgrad.models._shared import POSITIVE, Array, Law, Theta


def gg1(
    arrival: Law, service: Law, *, horizon: int = 10, warmup: int = 0, kinks: bool = False
) -> Chain:
    """Mean time in system of a first-come, first-served queue that starts empty.

    Args:
        arrival: From theta to the law of the input "gap", the time between arrivals.
        service: From theta to the law of the input "service".
        kinks: Whether to declare where a busy period ends, as `OverIPA(SPA())` needs.
    """

    def step(theta: Theta, time: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        time = jnp.maximum(time - x["gap"], 0) + x["service"]
        return time, time

    return Chain(
        inputs=lambda theta, time: {"gap": arrival(theta), "service": service(theta)},
        init=lambda theta: 0.0,
        step=step,
        horizon=horizon,
        warmup=warmup,
        jumps=(lambda theta, time, x: {"gap": time}) if kinks else None,
        regenerates=lambda theta, time, x: time <= x["gap"],
    )


def mean_wait(walk_above_zero: Callable[[Array], Array], horizon: int, warmup: int = 0) -> Array:
    """Give the mean wait of the customers that count, by Spitzer's identity.

    Customer j waits the sum over k < j of E[(S_k)+] / k, where S_k is k services minus k gaps.
    """
    k = jnp.arange(1.0, warmup + horizon)
    return (walk_above_zero(k) / k * jnp.minimum(warmup + horizon - k, horizon)).sum() / horizon


def mm1(
    *, horizon: int = 10, warmup: int = 0, arrival_rate: float = 1.0, kinks: bool = False
) -> Chain:
    """Mean time in system of the M/M/1 queue. Theta is the mean service time."""

    def exact(theta: Array) -> Array:
        gap = 1 / arrival_rate
        p = theta / (theta + gap)

        def walk_above_zero(k: Array) -> Array:
            return k * (theta * betainc(k, k + 1, p) - gap * betainc(k + 1, k, p))

        return theta + mean_wait(walk_above_zero, horizon, warmup)

    queue = gg1(
        arrival=lambda theta: dist.Exponential(rate=arrival_rate),
        service=lambda theta: dist.Exponential(mean=theta),
        horizon=horizon,
        warmup=warmup,
        kinks=kinks,
    )
    return queue.replace(exact=exact, bounds=POSITIVE, theta=0.5 / arrival_rate)


def mm1_steady_state(theta: Array, arrival_rate: float = 1.0) -> Array:
    """Give the long-run mean time in system of `mm1`."""
    return jnp.where(arrival_rate * theta < 1, jnp.divide(theta, 1 - arrival_rate * theta), jnp.inf)

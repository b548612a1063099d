"""What the measurements share: the models as a user would write them, a stopwatch, and a result."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from jaxgrad import dist


class Figure(NamedTuple):
    """A measured number, the range that it should lie in, and what it was made from."""

    work: str
    value: float
    low: float = -math.inf
    high: float = math.inf
    detail: str = ""


def queue(horizon: int) -> jg.Chain:
    def step(theta: Any, time: Any, x: Any) -> Any:
        time = jnp.maximum(time - x["gap"], 0) + x["service"]
        return time, time

    return jg.Chain(
        inputs=lambda theta, time: {
            "gap": dist.Exponential(mean=1.0),
            "service": dist.Exponential(mean=theta),
        },
        init=lambda theta: 0.0,
        step=step,
        horizon=horizon,
    )


def inventory(horizon: int) -> jg.Chain:
    def step(theta: Any, level: Any, x: Any) -> Any:
        left = level - x["demand"]
        order = left < theta["s"]
        cost = jnp.maximum(left, 0) + 10 * jnp.maximum(-left, 0) + 100 * order
        return jnp.where(order, theta["S"], left), cost

    return jg.Chain(
        inputs=lambda theta, level: {"demand": dist.Exponential(mean=200.0)},
        init=lambda theta: theta["S"],
        step=step,
        horizon=horizon,
    )


def plain_queue(n: int, horizon: int) -> Callable[[Any, Any], Any]:
    """Each replication's value and slope by `vmap(grad)`, with the uniforms drawn up front."""

    def path(theta: Any, u: Any) -> Any:
        def step(time: Any, u: Any) -> Any:
            time = jnp.maximum(time + jnp.log1p(-u[0]), 0) - theta * jnp.log1p(-u[1])
            return time, time

        return jax.lax.scan(step, 0.0, u)[1].mean()

    def samples(theta: Any, key: Any) -> Any:
        return jax.vmap(jax.value_and_grad(path), (None, 0))(
            theta, jax.random.uniform(key, (n, horizon, 2))
        )

    return samples


def ours(model: Any, theta: Any, n: int, **options: Any) -> Callable[[], jg.Estimate]:
    key = jax.random.key(0)
    return lambda: jg.estimate(model, theta, key=key, n=n, **{"progress": False} | options)


def run_alone(model: Any, theta: Any, n: int) -> Callable[[], Any]:
    mean, key = jg.expectation(model, n), jax.random.key(0)
    return lambda: mean(theta, key)


def race(*sides: Callable[[], Any], rounds: int = 8) -> tuple[list[float], list[Any]]:
    """Each side's best time and its result. They take turns, so that noise meets them alike."""
    results, best = [jax.block_until_ready(side()) for side in sides], [math.inf] * len(sides)
    for _ in range(rounds):
        for place, side in enumerate(sides):
            began = time.perf_counter()
            jax.block_until_ready(side())
            best[place] = min(best[place], time.perf_counter() - began)
    return best, results


def require_agreement(est: jg.Estimate, sums: Any, n: int) -> None:
    """Stop unless the value and gradient match another side's sums of samples and of squares."""
    mean, squares = np.reshape(sums, (2, -1)) / n
    centre, stderr = (
        np.array(jax.tree.leaves(t))
        for t in [(est.value, est.grad), (est.value_stderr, est.grad_stderr)]
    )
    if (np.abs(centre - mean) > 4.5 * np.sqrt(stderr**2 + (squares - mean**2) / n)).any():
        raise SystemExit(f"The two sides disagree: {centre} against {mean}.")


def variance(est: jg.Estimate) -> float:
    """Of the gradient, summed over its entries."""
    return sum(float(jnp.sum(stderr**2)) for stderr in jax.tree.leaves(est.grad_stderr))

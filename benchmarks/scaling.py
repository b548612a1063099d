"""How time and memory grow with the replications, the horizon and the parameters."""

import functools
import math
import resource
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from benchmarks import harness, loops
from benchmarks.harness import Figure, ours, queue, race
from benchmarks.overheads import seconds_cold
from jaxgrad import dist, models


def _network(arcs: int) -> jg.Model:
    """Each node starts four activities, which end a few nodes further on."""
    tails = np.arange(arcs) // 4
    heads = tails + np.random.default_rng(0).integers(1, 8, arcs)
    return models.activity_network(list(zip(tails.tolist(), heads.tolist(), strict=True)))


def _first_call(arcs: int) -> float:
    return seconds_cold(lambda: ours(_network(arcs), np.ones(arcs), 64, check=False)())


def parameters() -> Iterator[Figure]:
    n, key, large = 8192, jax.random.key(0), _network(1000)
    mean = jg.expectation(large, n=n)
    (value, gradient, small), _ = race(
        lambda: mean(large.theta, key),
        ours(large, large.theta, n, check=False),
        ours(_network(100), np.ones(100), n, check=False),
    )
    yield Figure(
        "Network of 1,000 arcs: time of the gradient over the value", gradient / value, high=4
    )
    yield Figure("10 times the parameters: time", gradient / small, high=11)
    few, many = map(_first_call, (100, 1000))
    yield Figure(
        "10 times the arcs: time to compile",
        many / few,
        high=1.25,
        detail=f"{many:.1f} and {few:.1f} s",
    )


def sizes() -> Iterator[Figure]:
    run = functools.partial(ours, theta=0.5, check=False)
    short = queue(1000)
    (base, wide, long), _ = race(
        run(short, n=8192), run(short, n=81_920), run(queue(10_000), n=8192)
    )
    yield Figure("10 times the n: time", wide / base, high=11)
    yield Figure("10 times the horizon: time", long / base, high=11)


def _peak(work: str, limit: float) -> Figure:
    return Figure(
        f"Peak GB, {work}", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, high=limit
    )


def memory_at_rest() -> Iterator[Figure]:
    ours(queue(10), 0.5, 1024)()
    yield _peak("n = 1,024 and horizon 10", 1)


def memory_in_n() -> Iterator[Figure]:
    ours(queue(10), 0.5, 50_000_000)()
    yield _peak("n = 5e7", 1)


def memory_in_horizon() -> Iterator[Figure]:
    ours(queue(10_000_000), 0.5, 32)()
    yield _peak("horizon 1e7", 1)


def memory_of_a_function() -> Iterator[Figure]:
    """The chain goes first, so any more that the function needs raises the process's peak."""
    ours(harness.inventory(1_000_000), {"s": 200, "S": 600}, 32, check=False)()
    chain = _peak("", math.inf).value
    ours(loops.inventory(1_000_000), np.array([200.0, 600.0]), 32, check=False)()
    work = "A `Keyed` with a `scan` of 1e6 rounds: peak memory over its `Chain`'s"
    yield Figure(work, _peak("", math.inf).value / chain, high=1.1, detail=f"{chain:.2f} GB")


def memory_in_parameters() -> Iterator[Figure]:
    def step(theta: Any, times: Any, x: Any) -> Any:
        times = jnp.maximum(times - x["gap"], 0) + theta * x["work"]
        return times, times.mean()

    unit = dist.Exponential(mean=1.0)
    queues = jg.Chain(
        lambda theta, _: {"gap": unit, "work": unit}, jnp.zeros_like, step, horizon=100_000
    )
    est = ours(queues, np.full(1000, 0.5), 32)()
    if abs(1000 * est.grad[0] - 4) > 4500 * est.grad_stderr[0]:
        raise SystemExit(f"The gradient of 1,000 queues is wrong: {est}")
    yield _peak("a chain with 1,000 parameters and horizon 1e5", 2)

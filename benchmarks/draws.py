"""The cost of an input: its law, its size, and a coin for each of many agents."""

import math
import re
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from benchmarks.harness import Figure, ours, race, variance
from jaxgrad import dist


def workload(law: Any, shape: tuple[int, ...] = (), horizon: int = 100) -> jg.Chain:
    """Work comes in the amounts of an input, and is done at a steady rate."""

    def step(theta: Any, work: Any, x: Any) -> Any:
        work = jnp.maximum(work + x["amount"] - 30, 0)
        return work, (work + x["amount"]).sum()

    return jg.Chain(
        lambda theta, work: {"amount": law(theta).expand(shape)},
        lambda theta: jnp.zeros(shape),
        step,
        horizon,
    )


def vectors() -> Iterator[Figure]:
    draws, sizes = 2**17, [(), (8,), (64,)]
    models = [workload(lambda mean: dist.Exponential(mean=mean), size) for size in sizes]
    (scalar, *times), _ = race(
        *(ours(m, 20.0, draws // math.prod(s)) for m, s in zip(models, sizes, strict=True))
    )
    for (size,), seconds in zip(sizes[1:], times, strict=True):
        detail = f"{seconds / draws * 1e7:.1f} and {scalar / draws * 1e7:.1f} ns a draw"
        yield Figure(
            f"A vector of {size} inputs: time for a draw over a scalar's",
            seconds / scalar,
            high=1.3,
            detail=detail,
        )


def laws() -> Iterator[Figure]:
    n, horizon, rng = 2**15, 30, np.random.default_rng(0)
    for name, law, theta, draw in [
        ("Poisson(20)", dist.Poisson, 20.0, lambda: rng.poisson(20.0, n * horizon)),
        (
            "Binomial(50, 0.4)",
            lambda p: dist.Binomial(50, p),
            0.4,
            lambda: rng.binomial(50, 0.4, n * horizon),
        ),
        (
            "Gamma(2.5)",
            lambda a: dist.Gamma(a, scale=8.0),
            2.5,
            lambda: rng.gamma(2.5, 8.0, n * horizon),
        ),
        ("Beta(2, 5)", lambda a: dist.Beta(a, 5.0), 2.0, lambda: rng.beta(2.0, 5.0, n * horizon)),
    ]:
        times, _ = race(ours(workload(law, (), horizon), theta, n), draw, rounds=4)
        mine, theirs = np.array(times) / (n * horizon) * 1e9
        work = f"A step with a {name} input and its derivative: time over NumPy's draw"
        yield Figure(work, mine / theirs, high=2, detail=f"{mine:.0f} and {theirs:.0f} ns")


def following_laws() -> Iterator[Figure]:
    """A parameter follows the last draw, so it differs between replications."""
    n, horizon, rng = 2**13, 30, np.random.default_rng(0)
    sizes = rng.uniform(0.8, 1.2, n * horizon)
    for name, law, draw in [
        ("Poisson", lambda size: dist.Poisson(20 * size), lambda: rng.poisson(20 * sizes)),
        (
            "binomial",
            lambda size: dist.Binomial(50, 0.4 * size),
            lambda: rng.binomial(50, 0.4 * sizes),
        ),
        (
            "gamma",
            lambda size: dist.Gamma(2.5 * size, scale=8.0),
            lambda: rng.gamma(2.5 * sizes, 8.0),
        ),
        ("beta", lambda size: dist.Beta(2 * size, 5.0), lambda: rng.beta(2 * sizes, 5.0)),
    ]:
        model = jg.Chain(
            lambda theta, last, law=law: {"x": law(theta * (0.8 + 0.4 * last / (1 + last)))},
            lambda theta: 0.0,
            lambda theta, last, x: (1.0 * x["x"], x["x"]),
            horizon,
        )
        times, (est, _) = race(ours(model, 1.0, n), draw, rounds=4)
        mine, theirs = np.array(times) / (n * horizon) * 1e9
        work = f"A {name} input that follows the state, with its derivative: time over NumPy's draw"
        route = re.findall("LR|DPA|IPA", est.method)[0]
        yield Figure(
            work, mine / theirs, high=3, detail=f"{mine:.0f} and {theirs:.0f} ns, by {route}"
        )


def _epidemic(size: int) -> jg.Chain:
    def inputs(theta: Any, ill: Any) -> Any:
        catches = 1 - jnp.exp(-theta["contact"] * (ill.mean() + 0.01))
        return {"ill": dist.Bernoulli(jnp.where(ill, 1 - theta["recovery"], catches))}

    return jg.Chain(
        inputs,
        lambda theta: jnp.arange(size) < size // 10,
        lambda theta, ill, x: (x["ill"] == 1, ill.mean()),
        20,
    )


def agents() -> Iterator[Figure]:
    theta, crowd = {"contact": 0.6, "recovery": 0.3}, _epidemic(1000)
    sides = (
        ours(_epidemic(100), theta, 512),
        ours(crowd, theta, 512),
        ours(crowd, theta, 512, method=jg.LR()),
    )
    (few, many, scored), (_, auto, lr) = race(*sides, rounds=2)
    yield Figure("10 times the agents, each with its own coin: time", many / few, high=12)
    lead = variance(lr) * scored / (variance(auto) * many)
    yield Figure(
        "1,000 agents: efficiency of `Auto` over `LR`",
        lead,
        low=1,
        detail=f"{many / scored:.0f} times the time",
    )

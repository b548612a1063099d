"""Simulators as people write them: against their chains, differences, and REINFORCE by hand."""

import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

import jaxgrad as jg
from benchmarks import as_written
from benchmarks.harness import Figure, ours, race, variance

_N = 2**15


def simulators() -> Iterator[Figure]:
    gains, losses = {}, {}
    for fn, values in as_written.THETAS.items():
        name, theta, model = fn.__name__, np.array(values), jg.Keyed(fn)
        differences = jg.FDC(0.01 * np.abs(theta))
        times, results = race(
            ours(model, theta, _N, check=False),
            ours(as_written.TWINS[name], theta, _N, check=False),
            ours(model, theta, _N, check=False, method=differences),
            rounds=3,
        )
        own, twin, plain = (t * variance(est) for t, est in zip(times, results, strict=True))
        gains[name], losses[name] = plain / own, own / twin
        yield Figure(f"`{name}`: efficiency of `Auto` over `FDC`", gains[name])
        yield Figure(f"`{name}`: variance x time over its `Chain`'s", losses[name], high=1.5)
    count, worst = sum(gain >= 1 for gain in gains.values()), max(losses, key=losses.__getitem__)
    yield Figure("Of 11 plain simulators, those on which `Auto` is as efficient as `FDC`", count, 9)
    yield Figure(
        "11 plain simulators: median efficiency of `Auto` over `FDC`",
        statistics.median(gains.values()),
        3,
        detail=f"from {min(gains.values()):.2g} to {max(gains.values()):.3g}",
    )
    work = "11 plain simulators: most variance x time over the same model as a `Chain`"
    yield Figure(work, losses[worst], high=1.5, detail=worst)


def _network(weights: Any, pole: Any) -> Any:
    return jnp.tanh(pole @ weights["in"] + weights["bias"]) @ weights["out"]


def _reinforce(logits: Callable[[Any, Any], Any], theta: Any, key: Any, n: int = 512) -> Any:
    """The gradient from one batch, with the reward to go, less its mean at each step."""

    def loss(theta: Any) -> Any:
        def act(carry: Any, key: Any) -> Any:
            scores = jax.vmap(logits, (None, 0))(theta, carry[0])
            action = random.categorical(key, scores)
            chance = jnp.take_along_axis(jax.nn.log_softmax(scores), action[:, None], 1)[:, 0]
            carry, reward = jax.vmap(as_written.pushed)(*carry, action)
            return carry, (chance, reward)

        opening, rest = random.split(key)
        first = 0.1 * random.normal(opening, (n, 2)), jnp.ones(n, bool)
        chances, rewards = lax.scan(act, first, random.split(rest, 100))[1]
        to_go = lax.cumsum(1.0 * rewards, reverse=True)
        return (chances * (to_go - to_go.mean(1, keepdims=True))).sum(0).mean()

    return jax.grad(loss)(theta)


def policies() -> Iterator[Figure]:
    shapes = {"in": (2, 200), "bias": (200,), "out": (200, 2)}
    generator = np.random.default_rng(0)
    weights = {name: 0.2 * generator.normal(size=shape) for name, shape in shapes.items()}
    for title, logits, theta, batches in [
        ("`balance`", as_written.linear_policy, np.array([-3.0, -1.0]), 128),
        ("A policy of 1,000 weights", _network, weights, 32),
    ]:
        model = jg.Keyed(
            lambda theta, key, f=logits: as_written.episode(functools.partial(f, theta), key)
        )
        keys, one = (
            random.split(random.key(1), batches),
            functools.partial(_reinforce, logits, theta),
        )
        by_hand = jax.jit(lambda keys, one=one: lax.map(one, keys))
        times, (est, grads) = race(
            ours(model, theta, 512 * batches, check=False),
            functools.partial(by_hand, keys),
            rounds=2,
        )
        spread = sum(float(leaf.var(0, ddof=1).sum()) for leaf in jax.tree.leaves(grads)) / batches
        yield Figure(
            f"{title}: efficiency of `Auto` over REINFORCE by hand",
            spread * times[1] / (variance(est) * times[0]),
            1,
            detail=f"{times[0] / times[1]:.2g} times the time",
        )


def inventory(horizon: int) -> jg.Keyed:
    def fn(limits: Any, key: Any) -> Any:
        def day(stock: Any, key: Any) -> Any:
            return as_written.review(limits, stock, 200 * random.exponential(key))

        return lax.scan(day, limits[1], random.split(key, horizon))[1].mean()

    return jg.Keyed(fn)


def horizons() -> Iterator[Figure]:
    theta = np.array([200.0, 600.0])
    short, long = race(*(ours(inventory(h), theta, 1024) for h in (1000, 10_000)), rounds=3)[0]
    yield Figure(
        "A `Keyed` with its own `scan`: time for 10 times the horizon", long / short, high=11
    )

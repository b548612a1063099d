"""What a call costs besides its simulation: compiling, dispatch, the check, an optimiser's loop."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import optax

import jaxgrad as jg
from benchmarks.harness import Figure, inventory, ours, plain_queue, queue, race
from jaxgrad import models
from jaxgrad._estimation import estimate
from jaxgrad.engine.moments import Moments


def seconds_cold(call: Callable[[], Any]) -> float:
    """The lesser of two timings, each with nothing compiled. `call` must build its own model."""
    best = float("inf")
    for _ in range(2):
        jax.clear_caches()
        jax.random.key(0)
        began = time.perf_counter()
        jax.block_until_ready(call())
        best = min(best, time.perf_counter() - began)
    return best


def calls() -> Iterator[Figure]:
    key = jax.random.key(0)
    plain = seconds_cold(
        lambda: jax.jit(plain_queue(1024, 1000)).lower(0.5, key).compile() and None
    )
    first = seconds_cold(lambda: ours(queue(1000), 0.5, 1024)())
    detail = f"{first:.1f} and {plain:.1f} s"
    yield Figure(
        "First call with its check: time over plain JAX's compiling",
        first / plain,
        high=2,
        detail=detail,
    )

    model = queue(10)
    bare = jax.jit(lambda theta, key: jg.estimate(model, theta, key=key, n=100).grad)
    (whole, inner), _ = race(ours(model, 0.5, 100, check=False), lambda: bare(0.5, key), rounds=300)
    yield Figure("Warm call, n = 100: ms over the compiled function", (whole - inner) * 1e3, high=1)


def the_difference_check() -> Iterator[Figure]:
    """At a new theta in each call, for a theta that has passed may not be tried again."""
    added = {}
    for name, model, theta in [
        ("M/M/1", queue(100), 0.5),
        ("(s, S)", inventory(100), {"s": 200, "S": 600}),
        ("a European call", call := models.european(), call.theta),
    ]:
        (checked, bare), _ = race(
            *(_at_new_thetas(model, theta, 1000, check=check) for check in (True, False))
        )
        added[name] = 1e3 * (checked - bare)
    worst = max(added, key=added.__getitem__)
    yield Figure("Most ms that the checks add to a short run", added[worst], high=20, detail=worst)


def _at_new_thetas(model: Any, theta: Any, n: int, **options: Any) -> Callable[[], Any]:
    calls = itertools.count()

    def call() -> Any:
        factor = 1 + 1e-4 * next(calls)
        return ours(model, jax.tree.map(lambda x: x * factor, theta), n, **options)()

    return call


def the_check() -> Iterator[Figure]:
    """Timed directly, for the difference of two runs of a second is mostly noise."""
    spent: dict[str, list[float]] = {"warn_if_biased": [], "_unless_distrusted": []}

    def timed(name: str, check: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        result = check(*arguments)
        spent[name].append(time.perf_counter() - began)
        return result

    for name in spent:
        setattr(estimate, name, functools.partial(timed, name, getattr(estimate, name)))
    stock, policy = inventory(1000), {"s": 200, "S": 600}
    declared = stock.replace(jumps=lambda theta, level, x: {"demand": level - theta["s"]})
    for name, model, theta in [
        ("M/M/1", queue(1000), 0.5),
        ("(s, S)", stock, policy),
        ("(s, S), declared", declared, policy),
    ]:
        (pace,), _ = race(ours(model, theta, 4096, check=False), rounds=2)
        (whole,), _ = race(_at_new_thetas(model, theta, int(4096 * 1.2 / pace)))
        checks = sum(min(times[-5:]) for times in spent.values())
        share, detail = 100 * checks / (whole - checks), f"to {whole:.1f} s"
        yield Figure(f"{name}: % that the checks add to a long run", share, high=10, detail=detail)


def the_carriers() -> Iterator[Figure]:
    """Against the same kernel without them, which the compiler prunes when they are not read."""
    of = Moments.of

    def without(samples: Any, count: Any) -> Moments:
        moments = of(samples, count)
        return moments._replace(skew=0 * moments.squares, concentration=0 * moments.squares)

    for name, build, n in [
        ("M/M/1", lambda: queue(100), 2**17),
        ("European call", models.european, 2**22),
    ]:
        sides = [ours(model := build(), model.theta or 0.5, n, check=False) for _ in range(2)]
        with mock.patch.object(Moments, "of", without):
            sides[1]()
        (measured, bare), _ = race(*sides, rounds=40)
        yield Figure(
            f"{name}: % that counting the carriers adds", 100 * (measured / bare - 1), high=3
        )


def _python_loop(n: int, steps: int, optimizer: Any) -> Callable[[], Any]:
    samples = plain_queue(n, 10)

    @jax.jit
    def update(theta: Any, state: Any, key: Any) -> Any:
        key, own = jax.random.split(key)
        change, state = optimizer.update(samples(theta, own)[1].mean() - 1 / theta**2, state)
        return optax.apply_updates(theta, change).clip(0.01, 0.99), state, key

    def run() -> Any:
        carry = jax.numpy.float64(0.2), optimizer.init(jax.numpy.float64(0.2)), jax.random.key(0)
        for _ in range(steps):
            carry = update(*carry)
        return carry[0]

    return run


def optimiser() -> Iterator[Figure]:
    model, steps = queue(10), 10_000
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))
    options: Any = {
        "key": jax.random.key(0),
        "steps": steps,
        "optimizer": optimizer,
        "bounds": (0.01, 0.99),
    }
    options |= {"objective": lambda theta, mean: mean + 1 / theta, "progress": False}
    for n, target in [(1, 5), (1024, 1)]:
        mine = functools.partial(jg.minimize, model, 0.2, n=n, **options)
        times, (solution, theta) = race(mine, _python_loop(n, steps, optimizer), rounds=2)
        if abs(solution.theta - theta) > 0.02:
            raise SystemExit(f"The two optimisers disagree: {solution.theta} against {theta}.")
        detail = f"{times[0]:.2f} and {times[1]:.2f} s"
        yield Figure(
            f"`minimize`, 10,000 steps, n = {n:,}: speed over a Python loop",
            times[1] / times[0],
            target,
            detail=detail,
        )

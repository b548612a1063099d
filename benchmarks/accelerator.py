"""`make gpu`: exact values and the headline speeds on JAX's default device, in under 8 minutes.

It needs only what jaxgrad itself needs, and downloads nothing. It prints a report to pass on, and
fails if an answer is wrong. With `--cpu` it also runs where there is no accelerator.
"""

import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxgrad as jg
from benchmarks import first_calls, harness
from benchmarks.ordinary_models import CASES
from jaxgrad import models

KEY = jax.random.key(0)
SECONDS = 200  # after which each of the two parts starts nothing new


def _with_its_own_answer(build: Callable[[], Any]) -> tuple[Any, Any, Any]:
    model = build()
    return model, model.theta, jax.jacfwd(model.exact)(model.theta)


def _threshold_on_a_product() -> tuple[Any, Any, Any]:
    """TF32 would round the product by more than the noise moves it."""
    weights = np.random.default_rng(0).normal(size=(32, 32)).astype(np.float32)
    model = jg.Keyed(lambda t, key: (weights @ (1000 + jax.random.normal(key, (32,))))[0] > t)
    return model, 1000 * weights[0].sum(), -stats.norm.pdf(0) / np.linalg.norm(weights[0])


def _least_of_two() -> tuple[Any, Any, Any]:
    """The derivative of `min` fails if the compiler rounds its operand in two ways."""

    def fails(t: Any, key: Any) -> Any:
        z = jax.random.normal(key, (2,))
        return jnp.min(jnp.stack([2 - 0.6 * z[0] + 0.8 * z[1], 2 + 0.8 * z[0] + 0.6 * z[1]])) < t

    return jg.Keyed(fails), 0.0, 2 * stats.norm.pdf(2) * stats.norm.cdf(2)


def _births_and_deaths() -> tuple[Any, Any, Any]:
    model = models.reaction_network({"X": 10}, {"X -> 2 X": "birth", "X ->": "death"}, 5.0)
    slope = 50 * math.exp(-0.05)
    return model, {"birth": 0.1, "death": 0.11}, [slope, -slope]


EXACT: dict[str, Callable[[], tuple[Any, Any, Any]]] = {
    "a threshold on a matrix product": _threshold_on_a_product,
    "the least of two normals": _least_of_two,
    "births and deaths, as events": _births_and_deaths,
    **{
        name: functools.partial(_with_its_own_answer, getattr(models, name))
        for name in ("mm1", "digital", "race", "discrete_queue", "inventory_level", "european")
    },
}


def exact_values() -> Iterator[tuple[str, bool]]:
    for name, case in EXACT.items():
        model, theta, truth = case()
        est = jg.estimate(model, theta, key=KEY, n=2**16, progress=False)
        found, noise, truth = (
            np.hstack(jax.tree.leaves(x)) for x in (est.grad, est.grad_stderr, truth)
        )
        is_right = bool((abs(found - truth) <= 4.5 * noise + 2e-3 * abs(truth).max()).all())
        yield f"{name}: {found} +- {noise}, for {truth}", is_right


def speeds() -> Iterator[tuple[str, bool]]:
    began = time.perf_counter()
    jax.block_until_ready(first_calls.first_call("README"))
    yield f"the README's example, first call: {time.perf_counter() - began:.1f} s", True
    n, plain = 2**16, jax.jit(harness.plain_queue(2**16, 1000))
    sides = harness.ours(harness.queue(1000), 0.5, n), lambda: plain(0.5, KEY)
    (ours, theirs), _ = harness.race(*sides, rounds=2)
    yield (
        f"M/M/1: {1e6 * ours / n:.2g} ns a step, {theirs / ours:.3g} times plain JAX's speed",
        True,
    )
    queue = CASES["Weibull queue to time 20"]
    for name, model, theta in [
        ("the README's example", jg.Keyed(first_calls.cost), first_calls.POLICY),
        ("a Weibull queue, as events", queue.build(), queue.theta),
    ]:
        step = jax.tree.map(lambda x: 0.02 * x, theta)
        runs = (harness.ours(model, theta, n, method=m) for m in (jg.Auto(), jg.FDC(step)))
        times, results = harness.race(*runs, rounds=2)
        ours, theirs = (t * harness.variance(est) for t, est in zip(times, results, strict=True))
        yield f"{name}: {times[0]:.2g} s, {theirs / ours:.3g} times the efficiency of FDC", True


def main(arguments: list[str]) -> str | None:
    device = jax.devices()[0]
    if device.platform == "cpu" and "--cpu" not in arguments:
        return 'JAX sees no accelerator. Install jaxgrad with its "cuda" extra, or pass --cpu.'
    print(f"jaxgrad {jg.__version__}, JAX {jax.__version__}, {device.device_kind}")
    wrong = 0
    for part in (exact_values, speeds):
        deadline = time.perf_counter() + SECONDS
        for line, is_right in part():
            print(line if is_right else f"WRONG {line}", flush=True)
            wrong += not is_right
            if time.perf_counter() > deadline:
                print("The time for this part is up, so any rest of it is left out.")
                break
    return f"{wrong} answers were wrong." if wrong else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

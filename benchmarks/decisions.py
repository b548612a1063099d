"""Models that decide by a minimum or a maximum: the default, beside levels by hand and `FDC`."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from benchmarks.harness import Figure, ours, race, run_alone, variance
from jaxgrad import dist
from testbed import control


class Decision(NamedTuple):
    """A model, given its `jumps`; those jumps as derived by hand; a theta; and a sample size."""

    build: Callable[[Any], Any]
    by_hand: Callable[..., Any]
    theta: Any
    n: int


def _others(x: Any, fill: float) -> Any:
    """Make a matrix whose row i is x, with `fill` in the place of entry i."""
    return jnp.where(np.eye(len(x), dtype=bool), fill, x)


def largest_load(jumps: Any) -> jg.Model:
    return jg.Model(
        lambda theta: {"load": dist.LogNormal(0.0, 0.5).expand(10)},
        lambda theta, x: (theta["scale"] * x["load"]).max() > theta["level"],
        jumps=jumps,
    )


def series_system(jumps: Any) -> jg.Model:
    return jg.Model(
        lambda theta: {"life": dist.Weibull(concentration=2.0, scale=theta)},
        lambda theta, x: x["life"].min() > 0.4,
        jumps=jumps,
    )


def two_out_of_five(jumps: Any) -> jg.Model:
    return jg.Model(
        lambda theta: {"life": dist.Exponential(mean=theta)},
        lambda theta, x: jnp.sort(x["life"])[-2] > 1.0,
        jumps=jumps,
    )


def _starts(time: Any) -> Any:
    """Give the times at which the last three activities of a project of seven can start."""
    middle = jnp.maximum(time[0] + time[2], time[1] + time[3])
    return jnp.stack([middle, jnp.maximum(time[0], time[1]), time[1] + time[3]])


def project(jumps: Any) -> jg.Model:
    return jg.Model(
        lambda theta: {"time": dist.Exponential(mean=theta)},
        lambda theta, x: (_starts(x["time"]) + x["time"][4:]).max() > 5.0,
        jumps=jumps,
    )


def _moved(price: Any, x: Any) -> Any:
    return price - 0.005 + 0.06 * x["all"] + 0.08 * x["own"]


def worst_of_three(jumps: Any) -> jg.Chain:
    def step(theta: Any, state: Any, x: Any) -> Any:
        price, was_called = _moved(state[0], x), state[1]
        is_called = price.min() > theta["level"]
        return (price, was_called | is_called), is_called & ~was_called

    return jg.Chain(
        lambda theta, state: {"all": dist.Normal(), "own": dist.Normal().expand(3)},
        lambda theta: (theta["start"], False),
        step,
        horizon=8,
        reduce="sum",
        jumps=jumps,
    )


def _call_levels(theta: Any, state: Any, x: Any) -> Any:
    price = _moved(state[0], x)
    counts = _others(price, np.inf).min(1) > theta["level"]
    return {"own": jnp.where(counts, x["own"] + (theta["level"] - price) / 0.08, np.nan)}


def parallel_queues(jumps: Any) -> jg.Chain:
    """Each job forks to four servers, and is late if the slowest of them takes too long."""

    def step(theta: Any, work: Any, x: Any) -> Any:
        work = jnp.maximum(work - x["gap"], 0) + x["service"]
        return work, work.max() > 2.0

    return jg.Chain(
        lambda theta, work: {
            "gap": dist.Exponential(mean=1.0),
            "service": dist.Exponential(mean=theta),
        },
        lambda theta: jnp.zeros(4),
        step,
        horizon=50,
        jumps=jumps,
    )


def _late_levels(theta: Any, work: Any, x: Any) -> Any:
    wait = jnp.maximum(work - x["gap"], 0)
    counts = _others(wait + x["service"], 0).max(1) <= 2.0
    return {"service": jnp.where(counts, 2.0 - wait, np.nan)}


def stock_by_index(jumps: Any) -> jg.Chain:
    def step(theta: Any, stock: Any, x: Any) -> Any:
        stock = stock.at[0].add(-x["demand"])
        return jnp.stack([stock[0] + stock[1], x["demand"]]), stock[0] >= 0

    return jg.Chain(
        lambda theta, stock: {"demand": dist.Exponential(mean=1.0)},
        lambda theta: jnp.stack([theta, 0.0]),
        step,
        horizon=50,
        jumps=jumps,
    )


CASES = {
    "The largest of 10 loads": Decision(
        largest_load,
        lambda theta, x: {"load": theta["level"] / theta["scale"]},
        {"scale": np.linspace(0.8, 1.2, 10), "level": 2.5},
        2**18,
    ),
    "A series system of 6": Decision(
        series_system, lambda theta, x: {"life": 0.4}, np.linspace(1.0, 1.5, 6), 2**18
    ),
    "A 2-out-of-5 system": Decision(
        two_out_of_five, lambda theta, x: {"life": 1.0}, np.linspace(0.6, 1.4, 5), 2**18
    ),
    "A project's deadline": Decision(
        project,
        lambda theta, x: {"time": jnp.append(jnp.full(4, np.nan), 5.0 - _starts(x["time"]))},
        np.linspace(0.8, 1.2, 7),
        2**18,
    ),
    "A worst-of option": Decision(
        worst_of_three, _call_levels, {"start": np.full(3, 0.02), "level": 0.05}, 2**16
    ),
    "A fork-join queue": Decision(parallel_queues, _late_levels, np.linspace(0.3, 0.6, 4), 2**13),
    "A stock that is updated by index": Decision(
        stock_by_index, lambda theta, stock, x: {"demand": stock[0]}, 3.0, 2**15
    ),
}


def efficiency() -> Iterator[Figure]:
    over_hand, over_differences = {}, {}
    for name, (build, by_hand, theta, n) in CASES.items():
        step = jax.tree.map(lambda x: 0.02 * np.abs(x), theta)
        runs = (None, jg.Auto()), (by_hand, jg.DPA()), (None, jg.FDC(step))
        sides = (ours(build(jumps), theta, n, method=m, check=False) for jumps, m in runs)
        times, results = race(*sides, rounds=3)
        own, declared, plain = (t * variance(e) for t, e in zip(times, results, strict=True))
        over_hand[name], over_differences[name] = declared / own, plain / own
        detail = f"{times[0] / times[1]:.2g} times the time"
        yield Figure(
            f"{name}: efficiency over levels by hand", over_hand[name], 0.5, math.inf, detail
        )
        yield Figure(f"{name}: efficiency over `FDC`", over_differences[name], 3)
    for rival, gains, least in [("levels by hand", over_hand, 0.5), ("`FDC`", over_differences, 3)]:
        worst = min(gains, key=gains.__getitem__)
        detail = f"on {worst.lower()}; the best is {max(gains.values()):,.3g}"
        work = f"{len(gains)} decisions by min or max: least efficiency of `Auto` over {rival}"
        yield Figure(work, gains[worst], least, detail=detail)


def policies() -> Iterator[Figure]:
    for hidden in (8, 128):
        model, weights = control.criss_cross(0.9, 1.0, 500.0), control.first_weights(3, hidden, 3)
        sides = ours(model, weights, 1024, check=False), run_alone(model, weights, 1024)
        whole, alone = race(*sides, rounds=3)[0]
        work = f"A scheduler of {7 * hidden + 3} weights: time with the gradient over the run alone"
        yield Figure(work, whole / alone, high=15)

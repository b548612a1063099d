"""Jumps that are found, against the same levels declared by hand."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxgrad as jg
from benchmarks.harness import Figure, inventory, ours, race, variance
from jaxgrad import models
from jaxgrad.models._graph import Graph
from jaxgrad.models._network import _BRIDGE

POLICY = {"s": 200.0, "S": 600.0}


def _on_the_first_arcs(theta: Any, x: Any) -> Any:
    graph = Graph(_BRIDGE)
    allowed = theta["deadline"] - graph.after(x["duration"])
    return {"duration": jnp.where(graph.first, allowed, jnp.nan)}


def cases(horizon: int = 1000) -> dict[str, tuple[Any, Any, int]]:
    """Each model, its levels by hand, and an n."""
    return {
        "(s, S)": (
            inventory(horizon).replace(theta=POLICY),
            lambda theta, level, x: {"demand": level - theta["s"]},
            8192,
        ),
        "The queue's tail": (
            models.mm1_tail(horizon=horizon),
            lambda theta, last, x: {"service": 2 - jnp.maximum(last - x["gap"], 0)},
            8192,
        ),
        "The barrier option": (
            models.barrier(),
            lambda theta, state, x: {"return": jnp.log(130 / state[0])},
            2**18,
        ),
        "The deadline risk": (models.deadline_risk(), _on_the_first_arcs, 2**18),
    }


def _first_call(model: Any, n: int, check: bool) -> float:
    jax.clear_caches()
    began = time.perf_counter()
    ours(model.replace(), model.theta, n, check=check)()
    return time.perf_counter() - began


def against_declared() -> Iterator[Figure]:
    """The declared side runs with no check, which it would otherwise pay for."""
    for name, (model, levels, n) in cases().items():
        declared = model.replace(jumps=levels)
        times, results = race(
            ours(model, model.theta, n), ours(declared, model.theta, n, check=False)
        )
        found, by_hand = (
            variance(est) * seconds for est, seconds in zip(results, times, strict=True)
        )
        detail = f"{times[0] / times[1]:.2f} times the time"
        yield Figure(
            f"{name}: variance x time, found over declared",
            found / by_hand,
            high=1.25,
            detail=detail,
        )
        found, by_hand = _first_call(model, n, True), _first_call(declared, n, False)
        detail = f"{found:.1f} and {by_hand:.1f} s"
        yield Figure(
            f"{name}: first call, found over declared", found / by_hand, high=1.5, detail=detail
        )


def _queue_tail(theta: Any, u: Any) -> Any:
    def serve(time: Any, u: Any) -> Any:
        time = jnp.maximum(time + jnp.log(u[0]), 0) - theta * jnp.log(u[1])
        return time, time > 2

    return jax.lax.scan(serve, 0.0, u)[1].mean()


def horizons() -> Iterator[Figure]:
    for name, build, theta in [
        ("(s, S)", inventory, POLICY),
        ("A `Simulator` with its own `scan`", lambda t: jg.Simulator(_queue_tail, (t, 2)), 0.5),
    ]:
        (short, long), _ = race(*(ours(build(t), theta, 2048) for t in (200, 2000)), rounds=3)
        yield Figure(f"{name}, jumps found: time for 10 times the horizon", long / short, high=11)

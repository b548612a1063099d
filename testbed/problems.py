"""Eleven problems of SimOpt 1.2.4 (Eckman, Henderson, Shashaani and others), at its defaults."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from optax import projections

import jaxgrad as jg
from jaxgrad import Clock, dist


class Problem(NamedTuple):
    """A model, and what `minimize` is told about it."""

    model: Any
    start: list[float]
    budget: int
    options: dict[str, Any]


def newsvendor() -> Problem:
    def profit(x: Any, u: Any) -> Any:
        demand = jnp.sqrt(u ** (-1 / 20) - 1)  # Burr XII
        return 9 * jnp.minimum(demand, x[0]) + jnp.maximum(x[0] - demand, 0) - 5 * x[0]

    return Problem(jg.Simulator(profit, ()), [0], 1000, {"maximize": True, "bounds": (0, None)})


def queue() -> Problem:
    def inputs(x: Any, stay: Any) -> Any:
        rate = jnp.maximum(x[0], 0.001)
        return {"gap": dist.Exponential(rate=1.5), "service": dist.Exponential(rate=rate)}

    def serve(x: Any, stay: Any, drawn: Any) -> Any:
        stay = jnp.maximum(stay - drawn["gap"], 0) + drawn["service"]
        return stay, stay + 0.1 * x[0] ** 2

    model = jg.Chain(inputs, lambda x: 0.0, serve, 200, warmup=50)
    return Problem(model, [5], 1000, {"bounds": (0, None)})


def activities() -> Problem:
    arcs = ["12", "13", "23", "24", "26", "36", "45", "47", "56", "58", "69", "78", "89"]

    def cost(x: Any, drawn: Any) -> Any:
        reached = dict.fromkeys("123456789", 0.0)
        for (tail, head), duration in zip(arcs, drawn["duration"], strict=True):
            reached[head] = jnp.maximum(reached[head], reached[tail] + duration)
        return reached["9"] + (1 / x).sum()

    model = jg.Model(lambda x: {"duration": dist.Exponential(mean=x)}, cost)
    return Problem(model, [8] * 13, 10_000, {"bounds": (0.01, None)})


def inventory() -> Problem:
    days_ahead = np.arange(28)  # a longer lead time has a probability of 1e-10

    def day(x: Any, state: Any, drawn: Any) -> Any:
        (stock, coming), demand = state, drawn["demand"]
        stock -= demand
        position = stock + coming.sum()
        orders = position < x[0]
        quantity = jnp.where(orders, x.sum() - position, 0)
        coming += quantity * (days_ahead == drawn["lead"])
        cost = 36 * orders + 2 * quantity + jnp.maximum(stock, 0) + 4 * jnp.clip(-stock, 0, demand)
        return (stock + coming[0], jnp.append(coming[1:], 0)), cost

    inputs = {"demand": dist.Exponential(mean=100.0), "lead": dist.Poisson(6.0)}
    model = jg.Chain(
        lambda x, state: inputs, lambda x: (x[0], jnp.zeros(len(days_ahead))), day, 100, warmup=20
    )
    return Problem(model, [600, 600], 1000, {"bounds": (0, None)})


def mine() -> Problem:
    def day(x: Any, state: Any, drawn: Any) -> Any:
        price, stock, worked = state
        pull = jnp.sign(100 - price) * jnp.abs(100 - price) ** 0.25
        price = jnp.clip(price + pull + drawn["shock"], 0, 200)
        works = (stock < 7000) & (price >= jnp.where(worked, x[1], x[0]))
        stock += 100 * works
        sold = jnp.where(price >= x[2], stock, 0)
        return (price, stock - sold, works), price * sold - 10_000 * works - (stock - sold)

    model = jg.Chain(
        lambda x, state: {"shock": dist.Normal(0, 7.5)},
        lambda x: (100.0, 0, False),
        day,
        364,
        reduce="sum",
    )
    return Problem(model, [80, 40, 100], 1000, {"maximize": True, "bounds": (0, None)})


def facilities() -> Problem:
    covariance = np.array([[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])

    def attempt(x: Any, _: Any, drawn: Any) -> Any:
        demand = 100 + np.linalg.cholesky(covariance) @ drawn["z"]
        stands = (demand >= 0).all()
        return stands, stands & (demand <= x).all()

    def affordable(x: Any) -> Any:
        x = jnp.maximum(x, 0)
        return jnp.where(x.sum() > 500, projections.projection_simplex(x, 500), x)

    model = jg.Chain(
        lambda x, _: {"z": dist.Normal().expand(3)},
        lambda x: False,
        attempt,
        horizon=6,
        reduce="sum",
        stop=lambda x, stands: stands,
    )
    return Problem(model, [100] * 3, 10_000, {"maximize": True, "projection": affordable})


def networks() -> Problem:
    sizes = np.arange(1, 11)

    def inputs(x: Any, work: Any) -> Any:
        return {
            "gap": dist.Exponential(mean=1.0),
            "network": dist.Categorical(x / x.sum()),
            "offset": dist.Triangular(low=-0.5, mode=0.0, high=0.5),
        }

    def send(x: Any, work: Any, drawn: Any) -> Any:
        chosen = sizes == 1 + drawn["network"]
        work = jnp.maximum(work - drawn["gap"], 0) + chosen * (sizes + drawn["offset"])
        return work, (chosen * (0.1 / sizes + 0.005 * work)).sum()

    model = jg.Chain(inputs, lambda x: jnp.zeros(10), send, 1000, reduce="sum")
    return Problem(
        model, [0.1] * 10, 1000, {"projection": projections.projection_simplex, "bounds": (0, 1)}
    )


def ambulances() -> Problem:
    fleet, places = np.arange(5), np.arange(32)

    def clocks(x: Any, s: Any) -> Any:
        return {"call": Clock(rate=0.1), "back": Clock(s["away"], active=s["busy"])}

    def fire(x: Any, s: Any, event: Any) -> Any:
        """A call joins the queue, and the first in the queue is given the nearest that is free."""
        since = jnp.where(event["call"] & (places == s["queue"]), event.time, s["since"])
        queue, busy = s["queue"] + event["call"], s["busy"] & ~event["back"]
        bases = jnp.append(jnp.array([15, 15, 5, 15, 5, 5]), x).reshape(5, 2)
        distances = jnp.abs(bases - 20 * jnp.sqrt(event["place"])).sum(1)
        sent = (queue > 0) & ~busy & (fleet == jnp.where(busy, 99, distances).argmin())
        goes = sent.any()
        return {
            "queue": queue - goes,
            "since": jnp.where(goes, jnp.append(since[1:], 0), since),
            "busy": busy | sent,
            "away": jnp.where(sent, 2 * distances + event["scene"], s["away"]),
            "total": s["total"] + goes * (event.time - since[0]) + (sent * distances).sum(),
            "count": s["count"] + goes,
        }, None

    first = {"since": np.zeros(len(places)), "busy": np.zeros(5, bool), "away": np.zeros(5)}
    model = jg.Events(
        clocks,
        lambda x: first | {"queue": 0, "total": 0.0, "count": 0},
        fire,
        until=1440.0,
        inputs=lambda x, s: {
            "place": dist.Uniform().expand(2),
            "scene": dist.Exponential(mean=10.0),
        },
        final=lambda x, s: s["total"] / s["count"],
    )
    return Problem(model, [6] * 4, 1000, {"bounds": (0, 20)})


def assortment() -> Problem:
    products = np.arange(10)

    def customer(x: Any, stock: Any, drawn: Any) -> Any:
        best = jnp.where(stock > 0, 6 + products + drawn["taste"], -np.inf).argmax()
        taken = (stock > 0) & (products == best)
        return stock - taken, 9 * taken.sum() - 5 * x.sum() / 30

    taste = dist.Gumbel(-np.euler_gamma, 1.0).expand(10)
    model = jg.Chain(lambda x, stock: {"taste": taste}, lambda x: x, customer, 30, reduce="sum")
    return Problem(model, [3] * 10, 1000, {"maximize": True, "bounds": (0, None)})


def contamination() -> Problem:
    def beta(u: Any, b: float) -> Any:
        return 1 - (1 - u) ** (1 / b)  # Beta(1, b)

    def are_clean(x: Any, u: Any) -> Any:
        levels = [beta(u[0, 0], 30)]
        for effort, (spread, cure) in zip(x[1:], u[1:], strict=True):
            grown = beta(spread, 5.67) * (1 - effort) * (1 - levels[-1])
            levels.append(grown + (1 - beta(cure, 0.429) * effort) * levels[-1])
        return jnp.stack(levels) <= 0.1

    goal = {"objective": lambda x, clean: x.sum(), "constraint": lambda x, clean: 0.8 - clean}
    return Problem(jg.Simulator(are_clean, (5, 2)), [1] * 5, 10_000, goal | {"bounds": (0, 1)})


def bowl() -> Problem:
    model = jg.Model(lambda x: {"noise": dist.Normal()}, lambda x, drawn: x @ x + drawn["noise"])
    return Problem(model, [2, 2], 1000, {})


PROBLEMS = {
    "CNTNEWS-1": newsvendor,
    "MM1-1": queue,
    "SAN-1": activities,
    "SSCONT-1": inventory,
    "IRONORECONT-1": mine,
    "FACSIZE-2": facilities,
    "NETWORK-1": networks,
    "AMBULANCE-1": ambulances,
    "DYNAMNEWS-1": assortment,
    "CONTAM-2": contamination,
    "EXAMPLE-1": bowl,
}

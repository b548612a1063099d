"""Trains neural policies with `minimize`'s defaults, and sets them beside the best known costs.

`python -m testbed.control [WORDS ...]` prints the rows whose names hold any of the words. With
none, it rewrites the table in docs/test-bed.md.
"""

import itertools
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from jaxgrad import dist, models

PAGE = Path(__file__).parent.parent / "docs" / "test-bed.md"

# The optima are from Dai and Gluzman, by arrival rate and the rate of the second server.
CRISS_CROSS = {
    (0.3, 1.5): 0.671, (0.3, 1.0): 0.843, (0.6, 1.5): 2.084, (0.6, 1.0): 2.829,
    (0.9, 1.5): 9.970, (0.9, 1.0): 15.228,
}  # fmt: skip
# The best costs that Che, Dong and Namkoong report, by the number of servers. Their longest line
# may differ from this one, so there the figure is their share of the cost of the c-mu rule.
RE_ENTRANT, SHARE_OF_C_MU, MEAN_SERVICES = {2: 13.6, 3: 22.0, 10: None}, 0.887, [8, 2, 4, 6, 7, 1]
# The optima of Zipkin's instances by value iteration, by penalty and for lead times of 1 to 4.
LOST_SALES = {
    4: (4.0407, 4.3953, 4.5987, 4.7285),
    9: (5.4382, 6.0936, 6.5314, 6.8359),
    19: (6.6757, 7.6644, 8.3625, 8.8872),
    39: (7.8359, 9.1064, 10.0385, 10.7944),
}


class Instance(NamedTuple):
    """What `minimize` is given, and how its answer is judged."""

    name: str
    training: Any
    start: Any
    budget: int
    judging: Any
    runs: int
    best_known: Any  # This is a cost, or the same network under the c-mu rule.
    allowed: float  # The final cost may exceed the best known by this share.


def first_weights(*sizes: int) -> list[tuple[np.ndarray, np.ndarray]]:
    generator = np.random.default_rng(0)
    return [
        (generator.normal(size=(a, b)) / a**0.5, generator.normal(size=b) / 2)
        for a, b in itertools.pairwise(sizes)
    ]


def perceptron(layers: Any, x: Any) -> Any:
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def scheduler(layers: Any, queues: Any) -> Any:
    return perceptron(layers, jnp.log1p(queues))


def criss_cross(arrival: float, second: float, until: float, warmup: float = 0.0) -> jg.Events:
    return models.multiclass_network(
        scheduler,
        arrivals=[arrival, 0.0, arrival],
        rates=[2.0, second, 2.0],
        servers=[0, 1, 0],
        routes={0: 1},
        holding=1.0,
        until=until,
        warmup=warmup,
    )


def re_entrant(servers: int, until: float, policy: Any = scheduler) -> jg.Events:
    count = 3 * servers
    return models.multiclass_network(
        policy,
        arrivals=9 / 140 * np.isin(np.arange(count), (0, 2)),
        rates=1 / np.resize(MEAN_SERVICES, count),
        servers=np.arange(count) // 3,
        routes={k: k + 3 for k in range(count - 3)} | {count - 3: 1},
        holding=1.0,
        until=until,
    )


def c_mu(theta: Any, queues: Any) -> Any:
    """Serve the class whose service is shortest."""
    return -100.0 * np.resize(MEAN_SERVICES, len(queues))


def lost_sales(penalty: float, lead: int, horizon: int, is_whole: bool) -> jg.Chain:
    """The state is the stock on hand, and then the orders that are on their way."""

    def day(layers: Any, state: Any, x: Any) -> Any:
        order = jax.nn.softplus(5 + 3 * perceptron(layers, (state - 5) / 3)[0])
        coming = jnp.append(state[1:], jnp.round(order) if is_whole else order)
        left = state[0] - x["demand"]
        cost = jnp.maximum(left, 0) + penalty * jnp.maximum(-left, 0)
        return coming.at[0].add(jnp.maximum(left, 0)), cost

    return jg.Chain(
        lambda layers, state: {"demand": dist.Poisson(5.0)},
        lambda layers: jnp.full(lead, 5.0),
        day,
        horizon,
        warmup=20,
    )


def instances() -> Iterator[Instance]:
    for rates, optimum in CRISS_CROSS.items():
        models_ = criss_cross(*rates, 3000.0), criss_cross(*rates, 2e5, 2e3)
        name = f"Criss-cross, arrivals at {rates[0]} and service at {rates[1]}"
        yield Instance(
            name, models_[0], first_weights(3, 8, 3), 4000, models_[1], 1024, optimum, 0.01
        )
    for servers, best in RE_ENTRANT.items():
        count, whole = 3 * servers, 2e5 / (9 / 140 * (2 + 3 * servers))  # It has 200,000 events.
        start, name = first_weights(count, 16, count), f"Re-entrant line of {count} classes"
        training, judging = re_entrant(servers, 2000.0), re_entrant(servers, whole)
        budget = 1_600_000 // (2 + 3 * servers)  # Every line trains on as many events.
        best_known = best or re_entrant(servers, whole, c_mu)
        yield Instance(name, training, start, budget, judging, 512, best_known, 0)
    for penalty, optima in LOST_SALES.items():
        for lead, optimum in enumerate(optima, 1):
            models_ = lost_sales(penalty, lead, 40, False), lost_sales(penalty, lead, 2000, True)
            name, start = (
                f"Lost sales, penalty {penalty} and lead time {lead}",
                first_weights(lead, 16, 16, 1),
            )
            yield Instance(name, models_[0], start, 2_000_000, models_[1], 2**14, optimum, 0.0025)


def judged(model: Any, theta: Any, runs: int, groups: int = 16) -> tuple[float, float]:
    """Give the mean cost of a policy on fresh runs, and its standard error."""
    mean = jg.expectation(model, runs // groups)
    costs = np.array([mean(theta, key) for key in jax.random.split(jax.random.key(1), groups)])
    return costs.mean(), costs.std(ddof=1) / groups**0.5


def row(instance: Instance) -> str:
    began, options = time.perf_counter(), {"key": jax.random.key(0), "progress": False}
    found = jg.minimize(instance.training, instance.start, budget=instance.budget, **options)
    seconds, best = time.perf_counter() - began, instance.best_known
    cost, stderr = judged(instance.judging, found.theta, instance.runs)
    best = best if isinstance(best, float) else SHARE_OF_C_MU * judged(best, 0.0, instance.runs)[0]
    excess = f"{cost / best - 1:+.2%}" + " **missed**" * bool(cost > best * (1 + instance.allowed))
    return (
        f"| {instance.name} | {cost:.5g} +- {stderr:.1g} | {best:.5g} | {excess} | {seconds:.0f} |"
    )


def main(words: list[str]) -> None:
    lines = ["| Instance | jaxgrad | Best known | Excess | Seconds |", "|---" * 5 + "|"]
    for instance in instances():
        if not words or any(word in instance.name for word in words):
            lines.append(row(instance))
            print(lines[-1], flush=True)
            jax.clear_caches()
    if not words:
        table = "\n".join(lines) + "\n"
        PAGE.write_text(
            re.sub(r"(?m)^\| Instance .*\n(\|.*\n)*", lambda _: table, PAGE.read_text())
        )


if __name__ == "__main__":
    main(sys.argv[1:])

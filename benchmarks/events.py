"""Event models, against SimPy, rebop and a Numba loop, and their methods against each other."""

import random
from collections.abc import Iterator
from typing import Any

import jax
import numba
import numpy as np
import rebop
import simpy
from jax.flatten_util import ravel_pytree

import jaxgrad as jg
from benchmarks.harness import Figure, ours, race, run_alone
from jaxgrad import Clock, dist, models

RATES = {"lam": 1.2, "mu": 1.0}
GENE = {"k_m": 0.6, "k_p": 1.7329, "g_m": 0.3466, "g_p": 0.0023}
EVENTS_PER_TIME = 2.066  # of the queue, in the long run


def finite_queue(until: float, **options: Any) -> jg.Events:
    def clocks(theta: Any, n: Any) -> Any:
        return {
            "arrival": Clock(rate=theta["lam"]),
            "service": Clock(rate=theta["mu"], active=n > 0),
        }

    def fire(theta: Any, n: Any, event: Any) -> Any:
        lost = event["arrival"] & (n == 4)
        return n + event["arrival"] - lost - event["service"], {"lost": lost}

    present = {"cost_rate": lambda theta, n: {"present": n}}
    return jg.Events(clocks, lambda theta: 0, fire, until=until, **present | options)


@numba.njit(fastmath=True)
def _numba_queue(rng: Any, runs: int, until: float, lam: float, mu: float) -> Any:
    lost, area = 0, 0.0
    for _ in range(runs):
        time, n = 0.0, 0
        while time < until:
            total = lam + mu * (n > 0)
            then = time + rng.standard_exponential() / total
            area += n * (min(then, until) - time)
            arrives, time = rng.random() * total < lam, then
            lost += arrives & (n == 4) & (time < until)
            n += (arrives & (n < 4)) - (not arrives)
    return lost / runs, area / runs


def _simpy_queue(runs: int, until: float, lam: float, mu: float) -> tuple[float, float]:
    rng, totals = random.Random(0), [0.0, 0.0]

    def customer(env: Any, server: Any) -> Any:
        totals[1] += until - env.now
        with server.request() as turn:
            yield turn
            yield env.timeout(rng.expovariate(mu))
        totals[1] -= until - env.now

    def arrivals(env: Any, server: Any) -> Any:
        while True:
            yield env.timeout(rng.expovariate(lam))
            if server.count + len(server.queue) < 4:
                env.process(customer(env, server))
            else:
                totals[0] += 1

    for _ in range(runs):
        env = simpy.Environment()
        env.process(arrivals(env, simpy.Resource(env)))
        env.run(until)
    return totals[0] / runs, totals[1] / runs


def _require_close(ours: Any, theirs: Any, share: float) -> None:
    if not np.allclose(jax.tree.leaves(ours), theirs, rtol=share):
        raise SystemExit(f"The two sides disagree: {ours} against {theirs}.")


def _efficiency(
    work: str, model: jg.Events, theta: Any, n: int, other: Any, least: float
) -> Figure:
    """By the time that each takes to a given relative error in every entry of the gradient."""
    times, results = race(ours(model, theta, n), ours(model, theta, n, method=other), rounds=2)
    size = np.abs(ravel_pytree(results[0].grad)[0])
    auto, rival = (
        (ravel_pytree(est.grad_stderr)[0] / size) ** 2 * seconds
        for est, seconds in zip(results, times, strict=True)
    )
    leads = np.quantile(rival / auto, [0, 0.5, 1])
    detail = "entry by entry, least, median and most: " + ", ".join(f"{x:.3g}" for x in leads)
    return Figure(work, float(rival.max() / auto.max()), low=least, detail=detail)


def queue() -> Iterator[Figure]:
    until, counts, rng = 200.0, (2**15, 2**13, 2**15, 100), np.random.Generator(np.random.SFC64(0))
    model = finite_queue(until)
    times, results = race(
        run_alone(model, RATES, counts[0]),
        ours(model, RATES, counts[1]),
        lambda: _numba_queue(rng, counts[2], until, *RATES.values()),
        lambda: _simpy_queue(counts[3], until, *RATES.values()),
        rounds=4,
    )
    _require_close(results[0], results[2], 0.005)
    _require_close(results[0], results[3], 0.1)
    alone, whole, by_hand, peer = np.array(times) / counts / (until * EVENTS_PER_TIME) * 1e9
    for work, mine, theirs, least in [
        ("the run alone: speed over Numba", alone, by_hand, 1.5),
        ("the run alone: speed over SimPy", alone, peer, 500),
        ("with its gradient: speed over SimPy's plain run", whole, peer, 100),
    ]:
        detail = f"{mine:,.0f} and {theirs:,.0f} ns an event"
        yield Figure(f"M/M/1/4, {work}", theirs / mine, low=least, detail=detail)

    work = "M/M/1/4 over a time of 1,000: efficiency of `Auto` over `LR`"
    yield _efficiency(work, finite_queue(1000.0), RATES, 2048, jg.LR(), 5)
    products = [
        float(ours(finite_queue(t, reduce="mean"), RATES, 2048)().grad_stderr["present"]["lam"])
        ** 2
        * 2048
        * t
        for t in (100.0, 1000.0, 3000.0)
    ]
    work = "M/M/1/4: time x variance of the mean from 100 to 3,000, most over least"
    yield Figure(
        work,
        max(products) / min(products),
        high=1.5,
        detail=", ".join(f"{p:.3g}" for p in products),
    )


def network() -> Iterator[Figure]:
    def parts(theta: Any) -> Any:
        return {"job": models.Source(dist.Exponential(rate=1.0), "0")} | {
            str(i): models.Station(
                dist.Exponential(mean=theta["mean"][i]),
                {str((i + 1) % 10): theta["onward"][i]},
                capacity=5,
            )
            for i in range(10)
        }

    theta = {"mean": np.full(10, 0.6), "onward": np.array([0.9] * 9 + [0.2])}
    each = models.queueing_network(parts, 50.0, report=["present"])
    model = each.replace(cost_rate=lambda *both: sum(jax.tree.leaves(each.cost_rate(*both))))
    step = jax.tree.map(lambda x: 0.02 * x, theta)
    work = "10 stations, 20 parameters: efficiency of `Auto` over `FDC` with a step of 2%"
    yield _efficiency(work, model, theta, 1024, jg.FDC(step), 3)


def gene() -> Iterator[Figure]:
    equations = dict(zip(["-> M", "M -> M + P", "M ->", "P ->"], GENE, strict=True))
    model = models.reaction_network({"M": 0, "P": 0}, equations, 20.0, output=lambda n: n["P"])
    peer, until, n = rebop.Gillespie(), 5000.0, 1024
    for rate, taken, made in zip(
        GENE.values(), ["", "M", "M", "P"], ["M", "MP", "", ""], strict=True
    ):
        peer.add_reaction(rate, list(taken), list(made))
    # A call of rebop costs as much as thousands of events, so the runs that are timed are long.
    times, results = race(
        run_alone(model.replace(until=until), GENE, n),
        lambda: np.mean(
            [peer.run({"M": 0, "P": 0}, until, 1, rng=s)["P"].values[-1] for s in range(64)]
        ),
        rounds=2,
    )
    _require_close(results[0], results[1], 0.05)
    mine, theirs = np.array(times) / (n, 64) / (7.2 * until) * 1e9
    detail = f"{mine:.0f} and {theirs:.0f} ns an event"
    yield Figure(
        "Gene expression, the run alone: speed over rebop", theirs / mine, low=2, detail=detail
    )
    yield _efficiency(
        "Gene expression: efficiency of `Auto` over `LR`", model, GENE, 2**14, jg.LR(), 10
    )

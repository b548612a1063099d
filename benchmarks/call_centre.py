"""A day of a call centre with 50 agents: against Ciw, and its gradient against differences."""

from collections.abc import Callable, Iterator
from typing import Any

import ciw
import jax
import numpy as np

import jaxgrad as jg
from benchmarks.harness import Figure, ours, race, run_alone, variance
from jaxgrad import dist, models

# In minutes. The calls rise from 1.5 a minute at night to 10, where the 50 agents are just enough.
CALLS = 1.5 + 8.5 * np.sin(np.pi * np.clip(np.arange(24) - 5.5, 0, 17) / 17) ** 2
AGENTS, TALK, PATIENCE, WITHIN, DAY = 50, 5.0, 4.0, 1 / 3, 1440.0
SPREAD = 0.7  # of the log of a lognormal talk time
LOG_TALK = float(np.log(TALK)) - SPREAD**2 / 2


def day(talk: Callable[[], dist.Distribution]) -> jg.Events:
    def parts(calls: Any) -> Any:
        patience = dist.Exponential(mean=PATIENCE)
        return {
            "call": models.Source(jg.Rate.table(calls, every=60.0), "agents"),
            "agents": models.Station(talk(), servers=AGENTS, patience=patience, within=WITHIN),
        }

    return models.queueing_network(parts, DAY, report=["late", "reneged"], reduce="sum")


def _ciw_days(talk: Any, count: int) -> np.ndarray:
    """The late and the lost calls of each."""
    rows = []
    for seed in range(count):
        ciw.seed(seed)
        hours = [60.0 * (hour + 1) for hour in range(24)]
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.PoissonIntervals(list(CALLS), hours, DAY)],
            service_distributions=[talk],
            number_of_servers=[AGENTS],
            reneging_time_distributions=[ciw.dists.Exponential(1 / PATIENCE)],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(DAY)
        records = simulation.get_all_records()
        late = sum(record.waiting_time > WITHIN for record in records)
        rows.append((late, sum(record.record_type == "renege" for record in records)))
    return np.array(rows)


def days() -> Iterator[Figure]:
    for name, talk, theirs, n in [
        ("exponential", lambda: dist.Exponential(mean=TALK), ciw.dists.Exponential(1 / TALK), 1024),
        (
            "lognormal",
            lambda: dist.LogNormal(LOG_TALK, SPREAD),
            ciw.dists.Lognormal(LOG_TALK, SPREAD),
            256,
        ),
    ]:
        model, work = day(talk), f"A call centre's day, {name} talk"
        times, (mean, peer) = race(
            run_alone(model, CALLS, n), lambda theirs=theirs: _ciw_days(theirs, 8), rounds=2
        )
        if (np.abs(jax.tree.leaves(mean) - peer.mean(0)) > 5 * peer.std(0, ddof=1) / 8**0.5).any():
            raise SystemExit(f"The two sides disagree: {mean} against {peer}.")
        mine, ciws = 1e3 * times[0] / n, 1e3 * times[1] / len(peer)
        detail = f"{mine:.1f} and {ciws:.0f} ms a day"
        yield Figure(
            f"{work}: speed over Ciw",
            ciws / mine,
            low=150 if name == "lognormal" else 100,
            detail=detail,
        )


def gradient() -> Iterator[Figure]:
    model = day(lambda: dist.Exponential(mean=TALK))
    sides = ours(model, CALLS, 2048), ours(model, CALLS, 128, method=jg.FDC(0.02 * CALLS))
    times, (auto, differences) = race(*sides, rounds=1)
    lead = variance(differences) * times[1] / (variance(auto) * times[0])
    work = "A call centre's day, 24 hourly rates: efficiency of `Auto` over `FDC`"
    yield Figure(work, lead, low=3, detail=f"by {'LR' if 'LR' in auto.method else 'pairs'}")

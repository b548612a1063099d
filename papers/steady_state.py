"""L'Ecuyer, on the convergence rates of steady-state derivative estimators.

The figure in each cell is the mean square error of n runs of t customers, against the long-run
derivative.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax

import jaxgrad as jg
from jaxgrad import models
from papers.cells import Cell, load, measure

TITLE = "L'Ecuyer, steady state, Table"

_THETA = {"1": 0.25, "2": 0.5, "3": 0.25}


@functools.cache
def _queue(tail: bool, horizon: int) -> jg.Chain:
    return models.mm1_tail(limit=1.0, horizon=horizon) if tail else models.mm1(horizon=horizon)


def _method(name: str, step: float, mean: float) -> Any:
    if name.startswith("FD"):
        return jg.FDC(step) if name == "FDCc" else jg.FD(step)
    if name == "IPA":
        return jg.IPA()
    return jg.LR(baseline=mean if name.startswith("C") else 0.0, causal=name.endswith("D"))


def _row(figures: dict[str, Any]) -> str:
    gamma = f", gamma = {figures['gamma']:.2g}" if figures["gamma"] else ""
    return f"{figures['estimator']}, p = {figures['p']:.2g}{gamma}"


def theoretical_rates() -> dict[tuple[str, str], float]:
    """For each table and row, the slowest of the horizon's bias, the step's bias and the noise."""
    rates = {}
    for table, rows in load("lecuyer_steady_state").items():
        for figures in rows:
            p, name = figures["p"], figures["estimator"]
            shrink = (figures["gamma"] or math.inf) / (p + 1)
            noise = {
                "FDc": 0.5 - shrink,
                "FDCc": (1 - shrink) / 2 if table == "3" else 0.5,
                "IPA": 0.5,
            }.get(name, (1 if name.startswith("C") else 1 - p) / (2 * (p + 1)))
            rates[f"{TITLE} {table}", _row(figures)] = -min(p / (p + 1), 2 * shrink, noise)
    return rates


def cells(quick: bool) -> Iterator[Cell]:
    for table, rows in load("lecuyer_steady_state").items():
        tail, theta = table == "3", _THETA[table]
        long_run = (
            functools.partial(models.mm1_tail_steady_state, limit=1.0)
            if tail
            else models.mm1_steady_state
        )
        mean, truth = map(float, jax.value_and_grad(long_run)(theta))
        for figures in rows:
            n, t = figures["n"], figures["t"]
            if quick and (figures["budget"] != 100 or figures["p"] >= 1 or tail):
                continue
            runs = max(200 * n, (10**6 if quick else 4 * 10**6) // t)
            ours = measure(
                _queue(tail, t), theta, _method(figures["estimator"], figures["step"], mean), runs
            )
            bias = ours.mean - truth
            yield Cell(
                f"{TITLE} {table}",
                _row(figures),
                f"C = {figures['budget']:,}",
                figures["printed"],
                figures["recomputed"],
                bias**2 - ours.mean_error**2 + ours.variance / n,
                math.hypot(2 * bias * ours.mean_error, ours.variance_error / n, ours.mean_error**2),
                figures["recomputed_se"],
                figures["note"],
            )

"""L'Ecuyer and Perron (1990), on the convergence rates of IPA and FDC at a finite horizon.

The figure in each cell is (variance + bias ** 2) / n, which is what the paper printed.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

import jaxgrad as jg
from jaxgrad import models
from papers.cells import Cell, load, measure

# Each table's theta, true derivative, and the most replications to spend on a cell of rare events.
_SETTINGS = {
    "1": (0.5, 2.4633988821, 0),
    "2": (1.0, -0.25, 2 * 10**8),
    "3": (0.5, 0.8248390189, 2 * 10**7),
}


def _race_given_winner() -> jg.Simulator:
    """The race's S3 for differences: the chance of winning at theta, given who won at theta = 1."""

    def chance(theta: Any, u: Any) -> Any:
        first, second = -jnp.log1p(-u)
        keeps_lead = jnp.minimum(jnp.exp((1 - theta) * first), 1)
        overtakes = jnp.maximum(1 - jnp.expm1(-theta * first) / jnp.expm1(-first), 0)
        return jnp.where(first < second, keeps_lead, overtakes)

    return jg.Simulator(chance, shape=(2,))


@functools.cache
def _model(table: str, smoothing: Any) -> Any:
    if table == "2":
        return _race_given_winner() if smoothing == "S3" else models.race(smoothing)
    return models.mm1(horizon=10) if table == "1" else models.mm1_tail(smoothing=smoothing)


def cells(quick: bool) -> Iterator[Cell]:
    for table, rows in load("lecuyer_perron").items():
        theta, truth, most = _SETTINGS[table]
        for figures in rows:
            name, exponent, n, note = (figures[k] for k in ("estimator", "exponent", "n", "note"))
            if quick and n != 100:
                continue
            model, runs = (
                _model(table, name.partition("-")[2] or None),
                100_000 if quick else 500_000,
            )
            method: Any = jg.IPA()
            if exponent:
                method = jg.FDC(
                    step=n**-exponent, scheme="forward" if "forward" in name else "central"
                )
                runs = (
                    max(runs, min(int(200 * n**exponent), most)) if note == "rare events" else runs
                )
            try:
                ours = measure(model, theta, method, runs)
                bias = ours.mean - truth
                figure = ours.variance + bias**2
                error = math.hypot(ours.variance_error, 2 * bias * ours.mean_error)
            except jg.NotApplicableError:  # the step is lost in rounding
                figure = error = math.nan
            yield Cell(
                f"L'Ecuyer and Perron, Table {table}",
                name + (f", c = n^-{exponent:.2g}" if exponent else ""),
                f"n = {n:,}",
                figures["printed"],
                figures["recomputed"],
                figure / n,
                error / n,
                figures["recomputed_se"],
                note,
            )

"""L'Ecuyer (1989), A Unified View of Infinitesimal Perturbation Analysis and Likelihood Ratios."""

import functools
from collections.abc import Iterator
from typing import Any

import jaxgrad as jg
from jaxgrad import models
from papers.cells import Cell, load, measure

_PLAIN_LR = jg.LR(baseline=None, causal=False)
_LIFETIME = {
    "LR1": ("lifetimes", _PLAIN_LR),
    "LR2": ("failure", _PLAIN_LR),
    "IPA": ("lifetimes", jg.IPA()),
    "MC": ("spacings", _PLAIN_LR),
}


def _both(
    table: str, row: str, figures: dict[str, Any], model: Any, method: Any, n: int
) -> Iterator[Cell]:
    ours, name = measure(model, figures["theta"], method, n), figures["estimator"]
    title = f"L'Ecuyer 1989, Table {table}"
    yield Cell(
        title, row, f"{name} mean", figures["printed"], figures["mean"], ours.mean, ours.mean_error
    )
    implied = (figures["printed_half_width"] / 1.96) ** 2 * (
        10**6 if figures.get("n") == 50 else 10**5
    )
    errors = ours.variance_error, figures.get("variance_se", 0.0)
    yield Cell(title, row, f"{name} variance", implied, figures["variance"], ours.variance, *errors)


def cells(quick: bool) -> Iterator[Cell]:
    tables, n = load("lecuyer_1989"), 40_000 if quick else 1_000_000
    for table, queue in [
        ("1", models.discrete_queue("mixture")),
        ("2", models.discrete_queue("scaled")),
    ]:
        for figures in tables[table]:
            method = _PLAIN_LR if figures["estimator"] == "LR" else jg.FDC(step=0.01)
            yield from _both(table, f"theta {figures['theta']}", figures, queue, method, n)
    system = functools.cache(models.k_out_of_n)
    for figures in tables["4"]:
        k, size, law = figures["k"], figures["n"], figures["law"]
        if not quick or (k, size, law) == (2, 8, "exponential"):
            inputs, method = _LIFETIME[figures["estimator"]]
            row = f"{k} of {size}, {law}, theta {figures['theta']}"
            yield from _both(
                "4", row, figures, system(k, size, law=law, inputs=inputs), method, n // 4
            )

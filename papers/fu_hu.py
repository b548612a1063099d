"""Fu and Hu, A Comparison of Perturbation Analysis Techniques: each estimator's mean and variance.

The "printed" figure is what the printed formula gives.
"""

import functools
from collections.abc import Iterator

import jaxgrad as jg
from jaxgrad import models
from papers.cells import Cell, load, measure

_METHODS = {
    "IPA": jg.IPA(),
    "SPA-LH": jg.SPA("left"),
    "SPA-RH": jg.SPA("right"),
    "DPA": jg.DPA(),
    "APA": jg.APA(),
    "RPA": jg.RPA(),
}


def cells(quick: bool) -> Iterator[Cell]:
    rows = {
        (r["case"], r["representation"], r["estimator"], r["theta"]): r
        for r in load("fu_hu")["cases"]
    }
    model = functools.cache(models.fu_hu)
    for (case, representation, name, theta), figures in rows.items():
        if name not in _METHODS:
            continue
        printed = rows.get((case, representation, f"{name} as printed", theta), figures)
        drawn = model(case, "law" if name == "RPA" else representation)  # RPA needs the law itself
        ours = measure(drawn, theta, _METHODS[name], 32_000 if quick else 1_000_000)
        for moment, figure, error in [("mean", *ours[:2]), ("variance", *ours[2:])]:
            yield Cell(
                f"Fu and Hu, case {case}",
                f"representation {representation}, {name}",
                f"{moment} at {theta}",
                printed[moment],
                figures[moment],
                figure,
                error,
                note="misprint" * (printed is not figures),
            )

"""Writes docs/paper-tables.md and its plot. With --quick it prints a reduced form instead."""

import itertools
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from papers import fu, fu_hu, lecuyer_1989, lecuyer_perron, steady_state
from papers.cells import Cell, regenerate

DOCS = Path(__file__).parent.parent / "docs"
PAPERS = (lecuyer_1989, lecuyer_perron, steady_state, fu, fu_hu)


def page(cells: list[Cell]) -> str:
    judged = [cell for cell in cells if cell.note != "round-off"]
    lines = [
        "# The papers' tables",
        "",
        "Written by `make papers`, in float64. [The papers](papers.md) explains the columns.",
        f"{sum(cell.agrees for cell in judged)} of the {len(judged)} cells that do not",
        "depend on round-off are within 4.5 standard errors of the recomputed figure.",
    ]
    for table, group in itertools.groupby(cells, lambda cell: cell.table):
        lines += [
            "",
            f"## {table}",
            "",
            "| Row | Column | Printed | Recomputed | Ours | Our error | Note |",
        ]
        lines.append("|---|---|--:|--:|--:|--:|---|")
        for cell in group:
            notes = [cell.note, "differs" * (not cell.agrees and cell.note != "round-off")]
            ours = "refused | " if math.isnan(cell.ours) else f"{cell.ours:.4g} | {cell.error:.1g}"
            figures = f"{cell.printed:.4g} | {cell.recomputed:.4g} | {ours}"
            lines.append(
                f"| {cell.row} | {cell.column} | {figures} | {', '.join(filter(None, notes))} |"
            )
    return "\n".join(lines) + "\n"


def plot_rates(cells: list[Cell], path: Path) -> None:
    """The slope of each steady-state row over its three largest budgets, beside the theory."""
    theory = steady_state.theoretical_rates()
    figure, axes = pyplot.subplots(
        1, 3, figsize=(11, 4), sharex=True, sharey=True, layout="constrained"
    )
    rows = list(dict.fromkeys(row for _, row in theory))
    for ax, table in zip(axes, dict.fromkeys(table for table, _ in theory), strict=True):
        places = [place for place, row in enumerate(rows) if (table, row) in theory]
        errors = [
            [c.ours for c in cells if (c.table, c.row) == (table, rows[p])][-3:] for p in places
        ]
        fitted = np.polyfit(range(3), np.log10(errors).T / 2, 1)[0]  # the budgets are powers of 10
        ax.plot(
            [theory[table, rows[p]] for p in places],
            places,
            "|",
            color="0.2",
            markersize=14,
            label="theory",
        )
        ax.plot(fitted, places, "o", label="fitted")
        ax.set(title=table, xlabel="rate of the root mean square error")
        ax.grid(axis="y", color="0.9")
    axes[0].set_yticks(range(len(rows)), rows)
    axes[0].invert_yaxis()
    axes[0].legend()
    figure.savefig(path, dpi=100)


def main() -> int:
    quick, names = "--quick" in sys.argv, [paper.__name__ for paper in PAPERS]
    # Most of the time goes to compiling, which one process does on one core.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        by_paper = list(pool.map(regenerate, names, [quick] * len(names)))
    cells = list(itertools.chain(*by_paper))
    if quick:
        print(page(cells))
    else:
        (DOCS / "paper-tables.md").write_text(page(cells))
        plot_rates(cells, DOCS / "images" / "paper-rates.png")
    return int(not all(cell.agrees or cell.note == "round-off" for cell in cells))


if __name__ == "__main__":
    sys.exit(main())

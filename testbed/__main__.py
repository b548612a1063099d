"""Races `minimize(budget=)` with SimOpt's solvers, and rewrites the figures in docs/test-bed.md.

`python -m testbed [--reuse] [PROBLEM ...]`. With names, it prints just those rows.
"""

import argparse
import os
import pickle
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot

import jaxgrad as jg
from testbed import sides
from testbed.problems import PROBLEMS, Problem
from testbed.sides import Run

DOCS, KEPT = Path(__file__).parent.parent / "docs", Path(__file__).parent / ".runs"
KEYS, SCREENING_KEYS, FINALISTS = 10, 2, 2
SHARES = np.linspace(0, 1, 21)  # of the budget, at which the curves are drawn
_SLACK = 0.03  # of a constraint, within which a solver counts as meeting it


class Side(NamedTuple):
    name: str
    runs: list[Run]
    finals: np.ndarray  # by run: the objective, and the worst constraint

    @classmethod
    def judged(cls, name: str, problem: Problem, runs: list[Run]) -> "Side":
        return cls(name, runs, np.array([sides.judge(problem, run.points[-1]) for run in runs]))

    def merit(self, sign: int) -> tuple[bool, float]:
        objective, constraint = self.finals.mean(0)
        return constraint > _SLACK, sign * objective

    @property
    def stderr(self) -> float:
        return self.finals[:, 0].std(ddof=1) / len(self.runs) ** 0.5

    @property
    def seconds(self) -> float:
        return float(np.median([run.seconds for run in self.runs]))

    def __str__(self) -> str:
        objective, constraint = self.finals.mean(0)
        worst = f", constraint {constraint:+.3f}" if np.isfinite(constraint) else ""
        return f"{objective:,.6g} +- {self.stderr:,.2g}{worst}"


def _theirs(name: str, solver: str, keys: int, reuse: bool) -> list[Run]:
    path = KEPT / f"{name}.{solver}.{keys}"
    if not (reuse and path.exists()):
        KEPT.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(sides.theirs(name, solver, keys)))
    return pickle.loads(path.read_bytes())


def best_solver(name: str, problem: Problem, sign: int, reuse: bool) -> Side:
    """Every solver gets a few keys, and the best of those get them all."""
    field = list(sides.solvers(name))
    for keys, kept in [(SCREENING_KEYS, FINALISTS), (KEYS, 1)][len(field) <= FINALISTS :]:
        judged = [Side.judged(s, problem, _theirs(name, s, keys, reuse)) for s in field]
        judged.sort(key=lambda side: side.merit(sign))
        field = [side.name for side in judged[:kept]]
    return judged[0]


def require_same_model(name: str, problem: Problem) -> None:
    if "objective" in problem.options:  # it is then the same formula, and not random
        return
    theirs, error = sides.their_start(name, 200)
    start = np.array(problem.start, float)
    ours = jg.estimate(problem.model, start, key=sides.KEY, n=4096, method=jg.SPSA(), check=False)
    if abs(ours.value - theirs) > 4 * np.hypot(error, ours.value_stderr) + 1e-5 * abs(theirs):
        raise SystemExit(f"{name} starts at {ours.value}, but SimOpt's at {theirs} +- {error}.")


def curve(problem: Problem, side: Side) -> np.ndarray:
    """The mean objective of the points held at each share of the budget."""
    held = [
        run.points[np.searchsorted(run.spent[1:], SHARES * problem.budget, "right")]
        for run in side.runs
    ]
    return np.mean(
        [[sides.judge(problem, p, sides.JUDGED // 32)[0] for p in row] for row in held], 0
    )


def row(name: str, ax: pyplot.Axes, reuse: bool) -> tuple[str, float]:
    problem = PROBLEMS[name]()
    sign = -1 if problem.options.get("maximize") else 1
    require_same_model(name, problem)
    sides.ours(problem, 0)  # compile
    ours = Side.judged("jaxgrad", problem, [sides.ours(problem, key) for key in range(KEYS)])
    theirs, start = (
        best_solver(name, problem, sign, reuse),
        sides.judge(problem, np.array(problem.start, float))[0],
    )
    for side in (ours, theirs):
        ax.plot(SHARES * problem.budget, curve(problem, side), label=side.name)
    ax.set(title=name, xlabel="replications")
    ax.legend(fontsize=8)
    behind = ours.merit(sign)[1] - theirs.merit(sign)[1] > 2 * np.hypot(ours.stderr, theirs.stderr)
    worse, share = (sign * (ours.finals[:, 0] - start) > 0).sum(), ours.seconds / theirs.seconds
    cells = [
        f"{name} ({'max' if sign < 0 else 'min'})",
        f"{start:,.5g}",
        str(ours)
        + " **behind**" * bool(behind)
        + f" **{worse} worse than the start**" * bool(worse),
        f"{theirs} ({theirs.name})",
        f"{share:.2g} ({ours.seconds:.2g} and {theirs.seconds:.2g} s)"
        + " **slower**" * (share > 1),
        f"{np.mean([run.side_paths for run in ours.runs]) / problem.budget:.1f}",
    ]
    return f"| {' | '.join(cells)} |", share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PROBLEMS)}")
    parser.add_argument(
        "--reuse", action="store_true", help="take SimOpt's runs from the last time"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PROBLEMS):
        parser.error(f"there is no problem {unknown.pop()}")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])  # each side gets one core
    figure, axes = pyplot.subplots(3, 4, figsize=(13, 8), layout="constrained")
    lines = [
        "| Problem | Start | jaxgrad | SimOpt's best | Time over theirs | Side paths over budget |",
        "|---" * 6 + "|",
    ]
    shares = []
    for name, ax in zip(arguments.names or PROBLEMS, axes.flat, strict=False):
        line, share = row(name, ax, arguments.reuse)
        print(line, flush=True)
        lines, shares = [*lines, line], [*shares, share]
    if not arguments.names:
        lines.append(f"| Median | | | | {np.median(shares):.2g} | |\n")
        page = DOCS / "test-bed.md"
        page.write_text(
            re.sub(r"(?m)^\| Problem .*\n(\|.*\n)*", lambda _: "\n".join(lines), page.read_text())
        )
        axes.flat[-1].set_axis_off()
        figure.savefig(DOCS / "images" / "test-bed.png", dpi=80)


if __name__ == "__main__":
    main()

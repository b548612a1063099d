"""Runs each measurement in a process of its own, and rewrites the figures in docs/performance.md.

`python -m benchmarks [--also PYTHON] [--avx2] [NAME ...]`. With names, it prints just those.
It prints every figure with its target. The manual keeps those that its tables have a row for.
It needs Linux, to pin a process to its cores.
"""

import argparse
import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"

# Each measurement, and the cores that it gets.
MEASUREMENTS = {
    "speed.queue_ipa": 1,
    "speed.two_cores": 2,
    "speed.other_estimators": 1,
    "speed.jump_terms": 1,
    "finding.against_declared": 1,
    "finding.horizons": 1,
    "decisions.efficiency": 1,
    "decisions.policies": 1,
    "fitting.accuracy": 2,
    "fitting.coverage": 2,
    "fitting.rivals": 1,
    "rare.static": 2,
    "rare.paths": 2,
    "rare.path_coverage": 2,
    "rare.against_subsets": 1,
    "loops.simulators": 1,
    "loops.policies": 1,
    "loops.horizons": 1,
    "events.queue": 1,
    "events.network": 1,
    "events.gene": 1,
    "call_centre.days": 1,
    "call_centre.gradient": 1,
    "ordinary.efficiency": 1,
    "ordinary.costs": 1,
    "ordinary.tuning": 1,
    "ordinary.budget": 1,
    "draws.vectors": 1,
    "draws.laws": 1,
    "draws.following_laws": 1,
    "draws.agents": 1,
    "first_calls.examples": 2,
    "first_calls.catalogue": 2,
    "release.pairs": 1,
    "release.others": 1,
    "release.first": 2,
    "overheads.calls": 1,
    "overheads.the_difference_check": 1,
    "overheads.the_check": 1,
    "overheads.the_carriers": 1,
    "overheads.optimiser": 1,
    "scaling.parameters": 1,
    "scaling.sizes": 1,
    "scaling.memory_at_rest": 2,
    "scaling.memory_in_n": 2,
    "scaling.memory_in_horizon": 2,
    "scaling.memory_in_parameters": 2,
    "scaling.memory_of_a_function": 2,
    "accuracy.rates": 2,
    "accuracy.sobol": 2,
    "accuracy.alarms": 2,
    "accuracy.difference_check": 2,
}
# As users run them, and where rounding makes the checks' mistakes likelier.
IN_FLOAT32 = (
    "decisions.",
    "fitting.",
    "rare.",
    "loops.",
    "call_centre.",
    "first_calls.",
    "draws.following_laws",
    "ordinary.",
    "release.",
    "accuracy.alarms",
    "accuracy.difference_check",
)
AVX2 = {
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
}
WORKER = """
import json, os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-{cores}:])
import jax
from benchmarks.{module} import {function}
print(json.dumps([jax.__version__, [figure._asdict() for figure in {function}()]]))
"""

Table = dict[str, dict[str, Any]]  # by work, then by JAX version


def measure(python: str, name: str, is_avx2: bool) -> tuple[str, list[dict[str, Any]]]:
    module, function = name.split(".")
    code = WORKER.format(cores=MEASUREMENTS[name], module=module, function=function)
    environment = os.environ | {"JAX_ENABLE_X64": str(not name.startswith(IN_FLOAT32))}
    environment["JAX_PLATFORMS"] = "cpu"
    environment |= AVX2 if is_avx2 else {}
    done = subprocess.run([python, "-c", code], stdout=subprocess.PIPE, env=environment, check=True)
    version, figures = json.loads(done.stdout.splitlines()[-1])
    return version + ", AVX2" * is_avx2, figures


def _cell(figure: dict[str, Any] | None) -> str:
    if figure is None:
        return "not run"
    value = f"{figure['value']:,.0f}" if figure["value"] >= 1000 else f"{figure['value']:.3g}"
    return value + (f" ({figure['detail']})" if figure["detail"] else "")


def _verdict(value: float, low: float, high: float, **_: Any) -> str:
    limits = [
        f"{word} {limit:.3g}"
        for word, limit in [("at least", low), ("at most", high)]
        if math.isfinite(limit)
    ]
    outcome = "met" if low <= value <= high else "MISSED"
    return f"  [target {' and '.join(limits)}: {outcome}]" if limits else ""


def rewritten(page: str, table: Table, versions: list[str]) -> str:
    """The page with new figures in each of its tables that has the heading "Work"."""

    def anew(old: re.Match[str]) -> str:
        works = [row.split("|")[1].strip() for row in old[0].splitlines()[2:]]
        shown = [v for v in versions if any(v in table[work] for work in works)]
        rows = [["Work", *(f"JAX {version}" for version in shown)]]
        rows += [["---"] * len(rows[0])]
        rows += [[work, *(_cell(table[work].get(v)) for v in shown)] for work in works]
        return "".join(f"| {' | '.join(row)} |\n" for row in rows)

    return re.sub(r"(?m)^\| Work .*\n(\|.*\n)*", anew, page)


def plot(table: Table, versions: list[str], path: Path) -> None:
    from matplotlib import pyplot

    works = [work for work in table if "speed" in work]
    figure, ax = pyplot.subplots(figsize=(9, 6), layout="constrained")
    height = 0.8 / len(versions)
    for number, version in enumerate(versions):
        ratios = {
            place - 0.4 + height * (number + 0.5): table[work][version]["value"]
            for place, work in enumerate(works)
            if version in table[work]
        }
        lengths = [ratio - 1 for ratio in ratios.values()]
        bars = ax.barh(list(ratios), lengths, height, left=1, label=f"JAX {version}")
        ax.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios.values()], padding=2, fontsize=8)
    ax.axvline(1, color="0.2", linewidth=0.8)
    ax.set_yticks(range(len(works)), [work.replace("`", "") for work in works])
    ax.set(xscale="log", xlabel="times as fast", ylim=(len(works) - 0.5, -0.5), xlim=(0.4, 1500))
    ax.set_xticks([0.5, 1, 2, 10, 100, 1000], ["0.5", "1", "2", "10", "100", "1,000"])
    ax.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MEASUREMENTS)}")
    parser.add_argument("--also", action="append", default=[], help="a Python with another JAX")
    parser.add_argument("--avx2", action="store_true", help="also with no wider vectors than that")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MEASUREMENTS):
        parser.error(f"there is no measurement {unknown.pop()}")
    table: Table = {}
    columns = [(python, False) for python in (sys.executable, *arguments.also)]
    columns += [(sys.executable, True)] * arguments.avx2
    for name in arguments.names or MEASUREMENTS:
        # The statistical figures are slow to count, and do not depend on the compiler.
        for python, is_avx2 in (
            columns[:1] if name.startswith(("accuracy.", "fitting.", "rare.")) else columns
        ):
            version, figures = measure(python, name, is_avx2)
            for figure in figures:
                table.setdefault(figure["work"], {})[version] = figure
                line = f"JAX {version}  {figure['work']}: {_cell(figure)}{_verdict(**figure)}"
                print(line, flush=True)
    if not arguments.names:
        versions, page = list(next(iter(table.values()))), DOCS / "performance.md"
        page.write_text(rewritten(page.read_text(), table, versions))
        plot(table, versions, DOCS / "images" / "performance.png")


if __name__ == "__main__":
    main()

"""Runs each measurement in a process of its own, and rewrites the figures in docs/performance.md.

`python -m benchmarks [--also PYTHON] [NAME ...]`. With names, it prints just those measurements.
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
    "events.queue": 1,
    "events.network": 1,
    "events.gene": 1,
    "draws.vectors": 1,
    "draws.laws": 1,
    "draws.agents": 1,
    "overheads.calls": 1,
    "overheads.first_calls": 1,
    "overheads.the_check": 1,
    "overheads.the_carriers": 1,
    "overheads.optimiser": 1,
    "scaling.parameters": 1,
    "scaling.sizes": 1,
    "scaling.memory_at_rest": 2,
    "scaling.memory_in_n": 2,
    "scaling.memory_in_horizon": 2,
    "scaling.memory_in_parameters": 2,
    "accuracy.rates": 2,
    "accuracy.sobol": 2,
    "accuracy.alarms": 2,
}
WORKER = """
import json, os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-{cores}:])
import jax
from benchmarks.{module} import {function}
print(json.dumps([jax.__version__, [figure._asdict() for figure in {function}()]]))
"""

Table = dict[str, dict[str, Any]]  # by work, then by JAX version


def measure(python: str, name: str) -> tuple[str, list[dict[str, Any]]]:
    module, function = name.split(".")
    code = WORKER.format(cores=MEASUREMENTS[name], module=module, function=function)
    # The check's mistakes are counted in float32, where rounding makes them likelier.
    environment = os.environ | {"JAX_ENABLE_X64": str(function != "alarms"), "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([python, "-c", code], stdout=subprocess.PIPE, env=environment, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _cell(figure: dict[str, Any] | None) -> str:
    if figure is None:
        return "not run"
    value = f"{figure['value']:,.0f}" if figure["value"] >= 1000 else f"{figure['value']:.3g}"
    verdict = "" if figure["low"] <= figure["value"] <= figure["high"] else " **missed**"
    return value + verdict + (f" ({figure['detail']})" if figure["detail"] else "")


def _target(low: float, high: float, **_: Any) -> str:
    limits = [
        f"{word} {limit:.3g}"
        for word, limit in [("at least", low), ("at most", high)]
        if math.isfinite(limit)
    ]
    return ", ".join(limits)


def markdown(table: Table, versions: list[str]) -> str:
    lines = [
        f"| Work | Target | {' | '.join(f'JAX {v}' for v in versions)} |",
        "|---" * (2 + len(versions)) + "|",
    ]
    for work, figures in table.items():
        cells = " | ".join(_cell(figures.get(version)) for version in versions)
        lines.append(f"| {work} | {_target(**next(iter(figures.values())))} | {cells} |")
    return "\n".join(lines)


def plot(table: Table, versions: list[str], path: Path) -> None:
    from matplotlib import pyplot

    works = [work for work in table if "speed" in work and "SimOpt" not in work]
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
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MEASUREMENTS):
        parser.error(f"there is no measurement {unknown.pop()}")
    table: Table = {}
    for name in arguments.names or MEASUREMENTS:
        # The alarms are slow to count, and do not depend on the compiler.
        for python in [sys.executable, *arguments.also * (name != "accuracy.alarms")]:
            version, figures = measure(python, name)
            for figure in figures:
                table.setdefault(figure["work"], {})[version] = figure
                print(f"JAX {version}  {figure['work']}: {_cell(figure)}", flush=True)
    if not arguments.names:
        versions, page = list(next(iter(table.values()))), DOCS / "performance.md"
        page.write_text(
            re.sub(
                r"(?m)^\| Work .*\n(\|.*\n)*",
                lambda _: markdown(table, versions) + "\n",
                page.read_text(),
            )
        )
        plot(table, versions, DOCS / "images" / "performance.png")


if __name__ == "__main__":
    main()

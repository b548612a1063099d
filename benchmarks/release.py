"""Today's code against the last release, which ran everything by XLA.

The release is taken from git. Each version runs in a process of its own, and the two take turns.
`python -m benchmarks.release` is such a process: it times each piece of work that it reads.
"""

import atexit
import functools
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxgrad as jg
from benchmarks import as_written, draws, first_calls
from benchmarks.harness import Figure, inventory, ours, queue, race
from benchmarks.ordinary_models import CASES
from jaxgrad import cli, dist
from jaxgrad._estimation import choice

RELEASE = "8f5c967"
TODAY = Path(__file__).parent.parent
EVENT_MODELS = [name for name in CASES if name != "Branching chain"]


@functools.cache
def released() -> Path:
    """Make a folder that has the released library, with today's benchmarks."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    files = subprocess.check_output(["git", "archive", RELEASE, "jaxgrad", "models"], cwd=TODAY)
    subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
    (folder / "benchmarks").symlink_to(TODAY / "benchmarks")
    return folder


def _by_pairs(name: str) -> Callable[[], Any]:
    choice.LEAST_N = math.inf  # so that no pilot turns to likelihood ratios
    return ours(CASES[name].build(), CASES[name].theta, CASES[name].n, check=False)


def _ready_made(build: Callable[[], Any]) -> Callable[[], Any]:
    return ours(model := build(), model.theta, 2**15)


def _keyed(function: Callable[..., Any]) -> Callable[[], Any]:
    return ours(jg.Keyed(function), np.array(as_written.THETAS[function]), 2**14)


def _minimize() -> Callable[[], Any]:
    options: dict[str, Any] = {"objective": lambda theta, time: time + 1 / theta, "progress": False}
    model = queue(10)
    return lambda: (
        jg.minimize(model, 0.5, key=jax.random.key(0), bounds=(0.1, 0.9), **options).theta
    )


PAIRS = {name: functools.partial(_by_pairs, name) for name in EVENT_MODELS}
OTHERS: dict[str, Callable[[], Callable[[], Any]]] = {
    **{name: functools.partial(_ready_made, build) for name, build in cli._catalogue().items()},
    **{function.__name__: functools.partial(_keyed, function) for function in as_written.THETAS},
    "a short call": lambda: ours(queue(10), 0.5, 256),
    "one long run": lambda: ours(queue(10**6), 0.5, 2),
    "Sobol points": lambda: ours(queue(100), 0.5, 2**16, sampling="sobol"),
    "a Hessian": lambda: ours(inventory(100), {"s": 200.0, "S": 600.0}, 2**12, order=2),
    "a gamma input": lambda: ours(draws.workload(lambda a: dist.Gamma(a, scale=8.0)), 2.5, 2**15),
    "1,000 agents": lambda: ours(draws._epidemic(1000), {"contact": 0.6, "recovery": 0.3}, 256),
    "minimize": _minimize,
}


def _gains(names: Iterable[str]) -> dict[str, float]:
    """Time each piece of work in both versions, and give the release's time over today's."""
    command, pipes = [sys.executable, "-W", "ignore", "-m", __name__], subprocess.PIPE
    workers = [
        subprocess.Popen(command, cwd=folder, stdin=pipes, stdout=pipes, text=True, bufsize=1)
        for folder in (released(), TODAY)
    ]

    def seconds(worker: Any, name: str) -> float:
        print(name, file=worker.stdin)
        return float(worker.stdout.readline())

    gains = {}
    for name in names:
        then, now = np.min([[seconds(worker, name) for worker in workers] for _ in range(4)], 0)
        gains[name] = then / now
    for worker in workers:
        worker.communicate()
    return gains


def _summary(gains: dict[str, float]) -> str:
    worst, best = min(gains, key=gains.__getitem__), max(gains, key=gains.__getitem__)
    return f"from {gains[worst]:.2g}, on {worst.lower()}, to {gains[best]:.2g}"


def pairs() -> Iterator[Figure]:
    gains = _gains(PAIRS)
    for name, gain in gains.items():
        yield Figure(f"{name}, by pairs: gain over the release", gain, 0.9)
    work = "Ordinary event models, by pairs: median speed over the release on XLA"
    least = 5 if jax.__version__.startswith("0.10.") else 3
    yield Figure(work, statistics.median(gains.values()), least, detail=_summary(gains))


def others() -> Iterator[Figure]:
    gains = _gains(OTHERS)
    for name, gain in gains.items():
        yield Figure(f"{name}: gain over the release", gain, 0.9)
    work = f"{len(gains)} other jobs: median speed over the release on XLA"
    yield Figure(work, statistics.median(gains.values()), detail=_summary(gains))


def first() -> Iterator[Figure]:
    times = {
        n: (first_calls.seconds(n, released()), first_calls.seconds(n)) for n in first_calls.CASES
    }
    then, now = np.median(list(times.values()), 0)
    work = f"First call, the median of {len(times)} models: time over the release on XLA"
    yield Figure(work, now / then, high=1 / 3, detail=f"{now:.2f} and {then:.2f} s")
    slowest = max(times, key=lambda name: times[name][1])
    work = f"First call, the slowest of {len(times)} models: seconds"
    yield Figure(work, times[slowest][1], high=10, detail=slowest)


if __name__ == "__main__":
    prepared = functools.lru_cache(1)(lambda name: (PAIRS | OTHERS)[name]())
    for line in sys.stdin:
        side = prepared(line.strip())
        began = time.perf_counter()
        jax.block_until_ready(side())
        taken = time.perf_counter() - began
        print(min(taken, *race(side, rounds=8)[0]) if taken < 0.05 else taken, flush=True)

"""jaxgrad against hand-written loops. Every call goes through `jg.estimate`, with its check on."""

import ctypes
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxgrad as jg
from benchmarks import by_hand
from benchmarks.harness import (
    Figure,
    inventory,
    ours,
    plain_queue,
    queue,
    race,
    require_agreement,
    variance,
)
from jaxgrad import models

N, HORIZON = 65_536, 1000
POLICY = {"s": 200.0, "S": 600.0}


def _rng() -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(0))


def _versus(work: str, mine: float, theirs: float, steps: int, low: float = -np.inf) -> Figure:
    return Figure(
        work,
        theirs / mine,
        low,
        detail=f"{mine / steps * 1e9:.1f} and {theirs / steps * 1e9:,.1f} ns a step",
    )


def _c_loop() -> Callable[[], Any]:
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp-simd -fPIC"
        source, built = Path(__file__).with_name("queue.c"), f"{folder}/queue"
        subprocess.run(["gcc", *flags.split(), "-c", source, "-o", f"{built}.o"], check=True)
        subprocess.run(["gcc", "-shared", f"{built}.o", "-o", f"{built}.so", "-lm"], check=True)
        library = ctypes.CDLL(f"{built}.so")

    def run() -> Any:
        sums = (ctypes.c_double * 4)()
        library.queue_ipa(ctypes.c_double(0.5), ctypes.c_long(N), ctypes.c_long(HORIZON), sums)
        return np.array(sums)

    return run


def queue_ipa() -> Iterator[Figure]:
    model = queue(HORIZON)
    mine, plain = ours(model, 0.5, N, method=jg.IPA()), jax.jit(plain_queue(N, HORIZON))

    def single() -> jg.Estimate:
        with jax.enable_x64(False):
            return mine()

    def plain_sums() -> Any:
        samples = np.array(plain(0.5, jax.random.key(1)))
        return samples.sum(1), (samples**2).sum(1)

    sides = [
        (
            "Numba with the ziggurat on SFC64",
            lambda: by_hand.queue_ipa(_rng(), 0.5, N, HORIZON),
            2,
        ),
        (
            "the same on PCG64, NumPy's default",
            lambda: by_hand.queue_ipa(np.random.default_rng(0), 0.5, N, HORIZON),
            2,
        ),
        *([("a SIMD C loop", _c_loop(), 1 / 1.25)] if shutil.which("gcc") else []),
    ]
    (double, half, *times), (est, _, *sums) = race(mine, single, *(side for _, side, _ in sides))
    for (name, _, target), seconds, theirs in zip(sides, times, sums, strict=True):
        require_agreement(est, theirs, N)
        yield _versus(f"M/M/1 IPA: speed over {name}", double, seconds, N * HORIZON, target)
    yield _versus("M/M/1 IPA: speed in float32 over float64", half, double, N * HORIZON, 1)
    (seconds,), (theirs,) = race(plain_sums, rounds=1)
    require_agreement(est, theirs, N)
    yield _versus("M/M/1 IPA: speed over plain `jit(vmap(grad))`", double, seconds, N * HORIZON, 8)


def _seconds_on(cores: int) -> float:
    """In a process of its own, for XLA sizes its thread pool once, when it starts."""
    code = (
        f"import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}]);"
        "from benchmarks.harness import ours, queue, race;"
        f"print(race(ours(queue({HORIZON}), 0.5, {N}))[0][0])"
    )
    return float(subprocess.check_output([sys.executable, "-c", code]))


def two_cores() -> Iterator[Figure]:
    two, one = _seconds_on(2), _seconds_on(1)
    yield _versus("M/M/1 IPA: speed on two cores over one", two, one, N * HORIZON, 1.4)


def other_estimators() -> Iterator[Figure]:
    n, dates, option = N // 4, 52, models.asian(dates=52)
    for name, steps, count, mine, theirs in [
        (
            "LR on the queue",
            HORIZON,
            N,
            ours(queue(HORIZON), 0.5, N, method=jg.LR()),
            lambda: by_hand.queue_lr(_rng(), 0.5, 1.0, N, HORIZON),
        ),
        (
            "`Auto` on (s, S)",
            HORIZON,
            n,
            ours(inventory(HORIZON), POLICY, n),
            lambda: by_hand.inventory_dpa(_rng(), 200.0, 600.0, n, HORIZON),
        ),
        (
            "Asian delta and vega",
            dates,
            8 * N,
            ours(option, option.theta, 8 * N),
            lambda: by_hand.asian_greeks(_rng(), 100.0, 0.2, 8 * N, dates),
        ),
    ]:
        times, (est, sums) = race(mine, theirs)
        require_agreement(est, sums, count)
        yield _versus(
            f"{name}: speed over Numba",
            times[0],
            times[1],
            count * steps,
            1 if "LR" in name else 2,
        )


def jump_terms() -> Iterator[Figure]:
    model, n = inventory(HORIZON), 8192
    times, results = race(
        *(ours(model, POLICY, n, method=m) for m in (jg.Auto(), jg.FDC(step=2.0)))
    )
    auto, fdc = (variance(r) * t for r, t in zip(results, times, strict=True))
    detail = f"{times[0] / times[1]:.1f} times the time"
    yield Figure("(s, S): efficiency of `Auto` over `FDC(2.0)`", fdc / auto, 25, detail=detail)
    scaled = [
        float(ours(inventory(t), POLICY, 4096)().grad_stderr["s"]) ** 2 * 4096 * t
        for t in (100, 1000, 10_000)
    ]
    detail = ", ".join(f"{v:.1f}" for v in scaled)
    yield Figure(
        "(s, S): horizon times variance from 100 to 10,000, most over least",
        max(scaled) / min(scaled),
        high=1.5,
        detail=detail,
    )

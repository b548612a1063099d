"""`tail_probability` on problems with exact answers, and beside OpenTURNS's subset sampling."""

import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.harness import Figure
from benchmarks.rare_cases import LIMIT_STATES, PATHS, STATIC, LimitState, Rare

BUDGET = 200_000
# For each path: a budget for the precision, and a smaller one for the coverage.
PATH_BUDGETS = {
    "tandem to 15": (2 * 10**6, 200_000),
    "tandem to 20": (10**7, 10**6),
    "tandem to 40": (10**7, 2 * 10**6),
    "ruin": (150_000, 15_000),
}


def _errors(case: Rare, keys: int, budget: int) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Give each key's relative errors in the value and the largest slope, its hits and its time."""
    largest, errors, hits, times = np.argmax(np.abs(case.slopes)), [], [], []
    truth = np.array([case.chance, case.slopes[largest]])
    for key in jax.random.split(jax.random.key(0), keys):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            began, est = time.perf_counter(), case.run(key, budget)
        times.append(time.perf_counter() - began)
        rows = [est.records()[place] for place in (0, 1 + largest)]
        errors.append([row["estimate"] for row in rows] / truth - 1)
        misses = [row["low"] > x or row["high"] < x for row, x in zip(rows, truth, strict=True)]
        hits.append(~np.array(misses) | bool(said))
    return np.array(errors), np.array(hits), times


def _least_coverage(hits: dict[str, np.ndarray], kind: str) -> Figure:
    shares = {name: 100 * own.mean(0).min() for name, own in hits.items()}
    worst = min(shares, key=shares.__getitem__)
    work = f"{kind}: least % of 100 intervals that cover, or are warned of"
    return Figure(work, shares[worst], 90, detail=f"on {worst}")


def static() -> Iterator[Figure]:
    runs = {name: _errors(build(), 100, BUDGET) for name, build in STATIC.items()}
    sizes = {name: 100 * np.sqrt((own[0] ** 2).mean(0)) for name, own in runs.items()}
    for place, (what, usual, most) in enumerate([("value", 1, 3), ("gradient", 2, 6)]):
        own = {name: size[place] for name, size in sizes.items()}
        worst = max(own, key=own.__getitem__)
        work = f"{len(own)} static problems: median % of error in the {what}"
        yield Figure(
            work,
            statistics.median(own.values()),
            high=usual,
            detail=f"at most {own[worst]:.2g}, on {worst}",
        )
        yield Figure(f"Static problems: most % of error in the {what}", own[worst], high=most)
    yield _least_coverage({name: own[1] for name, own in runs.items()}, "Static problems")


def paths() -> Iterator[Figure]:
    for name, (budget, _) in PATH_BUDGETS.items():
        case, began = PATHS[name](), time.perf_counter()
        est = case.run(jax.random.key(0), budget)
        seconds, largest = time.perf_counter() - began, np.argmax(np.abs(case.slopes))
        shares = (
            est.value_stderr / case.chance,
            np.ravel(est.grad_stderr)[largest] / case.slopes[largest],
        )
        work = f"{name.capitalize()}: % of error in the value or the largest slope"
        detail = f"{case.chance:.0e}, in {seconds:.0f} s with compiling"
        yield Figure(
            work,
            100 * float(np.abs(shares).max()),
            high=10 if case.chance < 1e-20 else 2,
            detail=detail,
        )


def path_coverage() -> Iterator[Figure]:
    hits = {
        name: _errors(PATHS[name](), 100, small)[1] for name, (_, small) in PATH_BUDGETS.items()
    }
    yield _least_coverage(hits, "Paths")


def _by_subsets(state: LimitState, seed: int) -> tuple[float, float]:
    """Give the relative error and the time of OpenTURNS's subset sampling, 10,000 to a level."""
    import openturns as ot

    def on_a_sample(points: Any) -> Any:
        return state.g(np.asarray(points).T, np)[:, None]

    ot.RandomGenerator.SetSeed(seed)
    law = (
        ot.JointDistribution([ot.Exponential(1.0)] * state.size)
        if state.is_exponential
        else ot.Normal(state.size)
    )
    g = ot.PythonFunction(state.size, 1, func_sample=on_a_sample)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(law)), ot.Less(), 0.0)
    search, began = ot.SubsetSampling(event), time.perf_counter()
    search.setMaximumOuterSampling(1)
    search.setBlockSize(10_000)
    search.run()
    return (
        search.getResult().getProbabilityEstimate() / state.chance - 1,
        time.perf_counter() - began,
    )


def against_subsets(keys: int = 20) -> Iterator[Figure]:
    gains, firsts, theirs = {}, [], []
    for name, state in LIMIT_STATES.items():
        errors, _, times = _errors(state.case(), keys, BUDGET)
        rival, seconds = np.transpose([_by_subsets(state, seed) for seed in range(keys)])
        own = np.mean(errors[:, 0] ** 2) * np.median(times)
        gains[name] = float(np.mean(rival**2) * np.median(seconds) / own)
        firsts.append(times[0])
        theirs.append(seconds[0])
    work = "7 limit states: median efficiency over OpenTURNS's subset sampling"
    detail = (
        f"from {min(gains.values()):.3g} to {max(gains.values()):,.0f}; a first answer takes "
        f"{np.median(firsts):.2g} and {np.median(theirs):.2g} s"
    )
    yield Figure(work, statistics.median(gains.values()), 100, detail=detail)

"""`fit` against exact likelihoods, and beside pyABC and simulated moments by differences."""

import logging
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numba
import numpy as np
from scipy import optimize

import jaxgrad as jg
from benchmarks import fitting_cases
from benchmarks.fitting_cases import CASES, EYAM, EYAM_BEST, EYAM_STDERR
from benchmarks.harness import Figure

KEY = jax.random.key(0)
_BINS, _MOST_SECONDS = 25, 150


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def _off_by_three(truth: np.ndarray) -> np.ndarray:
    return truth * np.resize([3, 1 / 3], len(truth))


def _fit(model: Any, start: Any, data: Any, key: Any = KEY) -> jg.Fit:
    return jg.fit(model, start, data, key=key, progress=False)


def accuracy() -> Iterator[Figure]:
    gaps, errors, times = {}, {}, {}
    for name, build in CASES.items():
        case, data = build(), build().data(0)
        found, times[name] = _timed(lambda c=case, d=data: _fit(c.model, _off_by_three(c.truth), d))
        best, stderr = case.maximum_likelihood(data)
        gaps[name], errors[name] = (
            np.abs((found.theta - best) / stderr).max(),
            np.abs(found.stderr / stderr - 1).max(),
        )
    found, times["Eyam"] = _timed(
        lambda: _fit(fitting_cases.eyam(), {"alpha": 9.6, "beta": 0.0065}, EYAM)
    )
    gaps["Eyam"] = max(abs(found.theta[n] - EYAM_BEST[n]) / EYAM_STDERR[n] for n in EYAM_BEST)
    for work, own, factor, most in [
        ("4 fits: most standard errors from the exact maximum likelihood", gaps, 1, 0.5),
        ("3 fits: most % by which a standard error differs from the exact one", errors, 100, 15),
        ("4 fits: most seconds, with compiling", times, 1, 10),
    ]:
        yield Figure(
            work, factor * float(max(own.values())), high=most, detail=f"on {max(own, key=own.get)}"
        )
    model = fitting_cases.many_rates()
    data = jax.vmap(lambda u: model(model.theta, u))(jax.random.uniform(KEY, (500, *model.shape)))
    seconds = _timed(lambda: _fit(model, _off_by_three(model.theta), data))[1]
    yield Figure("A fit of 30 parameters: seconds, with compiling", seconds, high=60)


def coverage(sets: int = 200) -> Iterator[Figure]:
    covered, rejected = [], []
    for case in (build() for build in CASES.values()):
        keys = enumerate(jax.random.split(KEY, sets))
        fits = [
            _fit(case.model, _off_by_three(case.truth), case.data(seed), key) for seed, key in keys
        ]
        covered += list(
            100 * np.mean([np.abs(f.theta - case.truth) < 1.96 * f.stderr for f in fits], 0)
        )
        rejected.append(100 * np.mean([f.p_value < 0.05 for f in fits]))
    for work, shares, low, high in [
        (f"{sets} data sets of 3 models: mean % of 95% intervals that cover", covered, 92, 98),
        (
            f"{sets} data sets of 3 models: mean % that the test of fit rejects at 5%",
            rejected,
            3,
            7,
        ),
    ]:
        yield Figure(
            work, float(np.mean(shares)), low, high, f"from {min(shares):.3g} to {max(shares):.3g}"
        )


@numba.njit(fastmath=True)
def _telegraph(on: float, off: float, make: float, cells: int, seed: int) -> np.ndarray:
    """Give the histogram of the counts of some cells, by Gillespie's method."""
    shares = np.zeros(_BINS)
    for cell in range(cells):
        if seed:  # Each cell keeps its own random numbers as theta moves.
            state = np.uint64(seed + cell) * np.uint64(0x9E3779B97F4A7C15)
        else:
            state = np.uint64(np.random.randint(0, 2**62))
        is_on, count, now = False, 0, 0.0
        while True:
            switch, made = (off, make) if is_on else (on, 0.0)
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            now -= math.log(((state >> np.uint64(40)) + 0.5) / 2**24) / (switch + made + count)
            if now > 6:
                break
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            place = (state >> np.uint64(40)) / 2**24 * (switch + made + count)
            is_on ^= place < switch
            count += (switch <= place < switch + made) - (place >= switch + made)
        shares[min(count, _BINS - 1)] += 1 / cells
    return shares


def _by_differences(start: np.ndarray, observed: np.ndarray, cells: int) -> np.ndarray:
    """Match the histogram by least squares, with central differences on common random numbers."""

    def residuals(logs: np.ndarray) -> np.ndarray:
        return (_telegraph(*np.exp(logs), cells, 1) - observed) / np.sqrt(observed + 1e-3)

    def jacobian(logs: np.ndarray) -> np.ndarray:
        return (
            np.transpose([residuals(logs + h) - residuals(logs - h) for h in 0.1 * np.eye(3)]) / 0.2
        )

    return np.exp(
        optimize.least_squares(residuals, np.log(start), jacobian, xtol=2e-3, ftol=1e-3).x
    )


def _by_abc(
    truth: np.ndarray, observed: np.ndarray, cells: int, is_accurate: Callable[..., bool]
) -> bool:
    """Run pyABC, a generation at a time, and tell whether it became accurate in time."""
    import pyabc

    logging.disable(logging.INFO)
    ranges = {
        name: pyabc.RV("uniform", math.log(x / 3), math.log(9))
        for name, x in zip("abc", truth, strict=True)
    }
    search = pyabc.ABCSMC(
        lambda logs: {"shares": _telegraph(*(math.exp(logs[name]) for name in "abc"), cells, 0)},
        pyabc.Distribution(**ranges),
        lambda a, b: float(((a["shares"] - b["shares"]) ** 2 / (observed + 1e-3)).sum()),
        population_size=200,
        sampler=pyabc.sampler.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        search.new(f"sqlite:///{folder}/abc.db", {"shares": observed})
        deadline = time.perf_counter() + _MOST_SECONDS
        while time.perf_counter() < deadline:
            logs, weights = search.run(max_nr_populations=1).get_distribution()
            points = np.exp(logs[list("abc")].to_numpy())
            if is_accurate(weights @ points, np.sqrt(weights @ (points - weights @ points) ** 2)):
                return True
    return False


def rivals() -> Iterator[Figure]:
    """Each side starts cold, so both compile. A rival is accurate within half a standard error."""
    case, data = CASES["telegraph"](), CASES["telegraph"]().data(0)
    (best, stderr), start = case.maximum_likelihood(data), _off_by_three(case.truth)
    observed = np.bincount(np.minimum(data, _BINS - 1), minlength=_BINS) / len(data)

    def is_accurate(theta: np.ndarray, spread: Any = 0.0) -> bool:
        return bool((np.abs(theta - best) < stderr / 2).all() and (spread < 1.5 * stderr).all())

    found, own = _timed(lambda: _fit(case.model, start, data))
    if not is_accurate(np.asarray(found.theta)):
        raise SystemExit(f"The fit is {found.theta}, but the exact one is {best}.")
    compiling = _timed(lambda: _telegraph(1.0, 1.0, 1.0, 1, 1))[1]
    for cells in len(data) * np.array([5, 20, 80]):  # It gets the fewest cells that will do.
        theta, seconds = _timed(lambda cells=cells: _by_differences(start, observed, cells))
        if has_arrived := is_accurate(theta):
            break
    work, note = (
        "The telegraph gene: speed over simulated moments by differences",
        "" if has_arrived else ", not accurate",
    )
    yield Figure(
        work,
        (seconds + compiling) / own,
        5,
        detail=f"{own:.2g} and {seconds + compiling:.2g} s{note}",
    )
    has_arrived, seconds = _timed(lambda: _by_abc(case.truth, observed, len(data), is_accurate))
    note = "" if has_arrived else ", when it was stopped short of that accuracy"
    yield Figure(
        "The telegraph gene: speed over pyABC",
        (seconds + compiling) / own,
        30,
        detail=f"{own:.2g} and {seconds + compiling:.3g} s{note}",
    )

"""The default on ordinary event models, against `LR` and `FDC`; `tune`; and a budget."""

import contextlib
import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from benchmarks import as_written
from benchmarks.harness import Figure, ours, race, run_alone, variance
from benchmarks.ordinary_models import CASES, births_and_deaths, priced_queue, weibull_queue
from jaxgrad import models


def _differences(theta: Any, share: float) -> jg.FDC:
    return jg.FDC(jax.tree.map(lambda x: share * np.abs(x), theta))


def _by_xla(side: Callable[[], Any]) -> Callable[[], Any]:
    def run() -> Any:
        with jg.backend("xla"):
            return side()

    return run


def _route(est: jg.Estimate) -> str:
    return f"by `{est.method.split()[1].strip(',')}`"


def _spread(figures: dict[str, float]) -> str:
    worst, best = min(figures, key=figures.__getitem__), max(figures.values())
    return f"the worst is {figures[worst]:.2g}, on {worst.lower()}, and the best {best:.3g}"


def efficiency() -> Iterator[Figure]:
    over_scores, over_differences = {}, {}
    for name, case in CASES.items():
        model, methods = case.build(), [jg.Auto(), _differences(case.theta, case.step), jg.LR()]
        sides = [ours(model, case.theta, case.n, method=m, check=False) for m in methods]
        try:
            sides[-1]()
        except jg.NotApplicableError:
            sides.pop()
        times, results = race(_by_xla(sides[1]), *sides, rounds=3)
        by_xla, own, plain, *scored = (t * variance(e) for t, e in zip(times, results, strict=True))
        plain = min(plain, by_xla)  # the rival gets whichever back end is better for it
        over_differences[name] = plain / own
        least = 1 if case.regenerates else -math.inf
        yield Figure(
            f"{name}: efficiency over `FDC`", plain / own, least, detail=_route(results[1])
        )
        if scored:
            over_scores[name] = scored[0] / own
            yield Figure(f"{name}: efficiency over `LR`", over_scores[name], 0.8)
        jax.clear_caches()
    for rival, gains, least in [("FDC", over_differences, 3), ("LR", over_scores, -math.inf)]:
        work = f"Ordinary models: median efficiency of `Auto` over `{rival}`"
        yield Figure(work, statistics.median(gains.values()), least, detail=_spread(gains))


def costs() -> Iterator[Figure]:
    theta, n = np.array([1.2, 1.0]), 2**12
    for name in ("Weibull queue to time 500", "Two lognormal stations", "Blocking and routing"):
        case, model = CASES[name], CASES[name].build()
        sides = ours(model, case.theta, n, check=False), run_alone(model, case.theta, n)
        whole, alone = race(*sides, rounds=3)[0]
        yield Figure(f"{name}: time with the gradient over the run alone", whole / alone, high=15)

    runs = {t: ours(weibull_queue(t, reduce="mean"), theta, n)() for t in (300.0, 1000.0, 3000.0)}
    products = {until * n * variance(est): _route(est) for until, est in runs.items()}
    yield Figure(
        "Weibull queue: length x variance of a time average from 300 to 3,000, most over least",
        max(products) / min(products),
        high=1.5,
        detail=", ".join(f"{product:.3g} {route}" for product, route in products.items()),
    )

    rates = CASES["Births and deaths"].theta
    sides = (ours(births_and_deaths(t), rates, 2**13) for t in (50.0, np.arange(1.0, 51)))
    once, often = race(*sides, rounds=3)[0]
    yield Figure("Births and deaths: time for 50 readings over one", often / once, high=1.5)

    few, many = race(*(ours(priced_queue(d), np.ones(d), n) for d in (10, 100)), rounds=3)[0]
    yield Figure("A queue with a rate for each length: time for 100 over 10", many / few, high=3)


def _error_times_time(model: Any, theta: Any, n: int, method: Any, truth: jg.Estimate) -> float:
    """A step's bias is that of a run 8 times as long, from a longer, unbiased one."""
    (seconds,), (est,) = race(ours(model, theta, n, method=method), rounds=2)
    if not isinstance(method, jg.FDC):
        return seconds * variance(est)
    long = jg.estimate(model, theta, key=jax.random.key(2), n=8 * n, method=method, progress=False)
    gaps = jax.tree.map(lambda a, b: np.sum((a - b) ** 2), long.grad, truth.grad)
    squared_bias = sum(jax.tree.leaves(gaps)) - 4 * (variance(long) + variance(truth))
    return seconds * (variance(est) + max(squared_bias, 0))


def tuning() -> Iterator[Figure]:
    """Against the best of a grid of methods, each run at full size on another key."""
    cases = {
        fn.__name__: (jg.Keyed(fn), np.array(as_written.THETAS[fn]), 2**14)
        for fn in (as_written.stock_keys, as_written.fit_to_data, as_written.offspring)
    }
    for name in ("Weibull queue to time 20", "Lognormal queue with no limit", "Births and deaths"):
        cases[name] = CASES[name].build(), CASES[name].theta, CASES[name].n
    cases["race"] = models.race(), 1.0, 2**16
    losses = {}
    for name, (model, theta, n) in cases.items():
        chosen = jg.tune(model, theta, key=jax.random.key(1), n=n)
        truth = jg.estimate(model, theta, key=jax.random.key(3), n=32 * n, progress=False)
        grid = [jg.Auto(), jg.Auto(slots=16), jg.LR(), jg.DPA(), jg.WD()]
        grid += [_differences(theta, share) for share in (0.002, 0.005, 0.02, 0.05)]
        found = []
        for method in [chosen, *grid]:
            with (
                warnings.catch_warnings(),
                contextlib.suppress(jg.NotApplicableError, jg.BiasWarning),
            ):
                warnings.simplefilter("error", jg.BiasWarning)
                found.append(_error_times_time(model, theta, n, method, truth))
        losses[name] = found[0] / min(found)
        work = f"{name}: error x time of `tune`'s choice over the best"
        yield Figure(work, losses[name], high=2, detail=type(chosen).__name__)
        jax.clear_caches()
    work = "`tune` on 7 models: most error x time over that of the best method"
    yield Figure(work, max(losses.values()), high=2)


def budget() -> Iterator[Figure]:
    model = jg.Keyed(lambda theta, key: jnp.sum((theta - 3 - jax.random.normal(key, (5,))) ** 2))
    found = [
        jg.minimize(model, np.full(5, 20.0), key=key, budget=1000, progress=False).theta
        for key in jax.random.split(jax.random.key(0), 100)
    ]
    work = "A noisy quadratic, with a budget of 1,000: error over that of the sample mean"
    yield Figure(work, float(np.sqrt(1000 * np.mean((np.array(found) - 3) ** 2))), high=1.5)

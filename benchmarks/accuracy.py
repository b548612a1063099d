"""Statistical figures: optimisers' rates, the gain from Sobol points, and the check's mistakes."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxgrad as jg
from benchmarks.harness import Figure, ours
from benchmarks.specimens import BIASED, SOUND, UNTUNED_BIASED, UNTUNED_SOUND
from jaxgrad import dist, models


def rates() -> Iterator[Figure]:
    """On E[exp(X) - 2 X] with X normal, whose third derivative gives differences their bias."""
    model = jg.Model(
        lambda m: {"x": dist.Normal(m, 0.5)}, lambda m, x: jax.numpy.exp(x["x"]) - 2 * x["x"]
    )
    best, steps = np.log(2) - 0.125, np.geomspace(300, 30_000, 9).astype(int)
    for name, method, rate in [
        ("Robbins-Monro", jg.IPA(), 1 / 2),
        ("Kiefer-Wolfowitz", jg.FD(step=1.0), 1 / 3),
    ]:
        options: dict = {
            "steps": steps[-1],
            "n": 1,
            "gain": 0.5,
            "bounds": (-3, 4),
            "check": False,
            "progress": False,
        }
        paths = [
            np.asarray(jg.minimize(model, 0.0, key=key, method=method, **options).trajectory)[steps]
            for key in jax.random.split(jax.random.key(0), 200)
        ]
        errors = np.sqrt(((np.array(paths) - best) ** 2).mean(0))
        fitted = -np.polyfit(np.log(steps), np.log(errors), 1)[0]
        yield Figure(f"{name}: fitted rate", fitted, rate - 0.05, rate + 0.05)


def sobol() -> Iterator[Figure]:
    option = models.asian()
    plain, quasi = (
        ours(option, option.theta, 2**18, sampling=s)().grad_stderr["spot"]
        for s in ("random", "sobol")
    )
    yield Figure(
        "Asian delta, n = 262,144: variance of plain sampling over Sobol",
        float(plain / quasi) ** 2,
        1,
    )


def _speaks(model: Any, theta: Any, method: Any, key: Any, n: int = 10_000) -> set[type]:
    """The kinds of warning that `estimate` gives, with a refusal counted as one of bias."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            jg.estimate(model, theta, key=key, n=n, method=method, progress=False)
        except jg.NotApplicableError:
            return {jg.BiasWarning}
    return {warning.category for warning in caught}


def alarms() -> Iterator[Figure]:
    keys = jax.random.split(jax.random.key(0), 3)
    for mistake, specimens, should_speak in [
        ("False alarms", SOUND | UNTUNED_SOUND, False),
        ("Misses", BIASED | UNTUNED_BIASED, True),
    ]:
        wrong: dict[str, list[str]] = {"`check`": [], "`estimate`": []}
        for name, (model, theta, method) in specimens.items():
            for key in keys:
                warned = jg.BiasWarning in _speaks(model, theta, method, key)
                found = not jg.check(model, theta, key=key, method=method, n=2048).ok
                for form, spoke in [("`check`", found), ("`estimate`", warned)]:
                    wrong[form] += [name] * (spoke != should_speak)
        for form, names in wrong.items():
            work = f"{mistake} of {form} in {len(specimens)} models x {len(keys)} keys"
            yield Figure(work, len(names), detail=", ".join(dict.fromkeys(names)))
    unbiased = SOUND | UNTUNED_SOUND
    yield _distrusted(unbiased)
    yield _distrusted({name: s for name, s in unbiased.items() if not name.startswith("steep")})


def difference_check() -> Iterator[Figure]:
    """On models whose form shows nothing amiss, so that the difference check alone can speak."""
    sound = [
        (model, model.theta)
        for model in (
            models.mm1(horizon=20),
            models.inventory_cost(horizon=20),
            models.european(),
            models.digital(),
            models.race(),
        )
    ]
    keys = jax.random.split(jax.random.key(2), 1000)
    alarms = sum(
        jg.BiasWarning in _speaks(model, _nudged(theta, number), jg.Auto(), key, n=2000)
        for model, theta in sound
        for number, key in enumerate(keys)
    )
    calls = len(sound) * len(keys)
    yield Figure(f"False alarms in {calls:,} calls on sound models", alarms, high=calls / 1000)
    for title, output in [("smooth", jax.numpy.exp), ("with a jump", lambda x: x + (x > 1))]:
        seen = [
            share
            for share in (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
            if _is_mostly_seen(_detaching(output, share), keys[:10])
        ]
        yield Figure(f"Least % of bias seen in 9 of 10 calls, {title}", 100 * min(seen, default=1))


def _nudged(theta: Any, number: int) -> Any:
    return jax.tree.map(lambda x: x * (1 + 1e-5 * number), theta)


def _detaching(output: Any, share: float) -> jg.Keyed:
    """A model that drops a share of its gradient."""

    def fn(m: Any, key: Any) -> Any:
        return output((1 - share) * m + share * jax.lax.stop_gradient(m) + jax.random.normal(key))

    return jg.Keyed(fn, jumps=True)


def _is_mostly_seen(model: jg.Keyed, keys: Any) -> bool:
    thetas = (_nudged(0.5, number) for number in range(len(keys)))
    spoken = (_speaks(model, t, jg.Auto(), key) for t, key in zip(thetas, keys, strict=True))
    return sum(jg.BiasWarning in kinds for kinds in spoken) >= 0.9 * len(keys)


def _distrusted(specimens: dict[str, Any]) -> Figure:
    keys = jax.random.split(jax.random.key(1), 10)
    names = [
        name
        for name, specimen in specimens.items()
        for key in keys
        if UserWarning in _speaks(*specimen, key)
    ]
    work = f"% of intervals distrusted in {len(specimens)} sound models x {len(keys)} keys"
    detail = ", ".join(f"{name}: {count}" for name, count in Counter(names).items())
    return Figure(work, 100 * len(names) / (len(specimens) * len(keys)), high=1, detail=detail)

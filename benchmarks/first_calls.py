"""The time from a model's definition to its first estimate, each in a process of its own.

`python -m benchmarks.first_calls NAME` prints one of them, in seconds.
"""

import functools
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from benchmarks.harness import Figure
from benchmarks.ordinary_models import weibull_queue
from jaxgrad import cli, dist, models

N = 10_000
POLICY = {"s": 200.0, "S": 600.0}


def cost(theta: Any, key: Any) -> Any:
    """The README's example."""

    def day(level: Any, key: Any) -> Any:
        left = level - 200 * jax.random.exponential(key)
        order = left < theta["s"]
        paid = jnp.maximum(left, 0) + 10 * jnp.maximum(-left, 0) + 100 * order
        return jnp.where(order, theta["S"], left), paid

    return jax.lax.scan(day, theta["S"], jax.random.split(key, 1000))[1].mean()


def plain() -> Any:
    keys = jax.random.split(jax.random.key(0), N)
    return jax.jit(jax.vmap(jax.grad(cost), (None, 0)))(POLICY, keys)


def births() -> jg.Chain:
    return jg.Chain(
        lambda rate, size: {"born": dist.Poisson(1 + rate * size)},
        lambda rate: 5,
        lambda rate, size, x: (x["born"], size),
        horizon=20,
    )


def epidemic() -> jg.Chain:
    def inputs(theta: Any, counts: Any) -> Any:
        well, ill = counts
        catches = -jnp.expm1(-theta[0] * ill / 100)
        return {"caught": dist.Binomial(well, catches), "cured": dist.Binomial(ill, theta[1])}

    def step(theta: Any, counts: Any, x: Any) -> Any:
        well, ill = counts
        return (well - x["caught"], ill + x["caught"] - x["cured"]), ill

    return jg.Chain(inputs, lambda theta: (95, 5), step, horizon=20)


def ring(law: Callable[[Any], dist.Distribution]) -> jg.Events:
    def parts(means: Any) -> Any:
        return {"job": models.Source(dist.Exponential(rate=1.0), "0")} | {
            str(i): models.Station(law(means[i]), {str((i + 1) % 10): 0.8}, capacity=5)
            for i in range(10)
        }

    return models.queueing_network(parts, 10.0, report=["present"])


LAWS = {
    "Bernoulli": dist.Bernoulli,
    "Beta": lambda t: dist.Beta(4 * t, 5.0),
    "Binomial": lambda t: dist.Binomial(50, t),
    "Categorical": lambda t: dist.Categorical([t / 2, 0.5, 0.5 - t / 2]),
    "Cauchy": lambda t: dist.Cauchy(t, 1.0),
    "Dirichlet": lambda t: dist.Dirichlet(jnp.array([4 * t, 2.0, 3.0])),
    "Discrete": lambda t: dist.Discrete([10, 40], [t, 1 - t]),
    "Empirical": lambda t: dist.Empirical(t * jnp.arange(100.0)),
    "Exponential": lambda t: dist.Exponential(mean=40 * t),
    "Gamma": lambda t: dist.Gamma(5 * t, scale=8.0),
    "Geometric": dist.Geometric,
    "Gumbel": lambda t: dist.Gumbel(t, 9.0),
    "LogNormal": lambda t: dist.LogNormal(t, 1.0),
    "Logistic": lambda t: dist.Logistic(t, 9.0),
    "Mixture": lambda t: dist.Mixture([t, 1 - t], [dist.Poisson(20 * t), dist.Poisson(35.0)]),
    "MultivariateNormal": lambda t: dist.MultivariateNormal(jnp.full(2, t), t + 99 * jnp.eye(2)),
    "NegativeBinomial": lambda t: dist.NegativeBinomial(20.0, t),
    "Normal": lambda t: dist.Normal(t, 20.0),
    "Pareto": lambda t: dist.Pareto(alpha=10 * t, scale=20.0),
    "Poisson": lambda t: dist.Poisson(40 * t),
    "StudentT": lambda t: dist.StudentT(10 * t, 0.0, 20.0),
    "Triangular": lambda t: dist.Triangular(0.0, 40 * t, 50.0),
    "Truncated": lambda t: dist.Truncated(dist.Normal(40 * t, 9.0), 0.0),
    "Uniform": lambda t: dist.Uniform(0.0, 100 * t),
    "Weibull": lambda t: dist.Weibull(concentration=4 * t, scale=25.0),
}


def _with_input(law: Callable[[Any], dist.Distribution]) -> jg.Chain:
    def step(theta: Any, work: Any, x: Any) -> Any:
        return jnp.maximum(work + x["amount"].sum() - 30, 0), work + jnp.tanh(x["amount"]).sum()

    return jg.Chain(lambda theta, work: {"amount": law(theta)}, lambda theta: 0.0, step, 30)


CASES: dict[str, tuple[Callable[[], Any], Any]] = {
    "README": (lambda: jg.Keyed(cost), POLICY),
    "births": (births, 0.8),
    "epidemic": (epidemic, np.array([0.6, 0.3])),
    "queue": (lambda: weibull_queue(20.0), np.array([1.2, 1.0])),
    "exponential ring": (lambda: ring(lambda m: dist.Exponential(mean=m)), np.full(10, 0.6)),
    "lognormal ring": (lambda: ring(lambda m: dist.LogNormal(jnp.log(m), 0.5)), np.full(10, 0.6)),
    **{name: (build, None) for name, build in cli._catalogue().items()},
    **{name: (functools.partial(_with_input, law), 0.5) for name, law in LAWS.items()},
}


def first_call(name: str) -> Any:
    if name == "plain":
        return plain()
    build, theta = CASES[name]
    model = build()
    theta = model.theta if theta is None else theta
    return jg.estimate(model, theta, key=jax.random.key(0), n=N, progress=False)


@functools.cache
def seconds(name: str, folder: Path | None = None) -> float:
    """Time a first call, with the library that lies in a folder if one is given."""
    command = [sys.executable, "-W", "ignore", "-m", __name__, name]
    return float(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=folder).stdout)


def _slowest(work: str, names: Iterable[str], most: float) -> Figure:
    times = {name: seconds(name) for name in names}
    worst = max(times, key=times.__getitem__)
    detail = f"{times[worst]:.1f} s"
    if len(times) > 1:
        over = sum(taken > most * seconds("README") for taken in times.values())
        detail = f"{worst}, {detail}; the median is {np.median(list(times.values())):.1f} s"
        detail += f", and {over} of {len(times)} take over {most:g} times"
    work = f"First call, {work}: time over the README's"
    return Figure(work, times[worst] / seconds("README"), high=most, detail=detail)


def examples() -> Iterator[Figure]:
    detail = f"{seconds('README'):.1f} and {seconds('plain'):.1f} s"
    work = "First call, the README's example: time over plain `jit(vmap(grad))`"
    yield Figure(work, seconds("README") / seconds("plain"), high=1, detail=detail)
    yield _slowest("a Poisson input that follows the state", ["births"], 2.5)
    yield _slowest("two binomial inputs that follow the state", ["epidemic"], 2.5)
    yield _slowest("a queue with Weibull service, as `Events`", ["queue"], 2.5)
    yield _slowest("10 exponential stations", ["exponential ring"], 5)
    yield _slowest("10 lognormal stations", ["lognormal ring"], 5)


def catalogue() -> Iterator[Figure]:
    yield _slowest("the slowest ready-made model", cli._catalogue(), 5)
    yield _slowest("the slowest law as an input", LAWS, 5)


if __name__ == "__main__":
    began = time.perf_counter()
    jax.block_until_ready(first_call(sys.argv[1]))
    print(time.perf_counter() - began)

"""Fu (2005), Stochastic Gradient Estimation: the table of derivatives, law by law.

Each cell is the derivative of E[exp(-0.3 X^2) + arctan X]. The "printed" figure is what the printed
formula gives, which is the true one except where it is misprinted.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxgrad as jg
from jaxgrad import dist
from papers.cells import Cell

# The law, theta, the true derivative, and the estimators that the table gives.
_ROWS: dict[str, tuple[Any, float, float, str]] = {
    "Bernoulli(theta)": (dist.Bernoulli, 0.3, 0.526216384, "WD LR"),
    "geometric(theta)": (dist.Geometric, 0.3, 0.064856434, "WD LR"),
    "binomial(5, theta)": (lambda t: dist.Binomial(5, t), 0.3, 0.275645101, "WD LR"),
    "Poisson(theta)": (dist.Poisson, 1.3, 0.083828277, "WD LR"),
    "normal(theta, 0.8)": (lambda t: dist.Normal(t, 0.8), 1.3, 0.112327881, "WD IPA LR"),
    "normal(0.4, theta)": (lambda t: dist.Normal(0.4, t), 1.3, -0.349037412, "WD IPA LR"),
    "uniform(0, theta)": (lambda t: dist.Uniform(0, t), 1.3, 0.099237199, "WD IPA"),
    "uniform(theta +- 0.6)": (
        lambda t: dist.Uniform(t - 0.6, t + 0.6),
        1.3,
        -0.040936065,
        "WD IPA",
    ),
    "uniform(0.4 +- theta)": (
        lambda t: dist.Uniform(0.4 - t, 0.4 + t),
        1.3,
        -0.268195941,
        "WD IPA",
    ),
    "exponential(theta)": (lambda t: dist.Exponential(mean=t), 1.3, 0.027793024, "WD RPA IPA LR"),
    "Weibull(2.5, theta)": (
        lambda t: dist.Weibull(concentration=2.5, scale=t),
        1.3,
        -0.018764695,
        "WD IPA LR",
    ),
    "gamma(2.5, theta)": (lambda t: dist.Gamma(2.5, scale=t), 1.3, -0.015135574, "WD IPA LR"),
    "Pareto(2.5, theta)": (lambda t: dist.Pareto(alpha=2.5, scale=t), 1.3, -0.150974100, "WD IPA"),
    # The table's last discrete law has an atom at theta, so its derivative is 0.3 g'(1.3).
    "theta with probability 0.3, else 0": (
        lambda t: dist.Discrete([t, 0.0], [0.3, 0.7]),
        1.3,
        -0.029413797,
        "IPA",
    ),
}
_MISPRINTED = {
    ("normal(theta, 0.8)", "WD"): 0.019135153,
    ("uniform(0.4 +- theta)", "WD"): -0.581091206,
    ("Weibull(2.5, theta)", "LR"): -1.703308760,
}


def cells(quick: bool) -> Iterator[Cell]:
    for row, (law, theta, truth, names) in list(_ROWS.items())[:: 3 if quick else 1]:
        model = jg.Model(
            inputs=lambda theta, law=law: {"x": law(theta)},  # type: ignore[misc]
            output=lambda theta, x: jnp.exp(-0.3 * x["x"] ** 2) + jnp.arctan(x["x"]),
        )
        for name in names.split():
            method, n = getattr(jg, name)(), 20_000 if quick else 1_000_000
            est = jg.estimate(
                model, theta, key=jax.random.key(0), n=n, method=method, check=False, progress=False
            )
            printed, note = (
                _MISPRINTED.get((row, name), truth),
                "misprint" * ((row, name) in _MISPRINTED),
            )
            yield Cell(
                "Fu, Table 1",
                row,
                name,
                printed,
                truth,
                float(est.grad),
                float(est.grad_stderr),
                note=note,
            )

"""A race between two exponential times, and its smoothings (L'Ecuyer and Perron)."""

from typing import Literal

import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad import Model, dist
from jaxgrad.models._shared import POSITIVE, Array, choose


def race(smoothing: Literal["S1", "S2", "S3L", "S3R"] | None = None) -> Model:
    """Probability that an exponential time of mean theta ends before one of mean 1.

    Args:
        smoothing: A surrogate for which `IPA` is unbiased. "S1" conditions on the first time, and
            "S2" on the second. "S3L" and "S3R" condition on the first time and on who won; only
            their derivatives are smoothed, so they are not for differences.
    """

    def laws(theta: Array) -> dict[str, dist.Distribution]:
        return {"first": dist.Exponential(mean=theta), "second": dist.Exponential(mean=1.0)}

    def relative(chance: Array) -> Array:
        return chance / stop_gradient(chance)

    def output(theta: Array, x: dict[str, Array]) -> Array:
        first, second = laws(theta).values()
        won = x["first"] < x["second"]
        return smoothed(first, second, x, won)

    smoothed = choose(
        "smoothing",
        smoothing,
        {
            None: lambda first, second, x, won: won,
            "S1": lambda first, second, x, won: second.sf(x["first"]),
            "S2": lambda first, second, x, won: first.cdf(x["second"]),
            "S3L": lambda first, second, x, won: jnp.where(
                won, 1, 1 - relative(second.cdf(x["first"]))
            ),
            "S3R": lambda first, second, x, won: jnp.where(won, relative(second.sf(x["first"])), 0),
        },
    )
    return Model(
        inputs=laws,
        output=output,
        jumps=False if smoothing else None,  # A surrogate has its own term.
        bounds=POSITIVE,
        exact=lambda theta: 1 / (1 + theta),
        theta=1.0,
    )

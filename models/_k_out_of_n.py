"""The lifetime of a system that works while k of its N components do (L'Ecuyer, 1989)."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln

from jaxgrad import Model, dist
from jaxgrad.models._shared import POSITIVE, Array, choose, require_count

_LAWS = {
    "exponential": lambda theta: dist.Exponential(mean=theta),
    "weibull": lambda theta: dist.Weibull(concentration=theta, scale=1.0),
    "uniform": lambda theta: dist.Uniform(0.0, theta),
}


class _OrderStatistic(dist.Distribution):
    """The law of the draw that has `below` others below it, and `above` others above."""

    def __init__(self, law: dist.Distribution, below: int, above: int) -> None:
        self.law, self.below, self.above = law, below, above

    def icdf(self, u: Array) -> Array:
        return self.law.icdf(dist.Beta(self.below + 1, self.above + 1).icdf(u))

    def log_prob(self, x: Array) -> Array:
        others = self.below * jnp.log(self.law.cdf(x)) + self.above * jnp.log(self.law.sf(x))
        return self.law.log_prob(x) + others - betaln(self.below + 1, self.above + 1)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.law.support


def k_out_of_n(
    k: int = 2,
    n: int = 8,
    *,
    law: Literal["exponential", "weibull", "uniform"] = "exponential",
    inputs: Literal["lifetimes", "failure", "spacings"] = "lifetimes",
) -> Model:
    """Time until fewer than k of n components work.

    Args:
        law: Of a component's lifetime. Theta is its mean, its concentration, or its upper end.
        inputs: What is drawn, and so what `LR` scores: every lifetime (the paper's LR1), the
            system's failure time alone (LR2), or the times between failures (its Markov-chain
            estimator, for exponential lifetimes).
    """
    require_count("k", k)
    require_count("n", n, least=k)
    if inputs == "spacings" and law != "exponential":
        raise ValueError("The times between failures are independent only for law='exponential'.")
    life, working = choose("law", law, _LAWS), np.arange(k, n + 1)
    draw, lifetime = choose(
        "inputs",
        inputs,
        {
            "lifetimes": (lambda theta: life(theta).expand(n), lambda x: jnp.sort(x)[n - k]),
            "failure": (lambda theta: _OrderStatistic(life(theta), n - k, k - 1), lambda x: x),
            "spacings": (lambda theta: dist.Exponential(mean=theta / working), jnp.sum),
        },
    )

    def exact(theta: Array) -> Array:
        if law == "uniform":
            return theta * (n - k + 1) / (n + 1)
        # The trapezoid rule runs over the logarithm of a unit exponential.
        log_life = jnp.linspace(-20.0, 5.0, 2001)
        unit = _OrderStatistic(dist.Exponential(mean=1.0), n - k, k - 1)
        weights = jnp.nan_to_num(jnp.exp(unit.log_prob(jnp.exp(log_life)) + log_life))
        lives = jnp.exp(log_life / theta) if law == "weibull" else theta * jnp.exp(log_life)
        return weights @ lives / weights.sum()

    return Model(
        inputs=lambda theta: {inputs: draw(theta)},
        output=lambda theta, x: lifetime(x[inputs]),
        bounds=POSITIVE,
        exact=exact,
        theta=1.0,
    )

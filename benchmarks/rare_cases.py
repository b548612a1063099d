"""Rare events with known probabilities and slopes. The RP problems are those of otbenchmark."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

import jaxgrad as jg
from jaxgrad import dist


class Rare(NamedTuple):
    """The arguments of `tail_probability`, and the exact answers."""

    model: Any
    theta: Any
    level: float
    chance: float
    slopes: list[float]
    peak_of: Any = None

    def run(self, key: Any, budget: int, **options: Any) -> jg.Estimate:
        arguments = self.model, self.theta, self.level
        return jg.tail_probability(
            *arguments, key=key, budget=budget, peak_of=self.peak_of, progress=False, **options
        )


class LimitState(NamedTuple):
    """A structure fails if `g(x, xp) < 0`, where x has its inputs on the first axis."""

    g: Callable[[Any, Any], Any]
    size: int
    chance: float
    slope: float  # This is the slope of P(g < t) at t = 0.
    is_exponential: bool = False

    def case(self) -> Rare:
        law = dist.Exponential(mean=1.0) if self.is_exponential else dist.Normal()
        model = jg.Model(
            lambda t: {"x": law.expand(self.size)}, lambda t, x: t - self.g(x["x"], jnp)
        )
        return Rare(model, 0.0, 0.0, self.chance, [self.slope])


def _four_branches(x: Any, xp: Any) -> Any:
    along, across = (x[0] + x[1]) / 2**0.5, x[0] - x[1]
    bowl, wall = 3 + 0.1 * across**2, 7 / 2**0.5
    return xp.stack([bowl - along, bowl + along, wall - across, wall + across]).min(0)


def _late_opening(x: Any, xp: Any) -> Any:
    first = xp.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
    return xp.minimum(first, xp.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))


LIMIT_STATES = {
    "RP22": LimitState(
        lambda x, xp: 2.5 - (x[0] + x[1]) / 2**0.5 + 0.1 * (x[0] - x[1]) ** 2,
        2,
        4.20731e-3,
        1.2223e-2,
    ),
    "four-branch": LimitState(_four_branches, 2, 2.22280e-3, 7.1407e-3),
    "RP28": LimitState(
        lambda x, xp: (78064 + 11710 * x[0]) * (0.0104 + 0.00156 * x[1]) - 146.14,
        2,
        1.45329e-7,
        8.3975e-9,
    ),
    "RP54": LimitState(lambda x, xp: x.sum(0) - 8.951, 20, 9.90603e-4, 1.2975e-3, True),
    "RP63": LimitState(
        lambda x, xp: 0.1 * (x[1:] ** 2).sum(0) - 4.5 - x[0], 100, 3.76944e-4, 9.2647e-4
    ),
    "RP107": LimitState(lambda x, xp: 5 * 10**0.5 - x.sum(0), 10, 2.86652e-7, 4.7014e-7),
    "RP110": LimitState(_late_opening, 2, 3.19579e-5, 1.4870e-4),
}


def credit() -> Rare:
    """Over 200 of 1,000 obligors default, in a Gaussian copula."""

    def defaults(theta: Any, x: Any) -> Any:
        chance, correlation = theta
        threshold = (ndtri(chance) + jnp.sqrt(correlation) * x["economy"]) / jnp.sqrt(
            1 - correlation
        )
        return dist.Binomial(1000, ndtr(threshold))

    model = jg.Model(
        lambda theta: {"economy": dist.Normal(), "defaults": lambda x: defaults(theta, x)},
        lambda theta, x: x["defaults"],
    )
    return Rare(model, np.array([0.01, 0.2]), 200, 2.254666e-4, [7.08216e-2, 6.47266e-3])


def heavy_tail() -> Rare:
    """Five terms with P(X > x) = (1 + x) ** -2 add up to over 100. Theta is added to their sum.

    The exact values are by numerical convolution.
    """
    model = jg.Model(
        lambda t: {"x": dist.Pareto(alpha=2.0).expand(5)}, lambda t, x: t + (x["x"] - 1).sum()
    )
    return Rare(model, 0.0, 100, 5.34145e-4, [1.10537e-5])


def tandem(rates: list[float], full: int, chance: float, elasticities: list[float]) -> Rare:
    """Two queues in tandem hold so many jobs before they are both empty."""

    def clocks(theta: Any, n: Any) -> Any:
        return {"move": jg.Clock(rate=theta, active=jnp.append(True, n > 0))}

    def fire(theta: Any, n: Any, event: Any) -> Any:
        return n + event["move"][:2] - event["move"][1:], None

    model = jg.Events(
        clocks,
        lambda theta: jnp.array([1, 0]),
        fire,
        final=lambda theta, n: n.sum(),
        stop=lambda theta, n: n.sum() == 0,
        until=np.inf,
    )
    slopes = chance * np.array(elasticities) / rates
    return Rare(model, np.array(rates), full - 1, chance, list(slopes), lambda theta, n: n.sum())


def ruin() -> Rare:
    """An insurer's losses pass its capital of 50, with claims of mean 1 at the rate 1."""
    model = jg.Chain(
        lambda premium, loss: {
            "gap": dist.Exponential(mean=1.0),
            "claim": dist.Exponential(mean=1.0),
        },
        lambda premium: 0.0,
        lambda premium, loss, x: (loss + x["claim"] - premium * x["gap"], loss),
        horizon=2000,
    )
    return Rare(model, 1.25, 50, 3.631994e-5, [-1.191294e-3], lambda premium, loss: loss)


STATIC = {name: state.case for name, state in LIMIT_STATES.items()} | {
    "credit": credit,
    "heavy tail": heavy_tail,
}
PATHS = {
    "tandem to 15": lambda: tandem([0.05, 0.1, 0.85], 15, 3.45876e-5, [13.0005, -12.8671, -0.1333]),
    "tandem to 20": lambda: tandem([0.1, 0.45, 0.45], 20, 5.95112e-12, [18.6957, -9.3478, -9.3478]),
    "tandem to 40": lambda: tandem(
        [0.1, 0.45, 0.45], 40, 1.03399e-24, [38.705, -19.3525, -19.3525]
    ),
    "ruin": ruin,
}

"""Models to fit, each with its exact likelihood. None of those uses the library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, stats

import jaxgrad as jg
from jaxgrad import dist, models


class Case(NamedTuple):
    """A model of one count, its true theta, and the count's law at any theta."""

    model: Any
    truth: np.ndarray
    chances: Callable[[np.ndarray], np.ndarray]

    def data(self, seed: int, size: int = 2000) -> np.ndarray:
        chances = self.chances(self.truth)
        return np.random.default_rng(seed).choice(len(chances), size, p=chances / chances.sum())

    def maximum_likelihood(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the exact estimate, and its standard errors from the Fisher information."""

        def loss(logs: np.ndarray) -> float:
            return -np.log(self.chances(np.exp(logs))[data]).mean()

        best = np.exp(optimize.minimize(loss, np.log(self.truth), method="BFGS", tol=1e-8).x)
        moves = np.diag(1e-5 * best)
        slopes = np.array([self.chances(best + m) - self.chances(best - m) for m in moves]) / (
            2e-5 * best[:, None]
        )
        information = len(data) * slopes / (self.chances(best) + 1e-12) @ slopes.T
        return best, np.sqrt(np.diag(np.linalg.inv(information)))


def _after(time: float, rates: np.ndarray) -> np.ndarray:
    """Give the law of a Markov chain that starts in its first state."""
    return np.maximum(linalg.expm(time * (rates - np.diag(rates.sum(1))))[0], 0)


def telegraph() -> Case:
    """A gene switches on and off, and while on makes molecules that decay at the rate 1."""
    reactions = {
        "off -> on": lambda theta, n: theta[0],
        "on -> off": lambda theta, n: theta[1],
        "on -> on + rna": lambda theta, n: theta[2],
        "rna ->": 1.0,
    }
    model = models.reaction_network(
        {"off": 1, "on": 0, "rna": 0}, reactions, 6.0, output=lambda n: n["rna"]
    )

    def chances(theta: np.ndarray, most: int = 60) -> np.ndarray:
        rates = np.kron([[0, theta[0]], [theta[1], 0]], np.eye(most))
        rates += np.kron(np.diag([0, theta[2]]), np.eye(most, k=1))
        rates += np.kron(np.eye(2), np.diag(np.arange(1.0, most), -1))
        return _after(6.0, rates).reshape(2, most).sum(0)

    return Case(model, np.array([0.6, 1.0, 20.0]), chances)


def finite_queue(room: int = 8, until: float = 4.0) -> Case:
    """The length of an M/M/1/8 queue at a given time, from empty."""
    model = jg.Events(
        lambda theta, n: {
            "arrival": jg.Clock(rate=theta[0], active=n < room),
            "service": jg.Clock(rate=theta[1], active=n > 0),
        },
        lambda theta: 0,
        lambda theta, n, event: (n + event["arrival"] - event["service"], None),
        final=lambda theta, n: n,
        until=until,
    )

    def chances(theta: np.ndarray) -> np.ndarray:
        return _after(until, theta[0] * np.eye(room + 1, k=1) + theta[1] * np.eye(room + 1, k=-1))

    return Case(model, np.array([1.2, 0.9]), chances)


def mixed_poisson() -> Case:
    """A Poisson count whose mean is a gamma draw, with a shape and a scale."""
    model = jg.Model(
        lambda theta: {
            "risk": dist.Gamma(concentration=theta[0], scale=theta[1]),
            "count": lambda x: dist.Poisson(x["risk"]),
        },
        lambda theta, x: x["count"],
    )
    return Case(
        model, np.array([2.5, 1.6]), lambda t: stats.nbinom.pmf(np.arange(80), t[0], 1 / (1 + t[1]))
    )


CASES = {"telegraph": telegraph, "finite queue": finite_queue, "mixed Poisson": mixed_poisson}

# The plague at Eyam in 1666, as Raggett (1982) counted it, and the exact maximum likelihood.
EYAM_MONTHS = [0.5, 1, 1.5, 2, 2.5, 3, 4]
EYAM = {"S": [235, 201, 153, 121, 110, 97, 83], "I": [14, 22, 29, 20, 8, 8, 0]}
EYAM_BEST, EYAM_STDERR = {"alpha": 3.204, "beta": 0.0196}, {"alpha": 0.290, "beta": 0.00179}


def eyam() -> jg.Events:
    return models.reaction_network(
        {"S": 254, "I": 7}, {"S + I -> 2 I": "beta", "I ->": "alpha"}, EYAM_MONTHS
    )


def many_rates(size: int = 30) -> jg.Model:
    """Counts with a rate each, which share one random factor."""
    return jg.Model(
        lambda theta: {
            "factor": dist.LogNormal(0.0, 0.3),
            "counts": lambda x: dist.Poisson(theta * x["factor"] + 0.2 * jnp.roll(theta, 1)),
        },
        lambda theta, x: x["counts"],
        theta=np.linspace(1, 6, size),
    )

"""Exact expectations for small models that carry none, worked out independently of the package."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def integral(function, low, high):
    return (high - low) / 2 * WEIGHTS @ function(low + (high - low) * (NODES + 1) / 2)


def longer_of_two(means):
    return means.sum() - 1 / (1 / means).sum()


def either_late(theta):
    return 1 - jnp.prod(1 - jnp.exp(-theta["deadline"] / theta["means"]))


def one_station(theta, steps=6):
    """A uniformised queue with feedback and arrivals of rate 1, from empty."""
    rate, size = theta["service"][0], steps + 1
    up, down = 1 / (1 + rate), rate * (1 - theta["routing"][0, 0]) / (1 + rate)
    moves = up * jnp.eye(size, k=1) + down * jnp.eye(size, k=-1)
    moves += jnp.diag(1 - moves.sum(1))
    return (
        sum(jnp.linalg.matrix_power(moves, t)[0] @ jnp.arange(size) for t in range(steps)) / steps
    )


def switching(theta, steps=4):
    high, total = 0.0, 0.0
    for _ in range(steps):
        total += 1 + (theta + 3) * high
        high = high * theta * jnp.exp(-theta / (1 + theta)) + (1 - high) * 0.5 * jnp.exp(-theta)
    return total / steps


def one_component(theta, cells=400):
    """Age replacement of a Weibull(2, 1) life until time 1, for an age limit between 1/2 and 1.

    The cost V(t) of the last t units solves a renewal equation. Only one planned visit fits, so V
    is the cost A with none, plus from t = limit on a series in the failure density.
    """
    limit = theta[0]

    def density(x):
        return 2 * x * jnp.exp(-(x**2))

    def renewal(forcing, span):
        """The solution of g = forcing + g * density on a grid over [0, span]."""
        t = span * jnp.linspace(0, 1, cells + 1)
        lag = t[:, None] - t
        trapezoid = jnp.where(jnp.arange(cells + 1) == 0, 0.5, 1) * span / cells
        kernel = jnp.where(lag > 0, density(jnp.abs(lag)), 0) * trapezoid
        return jnp.linalg.solve(jnp.eye(cells + 1) - kernel, forcing(t)), t

    grid, spare = jnp.linspace(0, 1, cells + 1), 1 - limit
    unplanned = renewal(lambda t: 5.5 * -jnp.expm1(-(t**2)), 1.0)[0]

    def a(t):
        return jnp.interp(t, grid, unplanned)

    def change(s):
        """At limit + s, the planned visit takes the place of failures after the limit."""
        late = jax.vmap(
            lambda s: integral(lambda x: density(x) * (5.5 + a(limit + s - x)), limit, limit + s)
        )(s)
        return jnp.exp(-(limit**2)) * (1.5 + a(s)) - late

    return unplanned[-1] + renewal(change, spare)[0][-1]


def _half_year(theta):
    spread = theta["volatility"] * 0.5**0.5
    return 0.025 - spread**2 / 2, spread


def _above(price, level, theta):
    """E[(final - 100) 1{final > level}], where `final` is half a year on from `price`."""
    drift, spread = _half_year(theta)
    z = (jnp.log(price / level) + drift) / spread
    return price * np.exp(0.025) * norm.cdf(z + spread) - 100 * norm.cdf(z)


def _over_first_date(theta, value, low=None, high=None):
    drift, spread = _half_year(theta)

    def z(price, default):
        return default if price is None else (jnp.log(price / theta["spot"]) - drift) / spread

    return integral(
        lambda z: norm.pdf(z) * value(theta["spot"] * jnp.exp(drift + spread * z)),
        z(low, -8),
        z(high, 8),
    )


def barrier_on_two_dates(theta):
    alive = _over_first_date(
        theta, lambda s: _above(s, 100, theta) - _above(s, 130, theta), high=130
    )
    return np.exp(-0.05) * alive


def bermudan_on_two_dates(theta):
    (boundary,) = theta["boundary"]
    early = _over_first_date(theta, lambda s: 100 - s, high=boundary)
    held = _over_first_date(
        theta, lambda s: _above(s, 100, theta) - s * np.exp(0.025) + 100, low=boundary
    )
    return np.exp(-0.025) * early + np.exp(-0.05) * held

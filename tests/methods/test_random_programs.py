"""`Auto` against differences of a quadrature, on small programs that are built at random."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.stats import qmc

import jaxgrad as jg
from tests.helpers import KEY, assert_near

SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - 0.7 * b,
    lambda a, b: a * (b + 0.3),
    lambda a, b: jnp.exp(a - b) / 2,
    lambda a, b: jnp.sin(4 * a) / 2 + b,
    lambda a, b: jnp.maximum(a, 0.9 * b),
    lambda a, b: jnp.abs(a - 0.4) + b,
    lambda a, b: jnp.where(a > b, a, b),
]
DECISIONS = [
    lambda a, b: 1.0 * (a < b),
    lambda a, b: jnp.where(a >= b, a + 0.5, -b),
    lambda a, b: jnp.sign(a - b) / 2,
    lambda a, b: jnp.floor(2 * a + b),
    lambda a, b: jnp.round(a - 2 * b) + (3 * a).astype(int),
    lambda a, b: (a + b) % 0.7,
    lambda a, b: 1.0 * (jnp.maximum(a - b, 0) == 0),
    lambda a, b: jnp.argmin(jnp.array([a, b, 0.45])) / 2,
    lambda a, b: jnp.argsort(jnp.array([a, 0.55, b]))[1] / 2,
    lambda a, b: lax.top_k(jnp.array([0.35, a, b]), 2)[1][1] / 2,
    lambda a, b: jnp.searchsorted(np.array([0.2, 0.5, 0.9]), a * b) / 2,
    lambda a, b: lax.cond(a > 0.6, lambda: 1.0 * (a > b), lambda: b),
    lambda a, b: lax.scan(lambda y, k: (y + k * (y < b), None), a, np.array([0.2, 0.3]))[0],
]


def random_program(seed):
    """Two rounds of a smooth operation and a decision, each reading two earlier values."""
    rng = np.random.default_rng(seed)
    lines = [
        (table[rng.integers(len(table))], rng.choice(3 + place, 2, replace=False))
        for place, table in enumerate([SMOOTH, DECISIONS, SMOOTH, DECISIONS])
    ]

    def fn(theta, u):
        values = [u[0] + 0.37 * theta, u[1] * (0.6 + theta), 0.2 + 0.53 * u[0] + u[1] * theta**2]
        for operation, (a, b) in lines:
            values.append(operation(values[a], values[b]))
        return values[4] + 1.7 * values[6]

    return fn


def by_quadrature(fn, low, high):
    """The mean slope between two thetas, and its standard error."""
    points = qmc.Sobol(2, rng=0).random_base2(20).reshape(8, -1, 2)
    means = jax.jit(lambda t: jax.vmap(jax.vmap(lambda u: fn(t, u)))(points).mean(1))
    slopes = (means(high) - means(low)) / (high - low)
    return slopes.mean(), slopes.std(ddof=1) / 8**0.5


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_auto_agrees_with_a_quadrature(seed, x64):
    """Both are averaged over a window of theta, in which the expectation may have kinks."""
    model, (low, high) = jg.Simulator(random_program(seed), 2), (0.4, 0.43)
    parts = [
        jg.estimate(model, theta, key=KEY, n=512, start=512 * i, check=False, progress=False)
        for i, theta in enumerate(low + (high - low) * (np.arange(16) + 0.5) / 16)
    ]
    grad, stderr = np.array([(part.grad, part.grad_stderr) for part in parts]).T
    truth, error = by_quadrature(model.fn, low, high)
    assert error < 0.02
    assert_near(grad.mean(), np.linalg.norm(stderr) / 16, truth, within=0.15, truth_error=error)

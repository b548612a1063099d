"""Levels that are derived piece by piece, against exact gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import ndtr
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist
from tests.helpers import KEY, assert_grad, one_input

SCALES = np.array([0.8, 1.0, 1.3, 1.1])


def derived(model, theta, n=50_000):
    est = jg.estimate(model, theta, key=KEY, n=n)
    assert "derived levels" in est.method
    assert "sampled" not in est.method
    return est


def of_normals(output, size=4):
    return jg.Simulator(lambda theta, u: output(theta, jax.scipy.special.ndtri(u)), (size,))


SPELLINGS = {
    "max": lambda x: x.max() > 1,
    "any": lambda x: (x > 1).any(),
    "all": lambda x: ~(x <= 1).all(),
    "min": lambda x: (-x).min() < -1,
    "sort": lambda x: jnp.sort(x)[-1] > 1,
    "top_k": lambda x: lax.top_k(x, 1)[0][0] > 1,
    "argmax": lambda x: x[x.argmax()] > 1,
    "cummax": lambda x: lax.cummax(x)[-1] > 1,
    "maximum": lambda x: functools.reduce(jnp.maximum, x) > 1,
    "where": lambda x: functools.reduce(lambda a, b: jnp.where(a > b, a, b), x) > 1,
    "rows": lambda x: x.reshape(2, 2).max(1).max() > 1,
    "stacked": lambda x: jnp.array([x[:2].max(), jnp.maximum(x[2], x[3])]).max() > 1,
    "exp": lambda x: jnp.exp(x.max()) > np.e,
    "twice": lambda x: jnp.concatenate([x, x]).max() > 1,
    "clip": lambda x: jnp.clip(x, 0, 2).max() > 1,
    "cond": lambda x: lax.cond(x[0] > 1, lambda: True, lambda: x[1:].max() > 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(SPELLINGS))
def test_every_spelling_of_the_largest_has_levels(name):
    model = one_input(lambda theta: dist.Normal(0, theta), lambda theta, x: SPELLINGS[name](x))
    truth = jax.grad(lambda theta: 1 - ndtr(1 / theta).prod())(SCALES)
    assert_grad(derived(model, SCALES), truth, within=0.002)


def _folded(t):
    return ndtr(t) - ndtr(-t)


def _positive_parts(t):
    """P(max(a, 0) + max(b, 0) < t) for standard normals, by the trapezoid rule in a."""
    a = t * np.linspace(0, 1, 401)
    return ndtr(t) / 2 + jnp.trapezoid(jax.scipy.stats.norm.pdf(a) * ndtr(t - a), a)


OTHERS = {
    "abs": (lambda t, z: jnp.abs(z[0] + z[1]) < t, lambda t: _folded(t / 2**0.5)),
    "a box": (lambda t, z: jnp.abs(z).max() < t, lambda t: _folded(t) ** 4),
    "a diamond": (lambda t, z: jnp.abs(z[:2]).sum() < t, lambda t: _folded(t / 2**0.5) ** 2),
    "positive parts": (lambda t, z: jnp.maximum(z[:2], 0).sum() < t, _positive_parts),
    "a random index": (lambda t, z: z[(z[3] > 0) + 1 * (z[3] > 1)] < t, ndtr),
    "a random update": (
        lambda t, z: z[:2].at[1 * (z[3] > 0)].add(z[2])[0] < t,
        lambda t: (ndtr(t) + ndtr(t / 2**0.5)) / 2,
    ),
    "a random setting": (lambda t, z: z[:2].at[1 * (z[3] > 0)].set(z[2])[0] < t, ndtr),
    "a mask": (
        lambda t, z: 2 * z[0] * (z[3] > 0) + z[1] * (z[3] <= 0) < t,
        lambda t: (ndtr(t / 2) + ndtr(t)) / 2,
    ),
    "repeated indices": (
        lambda t, z: jnp.zeros(2).at[np.array([0, 1, 0, 1])].add(z)[0] < t,
        lambda t: ndtr(t / 2**0.5),
    ),
    "series and parallel": (
        lambda t, z: z.reshape(2, 2).max(1).min() > t,
        lambda t: (1 - ndtr(t) ** 2) ** 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(OTHERS))
def test_other_choices_have_levels(name):
    output, exact = OTHERS[name]
    assert_grad(derived(of_normals(output), 0.7), jax.grad(exact)(0.7), within=0.003)


def _running_maximum(theta, key):
    def step(most, key):
        return jnp.maximum(most, theta * jax.random.normal(key)), None

    return lax.scan(step, 0.0, jax.random.split(key, 12))[0] > 2


def _peak_of_three():
    return jg.Chain(
        lambda theta, most: {"z": dist.Normal().expand(3)},
        lambda theta: jnp.zeros(3),
        lambda theta, most, x: (jnp.maximum(most, theta * x["z"]), None),
        horizon=4,
        reduce="sum",
        final=lambda theta, most: most.max() > 2,
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [jg.Keyed(_running_maximum), _peak_of_three()])
def test_a_running_maximum_has_its_levels_where_it_was_set(model, pairs_always):
    truth = jax.grad(lambda theta: 1 - ndtr(2 / theta) ** 12)(1.2)
    assert_grad(derived(model, 1.2, n=500_000), truth, within=0.002)


@pytest.mark.slow
def test_a_stock_that_is_drawn_down_at_a_random_index():
    """The first of two stocks of theta lasts through 4 days, of which each takes from either."""

    def step(theta, stock, x):
        stock = stock.at[x["which"].astype(int)].add(-x["demand"])
        return stock, stock[0] >= 0

    model = jg.Chain(
        lambda theta, stock: {"which": dist.Bernoulli(0.5), "demand": dist.Exponential(mean=1.0)},
        lambda theta: jnp.full(2, theta),
        step,
        horizon=4,
        reduce="sum",
    )

    truth = sum(
        stats.binom.pmf(k, days, 0.5) * stats.gamma.pdf(1.5, k)
        for days in range(1, 5)
        for k in range(1, days + 1)
    )
    assert_grad(derived(model, 1.5), truth, within=0.005)


@pytest.mark.slow
def test_the_inputs_of_an_event_have_levels_piece_by_piece():
    model = jg.Events(
        lambda theta, state: {"shock": jg.Clock(rate=2.0)},
        lambda theta: 0,
        lambda theta, state, event: (state, (theta * event["z"]).max() > 1),
        inputs=lambda theta, state: {"z": dist.Normal().expand(4)},
        until=3.0,
    )
    est = jg.estimate(model, SCALES, key=KEY, n=20_000)
    assert "window" not in est.method
    assert_grad(est, jax.grad(lambda t: 6 - 6 * ndtr(1 / t).prod())(SCALES), within=0.02)

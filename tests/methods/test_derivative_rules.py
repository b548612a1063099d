"""Derivatives that JAX's own rules get wrong: at an extreme, at a cusp, and on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxgrad as jg
from jaxgrad import dist
from tests.helpers import KEY, assert_grad, assert_near, slow_but


def series_system(t, key):
    x = jax.random.normal(key, (2,))
    a, c = (x[0] + x[1]) / 2**0.5, 0.1 * (x[0] - x[1]) ** 2
    return jnp.min(jnp.stack([2 - a + c, 2 + a + c])) < t


def four_branches(t, key):
    x = jax.random.normal(key, (2,))
    a, c = (x[0] + x[1]) / 2**0.5, 0.1 * (x[0] - x[1]) ** 2
    gap = x[0] - x[1]
    return jnp.min(jnp.stack([3 + c - a, 3 + c + a, gap + 7 / 2**0.5, 7 / 2**0.5 - gap])) < t


def along_the_diagonal(level, most=np.inf):
    """The density at 0 of the two curved branches, where the other normal is within `most`."""
    return (
        4
        * integrate.quad(lambda b: stats.norm.pdf(b) * stats.norm.pdf(level + 0.2 * b**2), 0, most)[
            0
        ]
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_the_derivative_of_a_minimum_does_not_rest_on_rounding(either_backend):
    est = jg.estimate(jg.Keyed(series_system), 0.0, key=KEY, n=50_000)
    assert_grad(est, along_the_diagonal(2), within=0.002)
    slope = jax.jit(jax.grad(jg.expectation(jg.Keyed(series_system), 50_000)))(0.0, KEY)
    assert_near(slope, est.grad_stderr, along_the_diagonal(2), within=0.002)


@pytest.mark.slow
@pytest.mark.heavy
def test_nor_does_that_of_the_four_branch_system(either_backend, x64):
    straight = 2**0.5 * stats.norm.pdf(3.5) * (1 - 2 * stats.norm.sf(3 + 0.2 * 3.5**2))
    est = jg.estimate(jg.Keyed(four_branches), 0.0, key=KEY, n=400_000)
    assert_grad(est, along_the_diagonal(3, 3.5) + straight, within=2e-4)


def heston(floor, payoff):
    def path(theta, key):
        def step(carry, z):
            log, v = carry
            held = jnp.maximum(v, floor)
            shock = jnp.sqrt(held * 0.05)
            v += 1.5 * (theta[1] - held) * 0.05 + theta[2] * shock * z[1]
            return (log - held * 0.025 + shock * z[0], v), None

        (log, _), _ = jax.lax.scan(step, (0.0, theta[0]), jax.random.normal(key, (20, 2)))
        return payoff(log)

    return jg.Keyed(path)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_hestons_model_runs_as_textbooks_write_it(mode):
    def run(floor):
        model, theta = heston(floor, jnp.square), jnp.array([0.04, 0.04, 0.6])
        return jg.estimate(model, theta, key=KEY, n=4000, method=jg.IPA(mode), check=False)

    np.testing.assert_allclose(run(0.0).grad, run(1e-20).grad, rtol=1e-3)


CUSPS = {
    "sqrt": lambda x: jnp.sqrt(jnp.maximum(x, 0)) ** 3,
    "power": lambda x: (jnp.clip(x, 0) ** 0.75) ** 2,
    "masked": lambda x: jnp.cbrt(x * (x > 0)) ** 4.5,
}


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("name", slow_but(list(CUSPS), "masked"))
def test_a_tangent_of_zero_stays_zero_at_a_cusp(name, mode):
    model = jg.Keyed(lambda m, key: CUSPS[name](m + jax.random.normal(key)), jumps=False)
    truth = integrate.quad(lambda z: 1.5 * z**0.5 * stats.norm.pdf(z), 0, np.inf)[0]
    assert_grad(jg.estimate(model, 0.0, key=KEY, n=20_000, method=jg.IPA(mode)), truth, within=0.01)


def test_a_tangent_that_is_not_zero_still_fails_there():
    model = jg.Model(lambda t: {"n": dist.Poisson(2.0)}, lambda t, x: jnp.sqrt(t * (1.0 + x["n"])))
    with pytest.raises(jg.NonFiniteError):
        jg.estimate(model, 0.0, key=KEY, n=100)


@pytest.mark.slow
def test_a_threshold_after_a_cusp_keeps_its_level():
    def above(m, key):
        z = jax.random.normal(key, (2,))
        return jnp.sqrt(jnp.maximum(z[0], 0)) + z[1] > m

    def density(z):
        return stats.norm.pdf(z) * stats.norm.pdf(0.5 - z**0.5)

    truth = -integrate.quad(density, 0, np.inf)[0] - stats.norm.pdf(0.5) / 2
    assert_grad(jg.estimate(jg.Keyed(above), 0.5, key=KEY, n=20_000), truth, within=0.002)


def three(p):
    return jnp.array([1 - p, p / 2, p / 2])


def by_inversion(key, probs):
    """Draw an index as NumPyro's `Categorical` does."""
    return 1.0 * jnp.sum(jnp.cumsum(probs)[:-1] < jax.random.uniform(key))


ON_A_BOUND = {
    "multinomial": (lambda p, k: jax.random.multinomial(k, 10.0, jnp.array([p, 1 - p]))[0], 0, 10),
    "its other entry": (
        lambda p, k: jax.random.multinomial(k, 10.0, jnp.array([1 - p, p]))[0],
        0,
        -10,
    ),
    "poisson": (lambda p, k: jax.random.poisson(k, 10 * jnp.maximum(p, 0)), 0, 10),
    "relu": (lambda p, k: jax.nn.relu(p) * (1 + jax.random.uniform(k)), 0, 1.5),
    "a random tie": (lambda p, k: jnp.maximum(p * jax.random.normal(k), 0), 0, 0.398942),
    "the upper bound": (lambda p, k: 4.0 * jax.random.bernoulli(k, jnp.minimum(p, 1)), 1, 4),
    "softmax": (
        lambda p, k: jax.random.categorical(k, jax.nn.log_softmax(jnp.log(three(p)))),
        0,
        1.5,
    ),
    "a table's last entries": (lambda p, k: by_inversion(k, three(p)), 0, 1.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(ON_A_BOUND))
def test_on_a_bound_the_derivative_is_that_of_the_side_that_exists(name):
    function, p, slope = ON_A_BOUND[name]
    model = jg.Keyed(function, bounds=(0, 1))
    est = jg.estimate(model, p, key=KEY, n=20_000)
    assert_grad(est, slope, within=0.005)
    assert est.value == function(1.0 * p, KEY)
    found = jax.jit(jax.grad(jg.expectation(model, 20_000)))(1.0 * p, KEY)
    assert_near(found, est.grad_stderr, slope, within=0.005)


def test_levels_that_tie_on_a_bound_are_parted():
    model = jg.Keyed(lambda p, k: by_inversion(k, jnp.array([1 - p, p, 1.0]) / 2), bounds=(0, 1))
    assert_grad(jg.estimate(model, 0.0, key=KEY, n=20_000), 0.5, within=0.005)
    found = jax.jit(jax.grad(jg.expectation(model, 20_000)))(0.0, KEY)
    assert found == pytest.approx(0.5, rel=1e-3)


@pytest.mark.slow
def test_levels_are_parted_in_their_own_step_alone():
    def absorbed(p, key):
        def step(state, key):
            return jnp.where(state > 0, state, by_inversion(key, three(p))), None

        return jax.lax.scan(step, 0.0, jax.random.split(key, 2000))[0]

    # The run itself is differentiated at p = 5e-7, which takes 0.1% off the slope. At the
    # separation of 8e-4 it would lose 80%.
    est = jg.estimate(jg.Keyed(absorbed, bounds=(0, 1)), 0.0, key=KEY, n=20_000)
    assert est.grad == pytest.approx(1.5 * 2000, rel=0.002)


@pytest.mark.parametrize(("temperature", "slope"), [(1.0, 1.5), (0.5, 0.0)])
def test_a_tempered_probability_of_zero_keeps_its_slope_with_no_bounds(temperature, slope):
    def choice(theta, key):
        return jax.random.categorical(key, jnp.log(three(theta[0])) / theta[1] + 2)

    est = jg.estimate(jg.Keyed(choice), jnp.array([0, temperature]), key=KEY, n=100, check=False)
    assert_grad(est, [slope, 0], within=0)

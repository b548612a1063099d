"""Second derivatives of options against their closed forms, from a day to a year."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import special

import jaxgrad as jg
from jaxgrad import dist
from tests.helpers import KEY, assert_hessian, assert_near, one_input

STRIKE, BARRIER, VOLATILITY = 100.0, 99.0, 0.2
TERMS = [1 / 365, 1 / 52, 1 / 12, 1.0]


def d2(spot, term, level=STRIKE):
    return (jnp.log(spot / level) - VOLATILITY**2 * term / 2) / (VOLATILITY * term**0.5)


def call_price(spot, term):
    low = d2(spot, term)
    return spot * ndtr(low + VOLATILITY * term**0.5) - STRIKE * ndtr(low)


def option(payoff, term):
    def output(spot, x):
        move = VOLATILITY * term**0.5 * x["z"] - VOLATILITY**2 * term / 2
        # Given its end, the lowest point of a Brownian path has a law in closed form.
        lowest = (move - jnp.sqrt(move**2 + 2 * VOLATILITY**2 * term * x["e"])) / 2
        return payoff(spot * jnp.exp(move), spot * jnp.exp(lowest))

    return jg.Model(lambda spot: {"z": dist.Normal(), "e": dist.Exponential(mean=1.0)}, output)


def gamma(price, term):
    with jax.enable_x64(True):
        return float(jax.hessian(price)(100.0, term))


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
def test_the_gamma_of_a_call_has_no_step(term):
    model = option(lambda end, low: jnp.maximum(end - STRIKE, 0), term)
    est = jg.estimate(model, 100.0, key=KEY, n=4096, order=2)
    assert est.method == "Auto: IPA; Hessian by DPA over it"
    assert est.hessian == pytest.approx(gamma(call_price, term), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
def test_the_gamma_of_a_digital_states_the_bias_of_its_step(term):
    model = option(lambda end, low: end > STRIKE + 1, term)
    est = jg.estimate(model, 100.0, key=KEY, n=4096, order=2)
    assert "measured bias" in est.method
    truth = gamma(lambda spot, term: ndtr(d2(spot, term, STRIKE + 1)), term)
    assert est.hessian == pytest.approx(truth, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
def test_the_gamma_of_a_barrier_call(term):
    def price(spot, term):
        return call_price(spot, term) - spot / BARRIER * call_price(BARRIER**2 / spot, term)

    model = option(lambda end, low: (low > BARRIER) * jnp.maximum(end - STRIKE, 0), term)
    est = jg.estimate(model, 100.0, key=KEY, n=2**20, order=2)
    assert_hessian(est, gamma(price, term), within=0.02)


def _normal_excess(mean, scale):
    return mean * ndtr(mean / scale) + scale * jax.scipy.stats.norm.pdf(mean / scale)


KINKS = {
    "maximum": lambda x: jnp.maximum(x[0], x[1]),
    "max": jnp.max,
    "abs": lambda x: (x.sum() + jnp.abs(x[0] - x[1])) / 2,
    "relu": lambda x: x[1] + jax.nn.relu(x[0] - x[1]),
    "where": lambda x: jnp.where(x[0] > x[1], x[0], x[1]),
    "sort": lambda x: jnp.sort(x)[1],
    "cummax": lambda x: jax.lax.cummax(x)[1],
    "clamp": lambda x: jax.lax.clamp(x[1], x[0], 50.0),
    "interp": lambda x: x[1] + jnp.interp(x[0] - x[1], np.array([0, 50.0]), np.array([0, 50.0])),
    "at": lambda x: x.at[0].max(x[1])[0],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(KINKS))
def test_the_larger_of_two_normals_has_its_hessian(name):
    def exact(theta):
        return _normal_excess(theta[0], jnp.hypot(theta[1], 1.0))

    model = one_input(
        lambda t: dist.Normal(jnp.array([t[0], 0]), jnp.array([t[1], 1])),
        lambda t, x: KINKS[name](x),
    )
    est = jg.estimate(model, np.array([0.3, 0.8]), key=KEY, n=2**20, order=2)
    assert ("DPA over it" in est.method) == (name != "at")
    assert_hessian(est, jax.hessian(exact)(np.array([0.3, 0.8])), within=0.01)


@pytest.mark.slow
def test_a_gamma_input_has_its_hessian_through_a_kink():
    def exact(shape):
        return shape * special.gammaincc(shape + 1, 2.0) - 2 * special.gammaincc(shape, 2.0)

    model = one_input(
        lambda a: dist.Gamma(concentration=a, scale=1.0), lambda a, x: jnp.maximum(x - 2, 0)
    )
    est = jg.estimate(model, 2.5, key=KEY, n=400_000, order=2)
    truth = (exact(2.501) - 2 * exact(2.5) + exact(2.499)) / 1e-6
    assert_near(est.hessian, est.hessian_stderr, truth, within=0.005)


@pytest.mark.slow
def test_a_step_that_is_too_long_is_warned_of(monkeypatch):
    monkeypatch.setattr("jaxgrad._estimation.choice.shorten_wide_steps", lambda *_: None)
    model = option(lambda end, low: end > STRIKE + 1, 1 / 52)
    with pytest.warns(jg.BiasWarning, match="biased by its difference step"):
        jg.estimate(model, 100.0, key=KEY, n=4096, order=2)

"""`tune`, and its choice of a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad._studies import tune as tuning
from jaxgrad._studies.step_sizes import RUNGS, Measured, best_steps
from tests.helpers import KEY

OTHER_KEY = jax.random.key(1)


def ladder(curvature, noise):
    """The slope is 1. A step h has the bias `curvature * h**2`, and the variance `noise / h`."""
    return [
        Measured(np.full((1, 1), 1 + curvature * h**2), np.full((1, 1), noise / h)) for h in RUNGS
    ]


@pytest.mark.parametrize("reference", [None, Measured(np.ones((1, 1)), np.full((1, 1), 1e-4))])
@pytest.mark.parametrize("share", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("curvature", [3.0, 100.0])
def test_the_chosen_step_has_nearly_the_least_squared_error(reference, share, curvature):
    found = best_steps(ladder(curvature, 1e-5), reference, share, np.zeros((len(RUNGS), 1), bool))
    errors = share * 1e-5 / RUNGS + (curvature * RUNGS**2) ** 2
    assert errors[found.rungs[0]] < 1.5 * errors.min()
    assert found.variance + found.squared_bias == pytest.approx(errors.min(), rel=0.5)


def test_a_method_that_knows_its_bias_says_so():
    model = jg.Simulator(lambda theta, u: theta * u, ())
    assert (
        "biased by about 0.02"
        in jg.estimate(model, 1.0, key=KEY, n=8, method=jg.FDC(0.1, bias=0.02)).method
    )


@pytest.mark.slow
def test_a_smooth_model_keeps_the_default():
    model = jg.Model(lambda theta: {"x": dist.Normal(theta, 1.0)}, lambda theta, x: x["x"].sum())
    assert jg.tune(model, np.arange(4.0), key=KEY, n=10_000) == jg.Auto()


@pytest.mark.slow
def test_a_hitch_in_the_timing_does_not_give_a_smooth_model_to_differences(monkeypatch):
    run = tuning._Tuner._run

    def with_a_hitch(tuner, task, method):
        return run(tuner, task, method)._replace(seconds=3.0 if task.profile.is_pathwise else 1.0)

    monkeypatch.setattr(tuning._Tuner, "_run", with_a_hitch)
    model = jg.Simulator(lambda theta, u: jnp.exp(theta * u), ())
    assert jg.tune(model, 1.0, key=KEY, n=100_000) == jg.Auto()


def crowd(theta, key):
    def generation(size, key):
        return jax.random.poisson(key, theta["growth"] * size).astype(float), None

    return theta["price"] * jax.lax.scan(generation, 3000.0, jax.random.split(key, 20))[0] / 3000


@pytest.mark.slow
def test_differences_are_chosen_where_they_are_far_better_and_can_be_pasted():
    model, theta = jg.Keyed(crowd), {"growth": 1.0, "price": 2.0}
    method = jg.tune(model, theta, key=OTHER_KEY, n=8192)
    assert isinstance(method, jg.FDC)
    pasted = eval(repr(method), vars(jg))
    tuned, default = (
        jg.estimate(model, theta, key=KEY, n=8192, method=m) for m in (pasted, jg.Auto())
    )
    assert "biased" in tuned.method
    assert abs(tuned.grad["growth"] - 40) < 4 * tuned.grad_stderr["growth"] + 2 * method.bias
    assert abs(tuned.grad["growth"] - 40) < default.grad_stderr["growth"]


@pytest.mark.slow
def test_a_method_that_is_biased_is_passed_over():
    model = jg.Simulator(lambda theta, u: jax.lax.stop_gradient(theta) * jnp.exp(u), ())
    method = jg.tune(model, 2.0, key=OTHER_KEY, n=4096)
    est = jg.estimate(model, 2.0, key=KEY, n=4096, method=method)
    assert abs(est.grad - (np.e - 1)) < 4 * est.grad_stderr


def test_it_is_refused_under_jit():
    model = jg.Simulator(lambda theta, u: theta * u, ())
    with pytest.raises(TypeError, match="tune"):
        jax.jit(lambda theta: jg.tune(model, theta, key=KEY, n=100))(1.0)

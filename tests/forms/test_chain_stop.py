import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist
from tests.helpers import KEY, assert_grad, assert_near


def until_level(**options):
    """Exponential gaps are added up until they pass a level, which takes 1 + level / mean."""
    return jg.Chain(
        inputs=lambda theta, total: {"gap": dist.Exponential(mean=theta["mean"])},
        init=lambda theta: 0.0,
        step=lambda theta, total, x: (total + x["gap"], 1.0),
        horizon=60,
        stop=lambda theta, total: total > theta["level"],
        **{"reduce": "sum"} | options,
    )


@pytest.mark.slow
def test_the_length_of_a_run_has_its_gradient():
    est = jg.estimate(until_level(), {"mean": 0.5, "level": 2.0}, key=KEY, n=20_000)
    assert_near(est.value, est.value_stderr, 5.0, within=0.02)
    assert_grad(est, {"mean": -8.0, "level": 2.0}, within=0.1)
    assert "derived levels" in est.method


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.Auto(), jg.LR()], ids=repr)
def test_the_model_need_not_be_defined_where_it_stops(method):
    deaths = jg.Chain(
        inputs=lambda p, n: {"wait": dist.Exponential(rate=n), "dies": dist.Bernoulli(p)},
        init=lambda p: 2,
        step=lambda p, n, x: (n - x["dies"], x["wait"]),
        horizon=50,
        reduce="sum",
        stop=lambda p, n: n == 0,
    )
    est = jg.estimate(deaths, 0.5, key=KEY, n=30_000, method=method)
    assert_grad(est, -1.5 / 0.5**2, within=0.3)


def test_the_mean_is_over_the_steps_that_were_counted():
    counter = jg.Chain(
        inputs=lambda theta, n: {"x": dist.Uniform()},
        init=lambda theta: 0,
        step=lambda theta, n, x: (n + 1, {"n": theta * n}),
        horizon=20,
        warmup=2,
        stop=lambda theta, n: n == 6,
    )
    np.testing.assert_allclose(counter(2.0, jnp.full(counter.shape, 0.5))["n"], 7, rtol=1e-6)


def test_bad_uses_are_refused():
    theta = {"mean": 0.5, "level": 2.0}
    with pytest.raises(ValueError, match="no steady state"):
        jg.steady_state(until_level(), theta, key=KEY, budget=10_000)
    with pytest.raises(TypeError, match="stop must return one boolean"):
        until_level().replace(stop=lambda theta, total: total > jnp.ones(2)).shape_at(theta)

import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_near, one_input


@pytest.mark.slow
def test_a_grid_on_the_queue():
    queue, grid = models.mm1(), np.array([0.4, 0.5, 0.55])
    est = jg.sweep(queue, 0.5, grid, key=KEY, n=40_000)
    values, slopes = jax.vmap(jax.value_and_grad(queue.exact))(grid)
    assert_near(est.value, est.value_stderr, values, within=0.005)
    assert_grad(est, slopes, within=0.06)


def test_several_outputs_and_the_effective_sample_size():
    model = one_input(
        lambda t: dist.Normal(t["m"], 1.0), lambda t, x: {"first": x, "second": x**2 + t["c"]}
    )
    means, n = np.array([0.0, 0.3, -0.6]), 40_000
    est = jg.sweep(model, {"m": 0, "c": 0}, [{"m": m, "c": 2} for m in means], key=KEY, n=n)
    assert_near(est.value, est.value_stderr, [means, means**2 + 3], within=0.03)
    assert_near(est.grad["second"], est.grad_stderr["second"], [np.ones(3), 2 * means], within=0.08)
    np.testing.assert_allclose(est.ess, n * np.exp(-(means**2)), rtol=0.03)
    with pytest.warns(UserWarning, match=r"effective sample size is only .* thetas\[2\]"):
        jg.sweep(
            model, {"m": 0, "c": 0}, {"m": np.array([0, 1, 5]), "c": np.zeros(3)}, key=KEY, n=n
        )
    with pytest.raises(ValueError, match="list of thetas"):
        jg.sweep(model, {"m": 0, "c": 0}, means, key=KEY, n=n)


def test_values_stay_right_when_a_threshold_switches_a_law():
    chain = jg.Chain(
        inputs=lambda t, high: {"x": dist.Normal(0.5 * high)},
        init=lambda t: False,
        step=lambda t, high, x: (x["x"] > t, x["x"]),
        horizon=1,
        warmup=1,
    )
    with pytest.warns(jg.BiasWarning):  # about the gradients
        est = jg.sweep(chain, 0.0, [-1.0, 1.0], key=KEY, n=40_000)
    assert_near(est.value, est.value_stderr, [0.5 * 0.841345, 0.5 * 0.158655], within=0.01)

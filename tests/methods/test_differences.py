import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import models
from tests.helpers import KEY, assert_grad


def grad(fn, theta, method, n=10_000, **options):
    return jg.estimate(
        jg.Simulator(lambda t, u: fn(t), (), **options), theta, key=KEY, n=n, method=method
    ).grad


@pytest.mark.slow
def test_the_two_schemes_have_their_textbook_quotients():
    assert grad(lambda t: t**3, 1.0, jg.FDC(0.5)) == 3.25
    assert grad(lambda t: t**3, 1.0, jg.FDC(0.5, "forward")) == 4.75


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.FDC(), jg.FDC(scheme="forward")], ids=["central", "forward"])
def test_the_default_step_follows_each_scale_and_the_bounds(method):
    theta = np.array([1e-4, 1.0, 1e5])
    np.testing.assert_allclose(
        grad(lambda t: jnp.log(t), theta, method).diagonal() * theta, 1, rtol=3e-3
    )
    for edge in (0.0, 1.0):
        inside = grad(
            lambda t: jnp.where((t < 0) | (t > 1), jnp.nan, t**2 + t), edge, method, bounds=(0, 1)
        )
        assert inside == pytest.approx(2 * edge + 1, abs=3e-3)


def test_the_default_step_stays_clear_of_round_off_however_large_n():
    method, model = jg.FDC(scheme="forward"), models.mm1()
    assert_grad(
        jg.estimate(model, 0.5, key=KEY, n=2 * 10**9, atol=0.02, method=method),
        2.4633989,
        within=0.011,
    )


def test_many_parameters_and_a_step_for_each():
    theta = {"a": np.linspace(1, 2, 40), "b": 1.0}
    slopes = grad(
        lambda t: (t["a"] ** 2).sum() + t["b"] ** 3, theta, jg.FDC({"a": 0.25, "b": 0.5}), n=2
    )
    np.testing.assert_allclose([*slopes["a"], slopes["b"]], [*(2 * theta["a"]), 3.25], rtol=1e-4)


def test_gaussian_directions_are_unbiased_for_a_linear_function():
    model = jg.Simulator(lambda t, u: t @ jnp.array([1.0, -2.0, 3.0]), ())
    est = jg.estimate(
        model, np.array([0.1, 5.0, 0.3]), key=KEY, n=20_000, method=jg.SPSA(0.01, "gaussian")
    )
    assert_grad(est, [1, -2, 3], within=0.04)


def test_a_bad_step_is_explained():
    with pytest.raises(ValueError, match="step must be positive"):
        jg.FDC(step=0)
    with pytest.raises(ValueError, match="scheme must be one of"):
        jg.FD(scheme="backward")
    with pytest.raises(jg.NotApplicableError, match="too small to change theta"):
        grad(lambda t: t, 1.0, jg.FDC(1e-12))
    with pytest.raises(jg.NonFiniteError, match="bounds="):
        grad(jnp.log, 0.1, jg.FDC(0.5))

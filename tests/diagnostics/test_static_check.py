"""The warnings that need no run, and so come under `jit` too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, one_input

THRESHOLD = one_input(lambda m: dist.Normal(m), lambda m, x: x > 0)
AT_ITS_LINE = r"may be biased.*test_static_check.py:13 \(`THRESHOLD = "


def trace(model, method=None):
    jax.make_jaxpr(jax.grad(jg.expectation(model, method=method or jg.Auto())))(0.5, KEY)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: trace(THRESHOLD, m),
        lambda m: jax.make_jaxpr(jax.grad(jg.surrogate(THRESHOLD, m)))(0.5, np.array([0.5])),
        lambda m: jax.make_jaxpr(lambda t: jg.estimate(THRESHOLD, t, key=KEY, n=8, method=m))(0.5),
    ],
    ids=["expectation", "surrogate", "estimate"],
)
def test_a_method_that_ignores_a_site_names_its_line(call):
    with pytest.warns(jg.BiasWarning, match=AT_ITS_LINE):
        call(jg.IPA())
    for method in (jg.Auto(), jg.LR(), jg.FDC()):
        call(method)


@pytest.mark.slow
def test_minimize_warns_of_a_jump_that_it_has_left_behind():
    model = one_input(lambda t: dist.Normal(t), lambda t, x: (t + 9) ** 2 / 10 + 10 * (x < 2))
    with pytest.warns(jg.BiasWarning, match=r"may be biased.*test_static_check.py"):
        jg.minimize(model, 4.0, key=KEY, n=4, steps=200, gain=5.0, method=jg.IPA())


def count_by_while(t, u):
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + t * u, c[1] + 1.0), (0.0, 0.0))[1]


def by_callback(t, u):
    return jax.pure_callback(np.floor, u, lax.stop_gradient(t + u), vmap_method="expand_dims")


@pytest.mark.parametrize("fn", [count_by_while, by_callback])
def test_what_cannot_be_followed_is_a_warning(fn):
    with pytest.warns(jg.BiasWarning, match=r"may be biased.*test_static_check.py"):
        trace(jg.Simulator(fn, ()))
    trace(jg.Simulator(fn, (), jumps=False))


def test_a_threshold_on_a_count_is_a_staircase():
    with pytest.warns(jg.BiasWarning, match="staircase"):
        trace(one_input(lambda t: dist.Poisson(3.0), lambda t, x: x > t))


@pytest.mark.slow
def test_continuous_models_get_no_warning():
    def network(t, u):
        hidden = jax.nn.softplus(jax.nn.relu(t * u - 0.2))
        return jax.nn.softmax(jnp.where(hidden > 0.8, hidden, 0.8))[0]

    trace(jg.Simulator(network, 3), jg.IPA())
    for model in (models.jackson(), models.asian(), models.activity_network(), models.race("S3L")):
        jax.make_jaxpr(jax.grad(jg.expectation(model)))(model.theta, KEY)


def test_check_lists_each_site_and_its_handling():
    def output(t, x):
        kink = jnp.where(x > 1, x, 1)
        return kink + (x > 0)

    first = output.__code__.co_firstlineno
    report = jg.check(one_input(dist.Normal, output), 0.5, key=KEY, n=256)
    assert report.ok
    assert report.sites == (
        f"test_static_check.py:{first + 1}: nothing jumps there",
        f"test_static_check.py:{first + 2}: a level is derived for 'x'",
    )
    assert report.sites[1] in repr(report)

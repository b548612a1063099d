"""An error bar that too few replications carry is a warning, and is never taken for precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, exceedance, normal_mean, one_input

UNSEEN = one_input(dist.Normal, lambda t, x: t + 1e6 * jnp.maximum(x - 4.5, 0))


def test_carriers_roughly_count_the_rare_events_whatever_the_chunks():
    model = jg.Simulator(lambda t, u: 1e12 * t * (u < 0.01), ())
    parts = [
        jg.estimate(model, 1.0, key=KEY, n=2000, start=s, chunk=c) for s, c in [(0, 1), (2000, 500)]
    ]
    for est in (*parts, parts[0].merge(parts[1])):
        assert float(est.carriers) == pytest.approx(float(est.grad) / 1e12 * est.n, rel=0.15)


def test_a_heavy_tail_is_a_warning():
    model = one_input(lambda a: dist.Pareto(alpha=a))
    for key in jax.random.split(KEY, 10):
        with pytest.warns(UserWarning, match="cannot be trusted.*heavy tail"):
            assert jg.estimate(model, 1.2, key=key, n=50_000).status == jg.Status.IMPRECISE
    with pytest.warns(UserWarning, match="interval for the value cannot be trusted"):
        jg.estimate(one_input(dist.Cauchy), 0.0, key=KEY, n=50_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [UNSEEN, jg.Simulator(lambda t, u: t + 1e9 * jnp.all(u < 0.3 + t), 20)],
    ids=["tail", "conjunction"],
)
def test_an_event_that_has_not_happened_yet_is_a_warning(model):
    with pytest.warns(UserWarning, match="all 1,000 replications gave the same"):
        jg.estimate(model, 0.0, key=KEY, n=1000)


@pytest.mark.heavy
def test_sampling_to_a_precision_waits_for_a_rare_event():
    with pytest.warns(UserWarning, match="not reached"):
        est = jg.estimate(UNSEEN, 0.0, key=KEY, n=10**8, rtol=0.05, progress=False)
    assert_grad(est, 4.398, within=0.25)
    model = jg.Simulator(lambda t, u: t[0] * u[0] + t[1] * 1e4 * (u[1] < 1e-4), 2)
    est = jg.estimate(model, np.ones(2), key=KEY, n=10**8, rtol=0.1, progress=False)
    assert_grad(est, [0.5, 1], within=0.052)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (normal_mean(), 0.5),
        (exceedance(), 0.5),
        (one_input(lambda t: dist.Normal(t[0]), lambda t, x: (x**2, t[1] ** 2)), np.ones(2)),
        (models.mm1().replace(step=lambda t, wait, x: (wait + x["gap"], wait + t)), 0.5),
    ],
)
def test_a_gradient_that_is_proved_constant_is_precise_at_once(model, theta):
    assert jg.estimate(model, theta, key=KEY, n=10**7, rtol=0.2).n == 1024


@pytest.mark.slow
@pytest.mark.heavy
def test_sobol_intervals_cover_a_skewed_mean(x64):
    model = one_input(lambda m: dist.Exponential(mean=m))
    runs = (
        jg.estimate(model, 1.0, key=k, n=2048, sampling="sobol")
        for k in jax.random.split(KEY, 1000)
    )
    assert np.mean([low < 1 < high for low, high in (est.interval() for est in runs)]) >= 0.93
    assert jg.uniforms(model, 1.0, key=KEY, sampling="sobol")[0] * 2**31 % 1

"""The caller's JAX settings hold throughout, and the strict ones do not trip the library."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad.engine import host
from tests.helpers import KEY, assert_grad, one_input


@contextlib.contextmanager
def strict_promotion():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


def tidy_chain():
    def step(t, level, x):
        left = level - x["demand"].sum() - x["extra"].astype(float)
        return jnp.where(left < t, 3.0, left), dist.Normal(left).cdf(1.0) + jnp.where(
            left < t, 1.0, 0.0
        )

    def inputs(t, level):
        return {"demand": dist.Exponential(mean=t).expand(2), "extra": dist.Bernoulli(t / 2)}

    return jg.Chain(inputs, lambda t: 3.0, step, horizon=3)


@pytest.mark.slow
def test_the_strict_modes_change_nothing():
    usual = jg.estimate(tidy_chain(), 0.5, key=KEY, n=256, chunk=64)
    with strict_promotion(), jax.checking_leaks():
        assert jg.estimate(tidy_chain(), 0.5, key=KEY, n=256, chunk=64).grad == usual.grad


@pytest.mark.slow
def test_every_verb_works_under_the_strict_modes():
    queue, options = models.mm1(horizon=3), {"key": KEY, "n": 256}
    with strict_promotion():
        grad = jax.jit(jax.grad(jg.expectation(tidy_chain(), n=8)))(0.5, KEY)
        sample = jax.grad(jg.surrogate(queue, jg.LR()))(0.5, jg.uniforms(queue, 0.5, key=KEY))
        results = [
            jg.compare(models.race(), 1.0, **options)["WD"],
            jg.estimate(queue, 0.5, order=2, sampling="sobol", **options),
            jg.cvar(queue, 0.5, 0.5, **options),
            jg.sweep(queue, 0.5, [0.5, 0.55], **options),
            jg.steady_state(queue, 0.2, key=KEY, budget=10**5),
            jg.minimize(queue, 0.5, steps=3, **options),
            jg.estimate(one_input(lambda t: dist.Gamma(t, rate=1.0).expand(2)), 2.0, **options),
            jg.estimate(one_input(dist.Poisson), 2.0, **options),
        ]
        assert jg.check(models.race(), 1.0, **options).ok
    assert all(np.isfinite(x).all() for x in [grad, sample, *(result.grad for result in results)])


def test_the_strict_modes_still_judge_the_model():
    model = jg.Simulator(lambda t, u: (t * u + u[0]).sum(), (2, 2))
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=100), 2, within=0.1)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        jg.estimate(model, 1.0, key=KEY, n=100)


def test_every_thread_has_the_callers_settings(monkeypatch):
    fetch, seen = host._fetch, set()

    def note(*arguments):
        seen.add((jax.default_matmul_precision.value, jax.debug_key_reuse.value))
        return fetch(*arguments)

    monkeypatch.setattr(host, "_fetch", note)
    with jax.default_matmul_precision("highest"), jax.debug_key_reuse(True):
        jg.estimate(models.mm1(horizon=2), 0.5, key=KEY, n=256, chunk=64, threads=2)
    assert seen == {("highest", True)}


@pytest.mark.slow
def test_the_librarys_own_products_ask_a_gpu_for_full_precision():
    def run(theta, key):
        queue = models.tandem(horizon=2, warmup=0)
        second = jg.estimate(queue, theta, key=key, n=8, order=2, method=jg.OverIPA(jg.LR()))
        return second.hessian, jax.grad(jg.expectation(queue, n=8))(theta, key)

    module = jax.export.export(jax.jit(run), platforms=["cuda"])(np.ones(2), KEY).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)

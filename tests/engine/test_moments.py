import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad.engine.moments import Moments
from tests.helpers import KEY, one_input


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(
    st.lists(st.lists(st.floats(-1e3, 1e3), max_size=5), min_size=1, max_size=5).filter(
        lambda p: sum(map(len, p)) > 1
    )
)
def test_any_split_merges_to_the_moments_of_the_whole(parts):
    def moments(part):
        x = np.array(part or [0.0])
        offset, squares = x.mean(keepdims=True) - x[0], x.var(keepdims=True) * len(part)
        return Moments(len(part), x[:1], offset, squares, np.zeros(1), np.ones(1))

    merged, whole = functools.reduce(Moments.merge, map(moments, parts)), np.concatenate(parts)
    np.testing.assert_allclose(merged.mean, whole.mean(), atol=1e-9)
    np.testing.assert_allclose(merged.stderr, whole.std(ddof=1) / len(whole) ** 0.5, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 16, 256])
def test_the_carriers_do_not_depend_on_how_the_samples_are_split(size):
    samples = np.random.default_rng(0).lognormal(0, 2, (512 // size, size)).astype(np.float32)
    parts = jax.vmap(Moments.of, (0, None), -1)(samples[:, None], np.uint32(size))
    each = (
        jax.tree.map(lambda x, i=i: x[..., i], jax.device_get(parts)) for i in range(len(samples))
    )
    deviations = samples - samples.mean(dtype=float)
    exact = (deviations**2).sum() ** 2 / (deviations**4).sum()
    for whole in (parts.pooled(), functools.reduce(Moments.merge, each)):
        np.testing.assert_allclose(whole.carriers, exact, rtol=1e-4)
        np.testing.assert_allclose(whole.stderr, samples.std(ddof=1) / 512**0.5, rtol=1e-4)


@pytest.mark.heavy
def test_float32_sums_do_not_stall():
    ones = jg.Simulator(lambda theta, u: theta, shape=())
    est = jg.estimate(ones, 1.0, key=KEY, n=20_000_000, check=False, progress=False)
    assert (est.value, est.grad, est.value_stderr) == (1, 1, 0)
    for value in (1.0, 0.1):
        chain = jg.Chain(lambda t, s: {}, lambda t: 0.0, lambda t, s, x: (s, t), horizon=20_000_003)
        assert jg.estimate(
            chain, value, key=KEY, n=2, check=False, progress=False
        ).value == pytest.approx(value, rel=2e-5)


@pytest.mark.heavy
def test_float32_variance_survives_a_large_mean_also_inside_one_trace():
    model, n = one_input(lambda m: dist.Normal(m, 1.0)), 4_000_000
    run = functools.partial(jg.estimate, model, key=KEY, n=n, check=False, progress=False)
    for est in (run(1e4), jax.jit(run)(1e4)):
        assert est.value_stderr**2 * n == pytest.approx(1, abs=4 * (2 / n) ** 0.5)
        assert abs(est.value - 1e4) <= 4 * est.value_stderr + 1e-3

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist

KEY = jax.random.key(0)


def slow_but(cases, *quick):
    """A test's cases, of which `make test` runs those given, and `make test-slow` the rest."""
    assert all(case in cases for case in quick)
    return [c if c in quick else pytest.param(c, marks=pytest.mark.slow) for c in cases]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def assert_near(estimate, stderr, truth, *, within, truth_error=0.0):
    """Each entry is within 4 standard errors of the truth, and none of those exceeds `within`.

    A correct estimator fails this once in 16,000 entries. The slack is for float32 rounding.
    """
    estimate, stderr, truth = flat(estimate), flat(stderr), flat(truth)
    allowed = 4 * np.hypot(stderr, truth_error) + 1e-4 * np.abs(truth).max() + 1e-6
    assert (np.abs(estimate - truth) <= allowed).all(), f"{estimate} +- {stderr} is not {truth}"
    assert (stderr <= within).all(), f"the standard errors {stderr} exceed {within}"


def assert_grad(est, truth, *, within, **options):
    assert_near(est.grad, est.grad_stderr, truth, within=within, **options)


def assert_hessian(est, truth, *, within):
    assert_near(est.hessian, est.hessian_stderr, truth, within=within)


def assert_same(first, second, rtol=1e-5):
    fields = [(e.value, e.value_stderr, e.grad, e.grad_stderr) for e in (first, second)]
    np.testing.assert_allclose(*map(flat, fields), rtol=rtol)
    assert first.n == second.n


def one_input(law, output=lambda theta, x: x, **options):
    """A model of the single input "x"."""
    return jg.Model(
        lambda theta: {"x": law(theta)}, lambda theta, x: output(theta, x["x"]), **options
    )


def normal_mean():
    return one_input(lambda m: dist.Normal(m, 1.0))


def exceedance(extra=0.0, **options):
    """P(Normal(m, 1) > 0.5) + extra * m."""
    return one_input(lambda m: dist.Normal(m, 1.0), lambda m, x: (x > 0.5) + extra * m, **options)


def lindley(theta, time, x):
    time = jnp.maximum(time - x["gap"], 0) + x["service"]
    return time, time

"""A lifted loop has the value and the gradient of the function as it was written."""

import jax
import numpy as np
import pytest
from jax import random

import jaxgrad as jg
from tests.helpers import KEY, assert_near, flat, slow_but
from tests.transforms.programs import random_program

THETA = np.array([0.6, 0.5], np.float32)


def in_plain_jax(model, n, step=0.03):
    """The mean and the central differences on common random numbers, each with its error."""
    is_keyed = isinstance(model, jg.Keyed)
    randomness = (
        random.split(KEY, n) if is_keyed else random.uniform(KEY, (n, *model.shape), minval=1e-7)
    )
    run = jax.jit(jax.vmap(model.fn, (None, 0)))

    def outputs(theta):
        leaves = jax.tree.leaves(run(theta, randomness))
        return np.hstack([np.reshape(leaf, (n, -1)) for leaf in leaves]).astype(float)

    shifts = np.float32(step * np.eye(2))
    slopes = np.stack([outputs(THETA + s) - outputs(THETA - s) for s in shifts], -1) / (2 * step)
    return [(x.mean(0).ravel(), x.std(0).ravel() / n**0.5) for x in (outputs(THETA), slopes)]


@pytest.mark.parametrize("seed", slow_but(range(0, 24, 2), 0, 2))
def test_a_lifted_simulator_keeps_its_uniforms_and_its_paths(seed):
    model, parts = random_program(seed)
    lifted, whole = (
        jg.estimate(each, THETA, key=KEY, n=8, method=jg.IPA(), check=False)
        for each in (model, model.replace(jumps=False))
    )
    both = (flat([est.value, est.grad]) for est in (lifted, whole))
    np.testing.assert_allclose(*both, rtol=2e-4, atol=2e-5, err_msg=str(parts))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_default_agrees_with_plain_differences(seed):
    model, parts = random_program(seed)
    print(parts)
    est = jg.estimate(model, THETA, key=KEY, n=4096, check=False, progress=False)
    (value, value_error), (slope, slope_error) = in_plain_jax(model, 2**16)
    assert_near(est.value, est.value_stderr, value, within=0.05, truth_error=value_error)
    assert_near(est.grad, est.grad_stderr, slope, within=0.5, truth_error=slope_error)

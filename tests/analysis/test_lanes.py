import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgrad._analysis.lanes import lanewise


@pytest.mark.parametrize("shape", [(2,), (16,), (17,), (5, 7), (128,), (129,)])
def test_a_reduction_of_any_length_takes_each_term_once(shape):
    def reductions(_, x):
        return x.sum(), x.max(), x.min(0), (x > 0).all(), (x > 2.5).any(-1)

    x = np.random.default_rng(0).normal(1.5, size=(*shape, 4)).astype(np.float32)
    ours = jax.jit(lambda x: lanewise(reductions, None, x, 4))(x)
    for got, wanted in zip(ours, jax.vmap(reductions, (None, -1), -1)(None, x), strict=True):
        np.testing.assert_allclose(jnp.float32(got), jnp.float32(wanted), rtol=1e-5)

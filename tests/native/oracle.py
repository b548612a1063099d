"""Runs a function of one lane in the kernel and by XLA, which is the oracle."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._native import backend
from jaxgrad._native.kernel import across_lanes


def natively(function, *lanes, width=None):
    """Each argument, and each result, has the lanes on its first axis."""
    assert backend.self_test() is None
    own = [np.moveaxis(x, 0, -1) for x in lanes]
    results = jax.jit(lambda own: across_lanes(lambda x: function(*x), own, width=width))(own)
    return jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), results)


def by_xla(function, *lanes):
    """One lane at a time, so that `vmap` plays no part."""
    return jax.device_get(jax.jit(lambda own: jax.lax.map(lambda x: function(*x), own))(lanes))


def assert_agree(found, expected, roundings=0):
    """With no roundings allowed, even the signs of zeros must agree."""
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if not jnp.issubdtype(ours.dtype, jnp.floating):
            np.testing.assert_array_equal(ours, theirs)
        elif roundings:
            tolerance = roundings * np.finfo(ours.dtype).eps
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
        else:
            np.testing.assert_array_equal(ours, theirs)
            np.testing.assert_array_equal(*(np.signbit(x) & (x == 0) for x in (ours, theirs)))

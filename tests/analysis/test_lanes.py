import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgrad._analysis import walker
from jaxgrad._analysis.lanes import lanewise


@pytest.mark.parametrize("shape", [(2,), (16,), (17,), (5, 7), (128,), (129,)])
def test_a_reduction_of_any_length_takes_each_term_once(shape):
    def reductions(_, x):
        return x.sum(), x.max(), x.min(0), (x > 0).all(), (x > 2.5).any(-1)

    x = np.random.default_rng(0).normal(1.5, size=(*shape, 4)).astype(np.float32)
    ours = jax.jit(lambda x: lanewise(reductions, None, x, 4))(x)
    for got, wanted in zip(ours, jax.vmap(reductions, (None, -1), -1)(None, x), strict=True):
        np.testing.assert_allclose(jnp.float32(got), jnp.float32(wanted), rtol=1e-5)


INDEXING = {
    "an entry": lambda x, i: x[i[0], i[1]],
    "rows": lambda x, i: x[i],
    "columns": lambda x, i: x[:, i],
    "filled": lambda x, i: x.at[i, i[::-1]].get(mode="fill", fill_value=7.0),
    "along an axis": lambda x, i: jnp.take_along_axis(x, jnp.tile(i % 4, (5, 1)), 1),
    "a window": lambda x, i: lax.dynamic_slice(x, i, (2, 3)),
    "set": lambda x, i: x.at[i[0]].set(x[0] ** 2),
    "add": lambda x, i: x.at[:, i].add(x[:, :2] ** 2),
    "max": lambda x, i: x.at[i, 1].max(x[0, 0]),
    "onto zeros": lambda x, i: jnp.zeros(3).at[i].add(x[0, :2]),
    "each row's": lambda x, i: jax.vmap(lambda row, j: row.at[j].set(row[0] ** 2))(x[:2], i),
    "over a window": lambda x, i: lax.dynamic_update_slice(x, x[:2, :3] ** 2, i),
}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", INDEXING)
def test_indexing_agrees_with_vmap_and_leaves_the_array_where_it_is(name, shared):
    x, read = np.random.default_rng(0).normal(size=(5, 4, 6)).astype(np.float32), INDEXING[name]
    i = np.array([3, 1] if shared else [[0, 4, 2, -1, 9, -8], [1, 3, 2, -2, 0, 6]])

    def ours(x, i):
        if shared:
            return lanewise(lambda i, x: read(x, i), i, x, 6)
        return lanewise(lambda _, own: read(*own), None, (x, i), 6)

    @functools.partial(jax.jit, static_argnums=0)
    def with_slope(function):
        return function(x, i), jax.grad(lambda x: jnp.sin(function(x, i)).sum())(x)

    theirs = jax.vmap(read, (-1, None if shared else -1), -1)
    for got, wanted in zip(with_slope(ours), with_slope(theirs), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-5)
    moves = [
        e for e in walker.equations(jax.make_jaxpr(ours)(x, i)) if e.primitive.name == "transpose"
    ]
    assert all(move.invars[0].aval.size < x.size for move in moves)

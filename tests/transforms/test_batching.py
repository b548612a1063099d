import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgrad._ir import walker
from jaxgrad._transforms.batching import vmap_last


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2,), (16,), (17,), (5, 7), (128,), (129,)])
def test_a_reduction_of_any_length_takes_each_term_once(shape):
    def reductions(_, x):
        return x.sum(), x.max(), x.min(0), (x > 0).all(), (x > 2.5).any(-1)

    x = np.random.default_rng(0).normal(1.5, size=(*shape, 4)).astype(np.float32)
    ours = jax.jit(lambda x: vmap_last(reductions, None, x, 4))(x)
    for got, wanted in zip(ours, jax.vmap(reductions, (None, -1), -1)(None, x), strict=True):
        np.testing.assert_allclose(jnp.float32(got), jnp.float32(wanted), rtol=1e-5)


def test_an_empty_array_can_be_reduced():
    assert vmap_last(lambda _, x: x.sum(0), None, jnp.zeros((3, 0, 4)), 4).shape == (0, 4)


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


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", INDEXING)
def test_indexing_agrees_with_vmap_and_leaves_the_array_where_it_is(name, shared):
    x, read = np.random.default_rng(0).normal(size=(5, 4, 6)).astype(np.float32), INDEXING[name]
    i = jnp.array([3, 1] if shared else [[0, 4, 2, -1, 9, -8], [1, 3, 2, -2, 0, 6]])

    def ours(x, i):
        if shared:
            return vmap_last(lambda i, x: read(x, i), i, x, 6)
        return vmap_last(lambda _, own: read(*own), None, (x, i), 6)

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


def smear(x, i):
    return x.at[i].add(x[i // 2])


def until(goes_on):
    return lambda x: lax.while_loop(lambda c: goes_on(*c), lambda c: (smear(*c), c[1] + 1), (x, 0))


def counting(x):
    """The count has no lanes at first, and ends the loop once it has."""
    return lax.while_loop(
        lambda c: c[0] < 4, lambda c: (c[0] + 1 + (x[c[1]] > 0), c[1] + 1), (0, 0)
    )


def branching(choose):
    def step(i, x):
        return lax.switch(choose(x, i), [smear, lambda x, i: x], x, i)

    return lambda x: lax.fori_loop(0, 5, step, x)


CONTROL = {
    "a shared test": until(lambda x, i: i < 4),
    "each lane's test": until(lambda x, i: (i < 4) & (x[i] > -0.5)),
    "a test that comes to differ": counting,
    "a loop from a vmap": lambda x: jax.vmap(lambda n: until(lambda x, i: i < n)(x))(np.arange(3)),
    "a flag": lambda x: lax.while_loop(
        lambda c: c[0], lambda c: (c[1] < 1, c[1] + x @ x), (True, 0.0)
    ),
    "a choice of platform": lambda x: lax.platform_dependent(x, cuda=jnp.cos, default=jnp.sin),
    "a shared branch": branching(lambda x, i: i % 2),
    "each lane's branch": branching(lambda x, i: (x[i] > 0).astype(int)),
}


@pytest.mark.parametrize("name", CONTROL)
def test_loops_and_branches_agree_with_vmap(name):
    x, function = np.random.default_rng(0).normal(size=(5, 6)).astype(np.float32), CONTROL[name]

    def ours(x):
        return vmap_last(lambda _, x: function(x), None, x, 6)

    got, wanted = (jax.tree.leaves(jax.jit(f)(x)) for f in (ours, jax.vmap(function, -1, -1)))
    for mine, theirs in zip(got, wanted, strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-6)
    if "shared" in name:
        assert not walker.uses(jax.make_jaxpr(ours)(x), "transpose", "gather")

"""Each primitive on arrays, at a size that is unrolled and at one that gets loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgrad._ir import walker
from jaxgrad._native.rules import RULES
from jaxgrad.engine import splitmix
from tests.native.oracle import assert_agree, by_xla, natively

LANES = 37
MODES = "clip", "fill", "promise_in_bounds"


def shapes(x, i):
    rows, columns = x.shape
    return [
        x.T.reshape(-1)[::-1],
        lax.reshape(x, (columns, rows), (1, 0)),
        x[None, 1:, ::2],
        jnp.broadcast_to(x[:, None], (2, rows, 3, columns)),
        jnp.concatenate([x, -x[:1], x[:0]]),
        jnp.stack([x, x + 1], 1),
        jnp.unstack(x, axis=1)[-1],
        jnp.split(x, [1], axis=1),
        jnp.tile(x, (2, 3)),
        lax.pad(x, x[0, 0], [(2, 1, 0), (-1, 2, 2)]),
        lax.pad(x, 7.0, [(-1, -1, 1), (1, -2, 0)]),
        jnp.arange(columns) * x,
        jnp.where(np.tri(rows, columns, dtype=bool), x, np.arange(columns, dtype=np.float32)),
        lax.optimization_barrier(lax.stop_gradient(jnp.copy(x))),
    ]


def reads(x, i):
    return [
        *(x.at[i].get(mode=mode) for mode in MODES),
        *(x.at[i[:, None], i].get(mode=mode, fill_value=9.0) for mode in MODES),
        x.at[:, i[0].astype(np.uint8)].get(mode="fill"),
        x.at[np.array([0, 1, 500])].get(mode="fill"),
    ]


def lookups(x, i):
    return [
        jnp.take_along_axis(x, jnp.resize(i, (len(x), 2)), axis=1),
        jnp.asarray(np.arange(100.0))[i],
        jnp.arange(100)[i],
        (x > 0)[i],
        lax.dynamic_slice(x, (i[0], i[1]), (2, x.shape[1] - 1)),
        jax.vmap(lambda row, j: lax.dynamic_slice(row, (j,), (2,)))(x, jnp.resize(i, len(x))),
    ]


def writes(x, i):
    """The scatters that overwrite have no index twice, for then the winner is not defined."""
    new = jnp.nan_to_num(x[0], posinf=1, neginf=-1)
    return [
        *(x.at[i].add(new, mode=mode) for mode in MODES),
        *(getattr(x.at[i, 1], how)(new[0]) for how in ("min", "max", "multiply", "subtract")),
        *(x.at[i[0]].set(new, mode=mode) for mode in MODES),
        x.at[i[0], i[1]].apply(jnp.negative),
        (x > 0).at[:, i[2]].set(True),
        jnp.zeros(50, int).at[jnp.resize(i, 40)].add(1),
        lax.dynamic_update_slice(x, -x[1:, :2], (i[0], i[1])),
        jax.vmap(lambda row, j: row.at[j].add(1))(x, jnp.resize(i, len(x))),
        x,
    ]


def reductions(x, i):
    whole = jnp.nan_to_num(x).astype(int)
    results = [
        function(array, axis=axis)
        for function, array in [
            *((f, x) for f in (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin)),
            *((f, whole) for f in (jnp.prod, jnp.min, jnp.argmax, jnp.bitwise_xor.reduce)),
            *((f, x > -2) for f in (jnp.all, jnp.any, jnp.argmin)),
        ]
        for axis in (0, 1, None)
    ]
    pairs = lax.reduce((x, whole), (0.0, -9), lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), (1,))
    return [*results, *pairs, x[:0].sum(0)]


def running(x, i):
    return [
        function(jnp.sign(x) if function is lax.cumprod else x, axis, reverse)
        for function in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
        for axis, reverse in [(0, False), (1, True)]
    ]


def sorts(x, i):
    numbers = jnp.arange(x.shape[1]) + jnp.zeros_like(x, int)
    return [
        jnp.sort(x, 0),
        jnp.argsort(x, 1),
        jnp.argsort(x[0], descending=True),
        lax.sort((x > 0, x, numbers), num_keys=2),
        lax.top_k(x, 2),
        lax.top_k(i, 3),
        jnp.sort(x[0, :1]),
    ]


def products(x, i):
    cube = jnp.stack([x, x + 1])
    return [
        x @ x.T,
        x[:, 0] @ x,
        jnp.outer(x[0], x[:, 0]),
        jnp.einsum("bij,bik->bjk", cube, cube),
        jnp.einsum("bij,ij->b", cube, x),
        lax.dot(x[:, :1], x[:1]),
        x[:, :0] @ x[:0],
        i @ i,
        (x > 0) @ (x < 0).T,
        x @ np.arange(x.shape[1], dtype=np.float32),
    ]


def loops(x, i):
    def swap(carry, row):
        a, b, total = carry
        return (b.at[i[0]].add(row), a[::-1], total + row[0]), (a[0] + row, total)

    def grow(carry):
        count, y = carry
        return count + 1, y.at[count % len(y)].add(y[0])

    def steps(limit, row):
        return lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, c[1] + row), (0, row))

    return [
        *(lax.scan(swap, (x, -x, 0.0), x + 1, reverse=way) for way in (False, True)),
        lax.scan(swap, (x, -x, 0.0), x[:0]),
        lax.while_loop(lambda carry: carry[0] < i[0], grow, (0, x)),
        jax.vmap(steps)(jnp.resize(i, len(x)), x),
        lax.fori_loop(0, i[1], lambda k, y: lax.fori_loop(0, k % 3, lambda j, z: z + j, y), x),
        lax.fori_loop(0, 3, lambda k, y: y, x),
        x,
    ]


def branches(x, i):
    def down_to_zero(count):
        """It would never end in a lane that had not chosen it."""
        return lax.while_loop(lambda k: k != 0, lambda k: lax.max(k - 1, -1), count)

    options = [lambda: x, lambda: x.at[i[1]].set(1), lambda: -x[::-1]]
    return [
        lax.switch(i[0], options),
        lax.cond(i[0] >= 0, down_to_zero, lambda k: k, i[0]),
        lax.fori_loop(0, 4, lambda k, y: lax.cond(k % 2, lambda: y.at[k].add(1), lambda: y), x),
        lax.fori_loop(0, 4, lambda k, y: lax.cond(k < i[2], lambda: y.at[k].add(1), lambda: y), x),
        lax.platform_dependent(x, cuda=jnp.negative, default=jnp.abs),
        x,
    ]


def random_bits(x, i):
    key = jax.random.fold_in(jax.random.key(i[0]), i[1])
    keys = jax.random.split(key, x.shape)
    return [
        *(jax.random.bits(key, x.shape, dtype) for dtype in (np.uint8, np.uint32)),
        jax.random.key_data(jax.vmap(jax.random.fold_in)(keys[0], jnp.arange(x.shape[1]))),
        jax.vmap(jax.random.uniform)(keys.T[i[0]]),
        jax.random.bits(jax.random.clone(FIXED_KEYS[i[2]])),
        jax.random.bits(jax.random.PRNGKey(i[0]), (3,)),
        jax.random.permutation(key, x.shape[1]),
        jax.random.randint(key, (2,), 0, 10),
        splitmix.mix(splitmix.advance(splitmix.word(i[0], i[1]), jnp.arange(x.size), 3)),
    ]


FIXED_KEYS = jax.random.split(jax.random.key(0), 30)
EXACT = [shapes, reads, lookups, writes, reductions, running, sorts, products, loops, branches]
EXACT += [random_bits]


def lanes(shape):
    """Small whole numbers, whose sums are exact in any order, and in some lanes awkward ones."""
    rng = np.random.default_rng(0)
    x = rng.integers(-4, 5, (LANES, *shape)).astype(np.float32)
    awkward = rng.choice(np.array([np.nan, np.inf, -np.inf, -0.0], np.float32), x.shape)
    is_awkward = rng.random(x.shape) < (np.arange(LANES) % 3 == 0)[:, None, None] * 0.3
    reach = max(shape) + 3
    return np.where(is_awkward, awkward, x), rng.integers(-reach, reach, (LANES, 3), np.int32)


def without_signed_zeros(tree):
    return jax.tree.map(lambda x: x + 0 if x.dtype.kind == "f" else x, tree)


@pytest.mark.parametrize("shape", [(2, 3), (7, 12)], ids=["small", "large"])
@pytest.mark.parametrize("function", EXACT)
def test_it_gives_what_xla_gives(function, shape):
    """A sum that starts from +0 in one and not in the other may differ in the sign of a zero."""
    found, expected = natively(function, *lanes(shape)), by_xla(function, *lanes(shape))
    if function in (writes, reductions, running, products, loops):
        found, expected = without_signed_zeros((found, expected))
    assert_agree(found, expected)


@pytest.mark.slow
def test_the_older_layout_of_threefry_gives_the_same_bits():
    with jax.threefry_partitionable(False):
        assert_agree(natively(random_bits, *lanes((3, 9))), by_xla(random_bits, *lanes((3, 9))))


def test_indices_at_the_ends_of_their_types_stay_inside(x64):
    def function(x, i):
        return [
            (x[j], x.at[j].add(1), lax.dynamic_slice(x, (j,), (2,))) for j in (i, jnp.uint64(i))
        ]

    i = np.array([-(2**63), -(2**31), -1, 2**31 - 1, 2**31 + 1, 2**63 - 1])
    x = np.arange(40.0) + np.zeros((len(i), 1))
    for read, written, window in natively(function, x, i):
        assert set(read) <= {0, 39}
        assert set(window[:, 0]) <= {0, 38}
        assert set((written - x).sum(1)) <= {0, 1}


def algebra(x):
    matrix = x @ x.T + jnp.eye(len(x))
    factor = jnp.linalg.cholesky(matrix)
    solves = [
        lax.linalg.triangular_solve(
            matrix, factor, left_side=left, lower=lower, transpose_a=flip, unit_diagonal=unit
        )
        for left, lower, flip, unit in [(1, 1, 0, 0), (0, 1, 0, 0), (1, 0, 1, 1), (0, 0, 1, 0)]
    ]
    return [
        factor,
        jnp.linalg.cholesky(jnp.stack([matrix, -matrix])),
        *solves,
        jax.scipy.linalg.cho_solve((factor, True), x),
        lax.custom_linear_solve(
            lambda y: 2 * y, x, lambda _, y: y / matrix[0, 0] * matrix[0, 0] / 2
        ),
        lax.cumlogsumexp(x, 1),
        jax.grad(lambda y: jax.checkpoint(lambda z: jax.nn.softplus(z).sum())(y * y))(x),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6])
def test_linear_algebra_agrees_to_rounding(size):
    x = np.random.default_rng(0).normal(0, 0.3, (LANES, size, size)).astype(np.float32)
    assert_agree(natively(algebra, x), by_xla(algebra, x), roundings=32)


def test_a_loop_that_is_moved_ahead_of_another_does_not_read_what_that_will_store():
    def function(x, i):
        shared = x * x + 1
        reread = shared * 3
        return shared + reread[::-1] + reread

    assert_agree(natively(function, *lanes((7, 12))), by_xla(function, *lanes((7, 12))))


def test_a_long_sum_does_not_stall():
    def function(x):
        terms = x + jnp.zeros((3, 1_000_003))
        return terms.sum(), terms[0].cumsum()[-1] * 3

    x = np.array([0.1], np.float32)
    np.testing.assert_allclose(np.ravel(natively(function, x)), 3_000_009 * float(x[0]), rtol=2e-5)


def test_every_rule_for_arrays_is_tried():
    x, i = (array[0] for array in lanes((2, 3)))
    traces = [jax.make_jaxpr(f)(x, i) for f in EXACT] + [jax.make_jaxpr(algebra)(x[:, :2])]
    tried = {equation.primitive.name for trace in traces for equation in walker.equations(trace)}
    families = "indexing", "reductions", "sorting", "linear_algebra", "random_bits"
    own = {
        n for n, rule in RULES.items() if getattr(rule, "func", rule).__module__.endswith(families)
    }
    expanded = {"threefry2x32", "iota_2x32_shape"}  # which the rules for keys make
    assert own - tried - expanded == set()

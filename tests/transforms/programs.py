"""Loop programs that are put together at random, from the ways in which people write them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import ndtri

import jaxgrad as jg
from jaxgrad import dist

T = 14
DATA = np.linspace(0.2, 1.0, T, dtype=np.float32)
FACTOR = np.array([[1.0, 0.0], [0.6, 0.8]], np.float32)

# Each gives two spare uniforms, the rows to scan, and how round i gets a normal and a uniform.
LAYOUTS = {
    "rows": lambda u: (u[:2], u[2:].reshape(T, 2), lambda i, row: (ndtri(row[0]), row[1])),
    "columns": lambda u: (u[-2:], (ndtri(u[:T]), u[T : 2 * T]), lambda i, row: row),
    "strided": lambda u: (
        u[:2],
        (dist.Normal().icdf(u)[2::2], u[:2:-2]),
        lambda i, row: row,
    ),
    "transposed": lambda u: (
        u.reshape(2, -1)[:, 0],
        -jnp.log(u.reshape(2, -1).T[1:]),
        lambda i, row: (row[0] - 1, jnp.exp(-row[1])),
    ),
    "indexed": lambda u: (u[-2:], None, lambda i, row: (ndtri(u[2 * i]), u[2 * i + 1])),
    "mixed": lambda u: (
        u[:2],
        ndtri(u[2:].reshape(T, 2)) @ FACTOR.T,
        lambda i, row: (row[1], jax.nn.sigmoid(row[0])),
    ),
    "stacked": lambda u: (
        u[:2],
        jnp.stack([2 * u[2 : T + 2] - DATA, u[T + 2 :]], 1),
        lambda i, row: row,
    ),
}


def pair(key):
    first, second = random.split(key)
    return random.normal(first), random.uniform(second)


def spare(key):
    return random.uniform(random.fold_in(key, 10**6), (2,))


KEYINGS = {
    "split": lambda key: (spare(key), random.split(key, T), lambda i, row: pair(row)),
    "folded": lambda key: (spare(key), None, lambda i, row: pair(random.fold_in(key, i))),
    "carried": lambda key: (spare(key), None, None),
    "drawn before": lambda key: (
        spare(key),
        (random.normal(random.fold_in(key, 0), (T,)), random.uniform(random.fold_in(key, 1), (T,))),
        lambda i, row: row,
    ),
    "counts": lambda key: (
        spare(key),
        (random.split(key, T), random.poisson(random.fold_in(key, T), 1.0, (T,))),
        lambda i, row: (pair(row[0])[0] + 0.3 * (row[1] - 1), pair(row[0])[1]),
    ),
}
MOVES = {
    "reset": lambda t, x, z, v: jnp.where(x + v + 0.2 * z > 2 * t[0], 0.1 * t[1], x + v + 0.2 * z),
    "queue": lambda t, x, z, v: jnp.maximum(x + 0.5 * z - t[1], 0) + (v < t[0] / 2),
    "branch": lambda t, x, z, v: lax.cond(z + x > t[0], lambda: t[1] * v, lambda: x / 2 + v),
    "inner loop": lambda t, x, z, v: lax.fori_loop(
        0, 3, lambda _, y: 0.8 * y + 0.1 * t[1], x * (v < t[0]) + 0.3 * z
    ),
}
STARTS = {"fixed": lambda t, w: 0.3 * t[1], "drawn": lambda t, w: t[1] * w[0]}
# From theta, the spare uniforms, the last state, a discounted total and the path.
ENDS = {
    "mean": lambda t, w, x, total, path: path.mean(),
    "tail": lambda t, w, x, total, path: t[0] * path[4:].sum() / 10 - t[1] ** 2,
    "total": lambda t, w, x, total, path: (1 - total) / T,
    "last": lambda t, w, x, total, path: path[-1] + x**2 + path[5],
    "largest": lambda t, w, x, total, path: path.max() + (path > 1).any(),
    "loss": lambda t, w, x, total, path: ((path - t[0] * DATA) ** 2).mean(),
    "weights": lambda t, w, x, total, path: DATA @ jax.nn.relu(path) / T,
    "spread": lambda t, w, x, total, path: path.var(),
    "nonlinear": lambda t, w, x, total, path: jnp.tanh(total / T) * x + ((path > 0.7).sum() > 5),
    "late draw": lambda t, w, x, total, path: (x + w[1] > t[0]) + w[1] * path.mean(),
    "early draw": lambda t, w, x, total, path: w[0] * total / T,
    "several": lambda t, w, x, total, path: {"a": path[::5], "b": jnp.diff(path).min(), "c": x},
}
WRAPPERS = {"plain": lambda f: f, "jit": jax.jit, "checkpoint": jax.checkpoint}


def random_program(seed):
    """A model, and the names of its parts. An even seed gives a `Simulator`, and an odd `Keyed`."""
    rng, tables = np.random.default_rng(seed), [KEYINGS if seed % 2 else LAYOUTS]
    tables += [MOVES, STARTS, ENDS, WRAPPERS]
    names = [list(table)[rng.integers(len(table))] for table in tables]
    layout, move, start, end, wrap = (t[name] for t, name in zip(tables, names, strict=True))
    is_reversed, has_agents = rng.random(2) < 0.2

    def one(theta, randomness):
        w, rows, draws = layout(randomness)

        def step(carry, row):
            x, total, discount, i, key = carry
            key, own = (key, None) if draws else random.split(key)
            x = move(theta, x, *(draws(i, row) if draws else pair(own)))
            return (x, total + discount * x, 0.95 * discount, i + 1, key), x

        first = start(theta, w), 0.5, 1.0, 0, None if draws else randomness
        (x, total, *_), path = lax.scan(wrap(step), first, rows, T, bool(is_reversed))
        return end(theta, w, x, total, path)

    def fn(theta, randomness):
        if not has_agents:
            return wrap(one)(theta, randomness)
        each = jax.vmap(one, (None, 0))(theta, random.split(randomness) if seed % 2 else randomness)
        return jax.tree.map(lambda leaf: leaf.sum(0), each)

    names += ["reversed"] * int(is_reversed) + ["agents"] * int(has_agents)
    shape = (2,) * int(has_agents) + (2 * T + 2,)
    return jg.Keyed(fn) if seed % 2 else jg.Simulator(fn, shape), names

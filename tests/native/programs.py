"""Seeded random programs, with loops, branches and indexing, for which XLA is the oracle.

They compute in 32-bit integers and in small whole floats, so the two must agree exactly.
`python -m tests.native.programs [COUNT]` tries many.
"""

import functools
import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._native.kernel import across_lanes
from tests.native.oracle import assert_agree

SHAPES = [(), (), (3,), (2, 4), (40,), (3, 11)]
LANES = 21


def fitted(x, shape):
    return jnp.resize(x, shape)


class Author:
    """Writes a program as it is traced. The same seed writes the same program again."""

    def __init__(self, seed, pool):
        self.random, self.pool = random.Random(seed), list(pool)

    def any(self, shape=None):
        recent = self.pool[-4:] if self.random.random() < 0.5 else self.pool
        fitting = [x for x in recent if shape in (None, x.shape)]
        return self.random.choice(fitting) if fitting else fitted(self.random.choice(recent), shape)

    def array(self):
        return x if (x := self.any()).ndim else self.any(self.random.choice(SHAPES[2:]))

    def number(self):
        return self.any().ravel()[-1]

    def index(self, x):
        """A tenth or so are out of range."""
        return self.number() % (2 * len(x) + 2) - len(x) - 1

    def body(self, shapes, depth):
        """A function from some arrays to others of these shapes, which closes over all so far."""
        seed, pool = self.random.random(), list(self.pool)

        def function(*arrays):
            inner = Author(seed, [*pool, *arrays])
            inner.write(inner.random.randint(1, 5), depth - 1)
            return [inner.any(shape) for shape in shapes]

        return function

    def write(self, count, depth):
        plain = [self.arithmetic, self.network, self.move, self.read, self.update, self.reduce]
        for _ in range(count):
            if depth and self.random.random() < 0.35:
                carry = [self.any() for _ in range(self.random.randint(1, 3))]
                self.pool += self.random.choice([self.scan, self.loop, self.switch])(carry, depth)
            else:
                self.pool.append(self.random.choice(plain)())

    def arithmetic(self):
        a = self.any()
        b, c = self.any(a.shape), self.number()
        return self.random.choice(
            [
                lambda: a + b * 3,
                lambda: a * b - c,
                lambda: (a ^ c) >> 1,
                lambda: lax.div(a, b % 5),
                lambda: jnp.where(a % 3 < b % 3, a, c),
                lambda: jnp.maximum(a % 64 * 0.5, b % 32 + 0.0).astype(np.int32) + a,
            ]
        )()

    def network(self):
        """Entrywise operations that share their operands, and read some of them out of order."""
        made = [self.array()]
        for _ in range(self.random.randint(2, 6)):
            a, b = self.random.choice(made), self.random.choice([*made, self.any(made[0].shape)])
            made.append(
                a * 3 + self.random.choice([b, b, b[::-1], b[:1], b.sum(-1, keepdims=True)])
            )
        return made[-1] - self.random.choice(made)

    def move(self):
        x = self.array()
        return self.random.choice(
            [
                lambda: x[::-1],
                lambda: x.T.reshape(x.shape),
                lambda: jnp.roll(x, self.number() % 5, 0),
                lambda: jnp.concatenate([x[1:], x[:1] + 1]),
                lambda: jnp.pad(x, 1)[(slice(2, None),) * x.ndim],
            ]
        )()

    def read(self):
        x, mode = self.array(), self.random.choice(["clip", "fill"])
        places = self.index(x) if self.random.random() < 0.6 else self.any((3,)) % (len(x) + 1)
        return x.at[places].get(mode=mode, fill_value=5)

    def update(self):
        x, how = self.array(), self.random.choice(["set", "add", "max"])
        return getattr(x.at[self.index(x)], how)(self.any(x.shape[1:]))

    def reduce(self):
        x = self.array()
        axis = self.random.randrange(x.ndim)
        functions = jnp.sum, jnp.min, jnp.argmax, jnp.cumsum, jnp.sort, jnp.argsort
        return self.random.choice(functions)(x, axis).astype(np.int32)

    def scan(self, carry, depth):
        rows = self.array()[:4]
        body = self.body([*(x.shape for x in carry), self.random.choice(SHAPES[:4])], depth)

        def step(carry, row):
            *carry, y = body(row, *carry)
            return carry, y

        last, ys = lax.scan(step, carry, rows, reverse=self.random.random() < 0.3)
        return [ys, *last]

    def loop(self, carry, depth):
        body, limit = self.body([x.shape for x in carry], depth), self.number() % 4

        def goes_on(state):
            return state[0] < limit + state[1][0].ravel()[0] % 2

        is_counted = self.random.random() < 0.5
        test = (lambda state: state[0] < limit) if is_counted else goes_on
        count, last = lax.while_loop(test, lambda s: (s[0] + 1, body(s[0], *s[1])), (0, carry))
        return [count, *last]

    def switch(self, carry, depth):
        arms = [
            self.body([x.shape for x in carry], depth) for _ in range(self.random.randint(1, 2))
        ]
        return lax.switch(self.number() % 3, [*arms, lambda *x: list(x)], *carry)


def check(seed, widths=(None,)):
    """Half of a program's operands are shared by the lanes, so some of its control is uniform."""
    rng = np.random.default_rng(seed)
    shared = [rng.integers(-50, 50, shape, np.int32) for shape in SHAPES]
    own = [rng.integers(-50, 50, (*shape, LANES), np.int32) for shape in SHAPES[1::2]]

    def program(shared, own):
        author = Author(seed, [*own, *shared])
        author.write(10, depth=3)
        made = author.pool[len(own) + len(shared) :]  # if all were results, little would be fused
        return [x for x in made[:-1] if author.random.random() < 0.4] + made[-1:]

    @functools.partial(jax.jit, static_argnums=2)
    def natively(shared, own, width):
        return across_lanes(functools.partial(program, shared), own, width=width)

    first = [np.moveaxis(x, -1, 0) for x in own]
    expected = jax.jit(lambda s, o: lax.map(lambda x: program(s, x), o))(shared, first)
    for width in widths:
        found = [np.moveaxis(y, -1, 0) for y in natively(shared, own, width)]
        if not all(map(np.array_equal, found, expected)):
            with jax.disable_jit():  # XLA's fusion has faults too, as in the program 1247 on 0.10
                lanes = [program(*jax.device_put((shared, x))) for x in zip(*first, strict=True)]
            expected = [np.stack(results) for results in zip(*lanes, strict=True)]
        assert_agree(found, expected)


if __name__ == "__main__":
    count, failed = int(sys.argv[1]) if sys.argv[1:] else 1000, []
    jax.config.update("jax_disable_most_optimizations", True)
    for seed in range(1000, 1000 + count):
        try:
            check(seed, [(None, 1, 4, 8)[seed % 4]])
        except AssertionError:
            failed.append(seed)
        if seed % 20 == 0:
            jax.clear_caches()
    print(f"The kernel agrees with XLA on {count - len(failed)} of {count} programs.", *failed)
    sys.exit(bool(failed))

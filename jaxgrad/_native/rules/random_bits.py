"""Rules for random bits: Threefry keys for `jax.random`, and SplitMix64 for the library's streams.

A key is held as one 64-bit number, so that the rules which move entries serve for keys as well.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry_prng_impl

from jaxgrad._native.builder import Scalars
from jaxgrad._native.drafts import InMemory
from jaxgrad._native.ir import Scalar, UnsupportedError
from jaxgrad._native.operation import KEY, Operation, Rule
from jaxgrad._native.rules.elementwise import broadcast
from jaxgrad._native.tensors import (
    ARITHMETIC,
    SMALL,
    Index,
    Tensor,
    Unrolled,
    for_each,
    offset,
)

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_MULTIPLIERS = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


def _joined(high: Scalar, low: Scalar) -> Scalar:
    return high.block.builder.emit("join", high, low, dtype=KEY)


def _half(word: Scalar, which: str) -> Scalar:
    return word.block.builder.emit(which, word, dtype=np.dtype(np.uint32))


def _halves(word: Scalar, high: Scalar | None = None) -> Scalars:
    """Split a word, and note that joining the halves gives it back. `high` may be known."""
    halves = _half(word, "high") if high is None else high, _half(word, "low")
    word.block.builder.equate("join", halves, word)
    return halves


def _two_words(function: Callable[..., Scalars]) -> Rule:
    """Make the rule for an entrywise function that has two results."""

    def rule(op: Operation, *operands: Tensor) -> Sequence[Tensor]:
        spread = [broadcast(op, x) for x in operands]
        if spread[0].size <= SMALL:
            pairs = map(function, *(x.values() for x in spread))
            return [Unrolled(op.builder, op.shape, op.dtype, x) for x in zip(*pairs, strict=True)]
        words = InMemory(op.builder, op.shape, KEY)
        for_each(
            op.builder,
            op.shape,
            lambda i: words.set(i, _joined(*function(*(x.at(i) for x in spread)))),
        )
        whole = words.finished()
        high = op.tabulate(lambda i: _half(whole.at(i), "high"), whole)
        return [high, op.tabulate(lambda i: _half(whole.at(i), "low"), whole)]

    return rule


def _threefry(first_key: Scalar, second_key: Scalar, a: Scalar, b: Scalar) -> Scalars:
    """Hash with Threefry's 20 rounds (Salmon and others, 2011)."""
    keys = first_key, second_key, first_key ^ second_key ^ 0x1BD11BDA
    a, b = a + keys[0], b + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[1 - group % 2]:
            a += b
            b = (b << rotation | b >> 32 - rotation) ^ a
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + group)
    return [a, b]


def _mix(high: Scalar, low: Scalar) -> Scalars:
    z = _joined(high, low)
    z = (z ^ z >> 30) * _MULTIPLIERS[0]
    z = (z ^ z >> 27) * _MULTIPLIERS[1]
    high = _half(z, "high")  # A uniform needs no more than the high half.
    return _halves(z ^ z >> 31, high ^ high >> 31)


def _advance(op: Operation, *operands: Tensor) -> Tensor | Sequence[Tensor]:
    def advance(high: Scalar, low: Scalar, count: Scalar) -> Scalars:
        return _halves(_joined(high, low) + count.cast(KEY) * op["step"])

    return _two_words(advance)(op, *operands)


def _counters(op: Operation) -> Sequence[Tensor]:
    """Number the entries in 64 bits. No array here is large enough to need the high half."""
    low = op.tabulate(lambda i: op.builder.lifted(offset(i, op.shape)).view(np.uint32))
    return [op.tabulate(lambda _: op.builder.constant(0, op.dtype)), low]


def _wrap(op: Operation, words: Tensor) -> Tensor:
    return op.tabulate(lambda i: _joined(words.at([*i, 1]), words.at([*i, 0])), words)


def _unwrap(op: Operation, keys: Tensor) -> Tensor:
    keys = keys.reusable()

    def entry(index: Index) -> Scalar:
        by = op.builder.lifted(index[-1]).cast(KEY) * 32
        return (keys.at(index[:-1]) >> by).cast(np.uint32)

    return op.tabulate(entry, keys, cost=ARITHMETIC)


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _for_each_key(function: Callable[..., Array], keys: Array, *others: Array) -> Array:
    """Apply one of Threefry's own functions, which take the two words of a single key."""
    keys, *rest = jnp.broadcast_arrays(keys, *others)
    for _ in keys.shape:
        function = jax.vmap(function)
    return function(jax.random.key_data(keys), *rest)


def _seed(op: Operation, seeds: Tensor) -> list[Tensor]:
    seed = jnp.vectorize(threefry_prng_impl.seed, signature="()->(2)")
    return op.expand(lambda seeds: _as_keys(seed(seeds)), seeds)


def _split(op: Operation, keys: Tensor) -> list[Tensor]:
    def split(words: Array) -> Array:
        return threefry_prng_impl.split(words, op["shape"])

    return op.expand(lambda keys: _as_keys(_for_each_key(split, keys)), keys)


def _fold_in(op: Operation, *operands: Tensor) -> list[Tensor]:
    return op.expand(lambda *x: _as_keys(_for_each_key(threefry_prng_impl.fold_in, *x)), *operands)


def _bits(op: Operation, keys: Tensor) -> list[Tensor]:
    if op.equation.params.get("num_streams", 1) != 1:
        raise UnsupportedError("it has no rule for `random_bits` with several streams")

    def draw(words: Array) -> Array:
        return threefry_prng_impl.random_bits(words, op["bit_width"], op["shape"])

    return op.expand(lambda keys: _for_each_key(draw, keys), keys)


RULES: dict[str, Rule] = {
    "splitmix_mix": _two_words(_mix),
    "splitmix_advance": _advance,
    "threefry2x32": _two_words(_threefry),
    "iota_2x32_shape": _counters,
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_seed": _seed,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_bits": _bits,
}

"""SplitMix64 by counter, with or without 64-bit integers.

Steele, Lea and Flood (2014), "Fast splittable pseudorandom number generators". Its output number
i is `mix(seed + i * GAMMA)`, so any part of the sequence can be computed with no state. With x64
off, pairs of 32-bit words do the same arithmetic, and float32 sees the same uniforms to rounding.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxgrad._common.trees import Array, ArrayLike, Record

GAMMA = 0x9E3779B97F4A7C15

SEED_UNIFORMS = 4  # Each of these uniforms gives 16 bits of a seed.

Word = Any  # A word is a uint64 array, or the `_Halves` that stand in for one.


@dataclasses.dataclass(frozen=True)
class _Halves(Record):
    """An unsigned 64-bit integer as two 32-bit arrays, with the operators that SplitMix needs."""

    high: Array
    low: Array

    def __add__(self, other: "_Halves") -> "_Halves":
        low = self.low + other.low
        return _Halves(self.high + other.high + (low < other.low), low)

    def __mul__(self, factor: np.uint64) -> "_Halves":
        # The low words' full product, in 16-bit limbs: JAX 0.10 cannot shard lax.mulhi.
        high, low = (np.uint32(half) for half in divmod(int(factor), 2**32))
        a1, a0, b1, b0 = self.low >> 16, self.low & 0xFFFF, low >> 16, low & 0xFFFF
        middle = a1 * b0 + ((a0 * b0) >> 16)
        carry = a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)
        return _Halves(self.high * low + self.low * high + carry, self.low * low)

    def __xor__(self, other: "_Halves") -> "_Halves":
        return _Halves(self.high ^ other.high, self.low ^ other.low)

    def __rshift__(self, bits: int) -> "_Halves":
        return _Halves(self.high >> bits, (self.low >> bits) | (self.high << (32 - bits)))


def word(low: ArrayLike, high: ArrayLike = 0) -> Word:
    """Make a word of 64 bits from its halves. Without `jax_enable_x64` it stays in two parts."""
    low, high = jnp.broadcast_arrays(jnp.uint32(low), jnp.uint32(high))
    if jax.enable_x64.value:
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    return _Halves(high, low)


def seed_words(u: Array) -> jax.Array:
    """Make two 32-bit words from `SEED_UNIFORMS` uniforms, the same in either precision."""
    high, low = jnp.asarray(u * 2**16).astype(jnp.uint32).reshape(2, 2)
    return high << 16 | low


def advance(state: Word, count: ArrayLike, stride: int = 1) -> Word:
    """Give the state `count * stride` places further along the sequence."""
    step = stride * GAMMA % 2**64
    if isinstance(state, _Halves):
        return _Halves(*_advance.bind(*_same_shape(state.high, state.low, count), step=step))
    return _advanced(state, count, step)


def mix(z: Word) -> Word:
    """Scramble a word by the output function of SplitMix64."""
    return _Halves(*_mix.bind(*_same_shape(z.high, z.low))) if isinstance(z, _Halves) else _mixed(z)


def _advanced(state: Word, count: ArrayLike, step: int) -> Word:
    return state + word(count) * np.uint64(step)


@jax.jit
def _mixed(z: Word) -> Word:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _same_shape(*arrays: ArrayLike) -> list[Array]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    words = (lax.convert_element_type(x, np.uint32) for x in arrays)
    return [x if x.shape == shape else jnp.broadcast_to(x, shape) for x in words]


def _on_halves(name: str, function: Callable[..., _Halves]) -> Primitive:
    """Make one operation of a function of a word, which on halves takes dozens.

    That shortens every trace, and lets the native kernel use real 64-bit arithmetic.
    """

    def expanded(high: Array, low: Array, *rest: Array, **params: Any) -> tuple[Array, Array]:
        with jax.enable_x64(False):
            result = function(_Halves(high, low), *rest, **params)
        return result.high, result.low

    def batched(arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
        size, axis = next(
            (x.shape[a], a) for x, a in zip(arrays, axes, strict=True) if a is not None
        )
        moved = (
            jnp.expand_dims(x, axis).repeat(size, axis) if a is None else jnp.moveaxis(x, a, axis)
            for x, a in zip(arrays, axes, strict=True)
        )
        return primitive.bind(*moved, **params), (axis, axis)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(expanded)
    primitive.def_abstract_eval(lambda high, *_, **__: (high, high))
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(expanded))
    return primitive


_advance, _mix = _on_halves("splitmix_advance", _advanced), _on_halves("splitmix_mix", _mixed)


def to_uniform(bits: Word) -> Array:
    """Map random bits to the midpoint of one of 2**52 equal cells, or 2**23 in float32.

    The result is never 0 or 1.
    """
    if isinstance(bits, _Halves):
        one_to_two = lax.bitcast_convert_type((bits.high >> 9) | np.uint32(0x7F << 23), jnp.float32)
        return one_to_two - np.float32(1 - 2.0**-24)
    one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - (1 - 2.0**-53)

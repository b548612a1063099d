"""The uniforms of a chunk of replications, addressed by position.

The methods are jitted so that they are traced once, and derivatives pass over them in one step.
"""

import abc
import dataclasses
import enum
import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, Record
from jaxgrad.engine import splitmix
from jaxgrad.engine.splitmix import Word

# Replication r starts r * _STRIDE places along the key's sequence. The stride exceeds any
# position, and 2**31 strides fit in the period, so no two replications share a uniform. It is
# odd because a power of two would give all replications' states the same low bits.
_STRIDE = 0x1_6A09_E667


class Purpose(enum.IntEnum):
    """Tags for `Streams.fork`, so that no two uses of spare randomness coincide."""

    PILOT = 0
    RESERVOIR = 1
    SECOND_UNIFORM = 2
    DIRECTIONS = 3
    CHECK = 4
    NEARBY = 5
    FROZEN = 6
    SETTLING = 7
    # From here upwards are an optimiser's steps, or the runs of an independent difference.
    NUMBERED = 8
    FINDING = 2**31 - 2
    ROOTS = 2**31 - 3
    JUDGING = 2**31 - 4


class Streams(Record, abc.ABC):
    """Streams hold one sequence of uniforms for each lane."""

    @property
    @abc.abstractmethod
    def counters(self) -> "Counters":
        """Give a generator for each lane, from which `fork` derives spare randomness."""

    @abc.abstractmethod
    def block(self, start: ArrayLike, count: int) -> Array:
        """Give the uniforms at `count` positions from `start`, with shape (count, lanes)."""

    @property
    def width(self) -> int:
        return jax.tree.leaves(self.counters)[0].shape[-1]

    @jax.jit
    def fork(self, tag: Array) -> "Counters":
        """Make streams that are independent of these, and of those with any other tag."""
        hashed = splitmix.mix(self.counters.state)
        return Counters(splitmix.mix(splitmix.advance(hashed, jnp.uint32(tag + 1))))


@dataclasses.dataclass(frozen=True)
class Counters(Streams):
    """Pseudorandom streams: stretches of one SplitMix64 sequence."""

    state: Word

    @staticmethod
    @jax.jit
    def from_key(key_data: Array) -> "Counters":
        """Make a single lane, at the place in the sequence that the key's words hash to."""
        state = splitmix.word(jnp.zeros(1, jnp.uint32))
        words = jnp.pad(key_data, (0, key_data.size % 2)).reshape(-1, 2)
        for high, low in words:
            state = splitmix.mix(splitmix.advance(state ^ splitmix.word(low, high), 1))
        return Counters(state)

    @property
    def counters(self) -> "Counters":
        return self

    @jax.jit
    def replications(self, index: Array) -> "Counters":
        """Make a lane for each of the numbered replications, from a single lane."""
        return Counters(splitmix.advance(self.state, index, _STRIDE))

    @functools.partial(jax.jit, static_argnums=2)
    def block(self, start: ArrayLike, count: int) -> Array:
        position = jnp.uint32(start) + jnp.arange(1, count + 1, dtype=jnp.uint32)
        return splitmix.to_uniform(splitmix.mix(splitmix.advance(self.state, position[:, None])))

    def uniforms(self, start: int, count: int) -> Array:
        """Give `count` uniforms from position `start`, from within one lane."""
        position = jnp.arange(start + 1, start + count + 1, dtype=jnp.uint32)
        return splitmix.to_uniform(splitmix.mix(splitmix.advance(self.state, position)))


@dataclasses.dataclass(frozen=True)
class Table(Streams):
    """Uniforms that are given, as an array of shape (positions, lanes)."""

    uniforms: Array

    @property
    def counters(self) -> Counters:
        """Give generators that are seeded by a hash of each lane's uniforms."""
        bits = lax.bitcast_convert_type(self.uniforms.T, jnp.uint32).reshape(self.width, -1)
        place = jnp.arange(bits.shape[1], dtype=jnp.uint32)
        hashes = splitmix.to_uniform(splitmix.mix(splitmix.word(bits, place)))
        words = lax.bitcast_convert_type(hashes.astype(jnp.float32), jnp.uint32)
        total, weighted = (w.sum(1, dtype=jnp.uint32) for w in (words, words * (2 * place + 1)))
        return Counters(splitmix.word(total, weighted))

    @property
    def width(self) -> int:
        return self.uniforms.shape[-1]

    def block(self, start: ArrayLike, count: int) -> Array:
        return lax.dynamic_slice_in_dim(self.uniforms, start, count)

"""Randomised quasi-Monte Carlo on SciPy's scrambled Sobol points.

A scrambled point is a shift, exclusive-ored with one column for each bit of its index's Gray code.
The host asks SciPy for the shift and columns alone, and the device makes the points from them, so
memory stays flat in n.
"""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, is_traced, real_dtype
from jaxgrad.engine.sampling import Grouped
from jaxgrad.engine.streams import Counters, Streams

SCRAMBLES = 16
MAX_DIMENSION = 21201
_BITS = 30


def _columns(key_data: Array, dimension: int, levels: int) -> np.ndarray:
    """Give each scramble's shift and first columns, of shape (1 + levels, dimension, SCRAMBLES)."""
    from scipy.stats import qmc  # This is slow to import, and only this scheme needs it.

    table = np.empty((1 + levels, dimension, SCRAMBLES), np.uint32)
    for scramble in range(SCRAMBLES):
        rng = np.random.default_rng([*np.asarray(key_data).tolist(), scramble])
        sobol = qmc.Sobol(dimension, bits=_BITS, rng=rng)
        for level in range(1 + levels):
            if skipped := 2**level - 1 - sobol.num_generated:  # That point's Gray code is one bit.
                sobol.fast_forward(skipped)
            table[level, :, scramble] = sobol.random(1)[0] * 2**_BITS
    table[1:] ^= table[0]
    return table


@dataclasses.dataclass(frozen=True)
class _Points(Streams):
    columns: Array
    scrambles: Array
    index: Array
    spare: Counters

    @property
    def counters(self) -> Counters:
        return self.spare

    def block(self, start: ArrayLike, count: int) -> Array:
        table = lax.dynamic_slice_in_dim(self.columns, start, count, axis=1)
        if len(self.scrambles) < SCRAMBLES:
            table = jnp.take(table, self.scrambles, axis=-1, mode="clip")
        shift, *columns = table[..., None]
        gray = self.index ^ (self.index >> 1)
        bits = jnp.broadcast_to(shift, (count, len(self.scrambles), gray.size))
        for level, column in enumerate(columns):
            bits ^= column * ((gray >> level) & 1)
        kept = min(_BITS, jnp.finfo(real_dtype()).nmant)
        cell = (bits >> (_BITS - kept)).astype(real_dtype())
        within = self.spare.block(start, count) if kept == _BITS else 0.5  # Float64 has more bits.
        u = (cell.reshape(count, -1) + within) / 2**kept
        return jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg)


@dataclasses.dataclass(frozen=True)
class Sobol(Grouped):
    """Independent scrambles of 2**m points. The scrambles' means are the observations."""

    columns: Array
    copies = SCRAMBLES
    replay_as = "sobol"

    @classmethod
    def for_size(cls, key_data: Array, dimension: int, n: int) -> "Sobol":
        if dimension > MAX_DIMENSION:
            raise ValueError(
                f"Sobol points have at most {MAX_DIMENSION:,} coordinates, but a replication takes "
                f"{dimension:,} uniforms. Shorten the horizon, or use sampling='antithetic'."
            )
        levels = (cls(key_data, np.zeros(0)).units(n) - 1).bit_length()
        make = functools.partial(_columns, dimension=dimension, levels=levels)
        if not is_traced(key_data):
            return cls(key_data, make(key_data))
        shape = jax.ShapeDtypeStruct((1 + levels, dimension, SCRAMBLES), np.uint32)
        return cls(key_data, jax.pure_callback(make, shape, key_data, vmap_method="sequential"))

    def renewed(self, number: int) -> "Sobol":
        """Give the same Sobol points under another digital shift."""
        columns = np.array(self.columns)
        columns[0] ^= np.random.default_rng(number).integers(
            2**_BITS, size=columns[0].shape, dtype=np.uint32
        )
        return cast(Sobol, super().renewed(number))._replace(columns=columns)

    def units(self, n: int) -> int:
        return 1 << (super().units(n) - 1).bit_length()

    def degrees_of_freedom(self, units: int) -> int:
        """Give fewer degrees of freedom than there are, since a scramble's error is not normal."""
        return 5

    def _streams(self, units: Array, copies: Array) -> Streams:
        return _Points(self.columns, copies, units, super()._streams(units, copies).counters)

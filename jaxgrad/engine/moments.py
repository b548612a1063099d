"""Running means and variances that neither stall nor cancel in float32."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad._trees import Array, Record


@dataclasses.dataclass(frozen=True)
class Moments(Record):
    """The count, mean and sum of squared deviations of some samples, in JAX or NumPy arrays.

    The mean is kept as an `offset` from an `origin` that is one of the samples. So its updates are
    rounded on the scale of the spread, however far the samples are from zero.
    """

    count: Array
    origin: Array
    offset: Array
    squares: Array

    @classmethod
    def of(cls, samples: Array, count: Array) -> "Moments":
        """The moments along the last axis, over its first `count` entries."""
        live = jnp.arange(samples.shape[-1], dtype=jnp.uint32) < count
        origin = samples[..., 0]
        deviations = jnp.where(live, samples - origin[..., None], 0)
        offset = deviations.sum(-1) / count.astype(samples.dtype)
        squares = (jnp.where(live, deviations - offset[..., None], 0) ** 2).sum(-1)
        return cls(count, origin, offset, squares)

    @property
    def _xp(self) -> Any:
        return np if isinstance(self.origin, np.ndarray) else jnp

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets together (Chan, Golub and LeVeque)."""
        xp, count = self._xp, self.count + other.count
        mine, theirs = (xp.asarray(m.count, self.origin.dtype) for m in (self, other))
        share = theirs / xp.maximum(mine + theirs, 1)
        origin = xp.where(mine > 0, self.origin, other.origin)
        gap = xp.where(theirs > 0, other.origin - origin + other.offset - self.offset, 0)
        squares = self.squares + other.squares + gap**2 * mine * share
        return Moments(count, origin, self.offset + gap * share, squares)

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    @property
    def stderr(self) -> Array:
        """The standard error of the mean; infinite for a single sample."""
        xp = self._xp
        n = xp.asarray(self.count, self.origin.dtype)
        return xp.where(n > 1, xp.sqrt(self.squares / xp.maximum(n - 1, 1) / xp.maximum(n, 1)), np.inf)

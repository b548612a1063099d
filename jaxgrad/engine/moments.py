"""Running means and variances that neither stall nor cancel in float32."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, Record, is_traced, sum_of
from jaxgrad.engine.fusion import computed_once


@dataclasses.dataclass(frozen=True)
class Moments(Record):
    """The count, mean and sum of squared deviations of some samples, in JAX or NumPy arrays.

    The mean is kept as an `offset` from an `origin` that is one of the samples. So its updates are
    rounded on the scale of the spread, however far the samples are from zero.

    `concentration` is the sum of the squares of each sample's share in `squares`. Merging leaves
    the shares as they were measured, about the means of the parts, so it is approximate.
    """

    count: Any  # an array, or a number on the host
    origin: Array
    offset: Array
    squares: Array
    concentration: Array

    @classmethod
    def of(cls, samples: Array, count: Array) -> "Moments":
        """The moments along the last axis, over its first `count` entries."""
        live = jnp.arange(samples.shape[-1], dtype=jnp.uint32) < count
        origin = samples[..., 0]
        deviations = jnp.where(live, samples - origin[..., None], 0)
        offset = deviations.sum(-1) / count.astype(samples.dtype)
        each = jnp.where(live, deviations - offset[..., None], 0) ** 2
        # It is far quicker to take the shares of small groups, and correct for the pairs in each.
        size = 8 if len(live) >= 256 and len(live) % 8 == 0 else 1
        groups = computed_once(sum_of(jnp.split(each, size, axis=-1)))
        squares, n = groups.sum(-1), count.astype(samples.dtype)
        shares = groups * (1 / jnp.where(squares > 1e-36, squares, np.inf))[..., None]
        together = jnp.maximum(n / groups.shape[-1] - 1, 0) / jnp.maximum(n - 1, 1)
        concentration = jnp.maximum(((shares**2).sum(-1) - together) / (1 - together), 1 / n)
        return cls(count, origin, offset, squares, jnp.where(squares > 1e-36, concentration, 0))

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
        between = gap**2 * mine * share
        squares = self.squares + other.squares + between
        parts = (
            (self.squares, self.concentration),
            (other.squares, other.concentration),
            (between, 1),
        )
        whole = xp.where(squares > 0, squares, 1)
        concentration = sum_of((part / whole) ** 2 * own for part, own in parts)
        return Moments(count, origin, self.offset + gap * share, squares, concentration)

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    @property
    def carriers(self) -> Array:
        """In effect, how many samples carry the variance: k of a rare event, and 0 if none."""
        return reciprocal(self.concentration)

    @property
    def stderr(self) -> Array:
        """The standard error of the mean; infinite for a single sample."""
        xp = self._xp
        n = xp.asarray(self.count, self.origin.dtype)
        return xp.where(
            n > 1, xp.sqrt(self.squares / xp.maximum(n - 1, 1) / xp.maximum(n, 1)), np.inf
        )


def reciprocal(x: Array) -> Array:
    """`1 / x`, but 0 for 0."""
    return (x > 0) / (x + (x <= 0))


def jackknife(
    statistic: Callable[..., Sequence[Array]], *means: Array
) -> tuple[list[Array], list[Array]]:
    """A smooth function of some means, and its standard errors, from the means of groups.

    The groups lie along the last axis, over which `statistic` must broadcast.
    """
    xp: Any = jnp if is_traced(means) else np
    groups = means[0].shape[-1]

    def whole_then_each_left_out(mean: Array) -> Array:
        whole = mean.mean(-1, keepdims=True)
        return xp.concatenate([whole, whole + (whole - mean) / (groups - 1)], axis=-1)

    with np.errstate(all="ignore"):
        results = statistic(*map(whole_then_each_left_out, means))
        return [r[..., 0] for r in results], [
            r[..., 1:].std(-1) * (groups - 1) ** 0.5 for r in results
        ]

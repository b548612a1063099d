"""Running means and variances that neither stall nor cancel in float32."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, Record, is_traced, sum_of
from jaxgrad._ir.fusion import computed_once


@dataclasses.dataclass(frozen=True)
class Moments(Record):
    """The count, mean and sum of squared deviations of some samples, in JAX or NumPy arrays.

    The mean is kept as an `offset` from an `origin` that is one of the samples. So its updates are
    rounded on the scale of the spread, however far the samples are from zero.

    The higher moments are scaled so that they cannot overflow. Let z be a sample's deviation over
    the root of `squares`. Then `skew` is the sum of z ** 3, and `concentration` that of z ** 4.
    """

    count: Any  # The count is an array, or a number on the host.
    origin: Array
    offset: Array
    squares: Array
    skew: Array
    concentration: Array

    @classmethod
    def of(cls, samples: Array, count: Array) -> "Moments":
        """Give the moments along the last axis, over its first `count` entries."""
        live = jnp.arange(samples.shape[-1], dtype=jnp.uint32) < count
        origin = samples[..., 0]
        deviations = jnp.where(live, samples - origin[..., None], 0)
        offset = deviations.sum(-1) / jnp.maximum(count, 1).astype(samples.dtype)
        deviations = jnp.where(live, deviations - offset[..., None], 0)
        squares = _sum(deviations**2)
        z = deviations * _unit(squares, jnp)[..., None]
        return cls(count, origin, offset, squares, _sum(z**3), _sum(z**4))

    @property
    def _xp(self) -> Any:
        return np if isinstance(self.origin, np.ndarray) else jnp

    def merge(self, other: "Moments") -> "Moments":
        """Give the moments of both sets together (Chan, Golub and LeVeque)."""
        xp, count = self._xp, self.count + other.count
        mine, theirs = (xp.asarray(m.count, self.origin.dtype) for m in (self, other))
        share = theirs / xp.maximum(mine + theirs, 1)
        origin = xp.where(mine > 0, self.origin, other.origin)
        gap = xp.where(theirs > 0, other.origin - origin + other.offset - self.offset, 0)
        squares = self.squares + other.squares + gap**2 * mine * share
        unit = _unit(squares, xp)
        parts = self._higher(-gap * share, unit), other._higher(gap * (1 - share), unit)
        higher = (a + b for a, b in zip(*parts, strict=True))
        return Moments(count, origin, self.offset + gap * share, squares, *higher)

    def pooled(self) -> "Moments":
        """Merge the sets that lie along the last axis. The first may be empty only if all are."""
        xp = self._xp
        counts = xp.broadcast_to(xp.asarray(self.count), self.origin.shape[-1:])
        sizes, origin = counts.astype(self.origin.dtype), self.origin[..., 0]
        gaps = xp.where(counts > 0, self.origin - origin[..., None] + self.offset, 0)
        offset = (sizes * gaps).sum(-1) / xp.maximum(sizes.sum(), 1)
        gaps = xp.where(counts > 0, gaps - offset[..., None], 0)
        squares = (self.squares + sizes * gaps**2).sum(-1)
        higher = self._higher(gaps, _unit(squares, xp)[..., None])
        count = counts.sum(dtype=counts.dtype)
        return Moments(count, origin, offset, squares, *(x.sum(-1) for x in higher))

    def _higher(self, gap: Array, unit: Array) -> tuple[Array, Array]:
        """Give this set's terms in the `skew` and `concentration` of a larger one (Pebay, 2008).

        Args:
            gap: This set's mean, less that of the larger set.
            unit: One over the root of the larger set's `squares`.
        """
        g, r = gap * unit, self._xp.sqrt(self.squares) * unit
        n, cubes = self._xp.asarray(self.count, self.origin.dtype), r * r * r * self.skew
        fourths = (r * r) ** 2 * self.concentration + g * (4 * cubes + g * (6 * r * r + n * g * g))
        return cubes + g * (3 * r * r + n * g * g), fourths

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    @property
    def carriers(self) -> Array:
        """Count the samples that in effect make up the variance: k for k rare events, or 0."""
        return reciprocal(self.concentration)

    @property
    def stderr(self) -> Array:
        """Give the standard error of the mean; infinite for a single sample."""
        xp = self._xp
        n = xp.asarray(self.count, self.origin.dtype)
        return xp.where(
            n > 1, xp.sqrt(self.squares / xp.maximum(n - 1, 1) / xp.maximum(n, 1)), np.inf
        )


def _sum(x: Array) -> Array:
    """Sum along the last axis. XLA is far quicker if stretches of it are first added together."""
    size = 8 if x.shape[-1] >= 256 and x.shape[-1] % 8 == 0 else 1
    return computed_once(sum_of(jnp.split(x, size, axis=-1))).sum(-1)


def _unit(squares: Array, xp: Any) -> Array:
    return 1 / xp.sqrt(xp.where(squares > 1e-36, squares, np.inf))


def reciprocal(x: Array) -> Array:
    """Compute `1 / x`, with 0 for 0."""
    return (x > 0) / (x + (x <= 0))


def jackknife(
    statistic: Callable[..., Sequence[Array]], *means: Array
) -> tuple[list[Array], list[Array]]:
    """Compute a smooth function of some means, with its standard errors from the groups' means.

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

"""Sampling schemes: which streams belong to a replication, and what counts as independent."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, Record, sum_of
from jaxgrad.engine.moments import Moments
from jaxgrad.engine.streams import Counters, Purpose, Streams, Table


@dataclasses.dataclass(frozen=True)
class Independent(Record):
    """Plain Monte Carlo, and the pattern for the other schemes.

    The engine counts in units. A unit is `copies` replications, which lie in a chunk copy by copy.
    """

    key_data: Array
    copies: ClassVar[int] = 1
    # This is the `sampling` for `jaxgrad.uniforms`, if there is one.
    replay_as: ClassVar[str | None] = "random"

    @property
    def root(self) -> Counters:
        return Counters.from_key(self.key_data)

    def plain(self) -> "Independent":
        """Give the scheme of plain Monte Carlo that has the same key."""
        return Independent(self.key_data)

    def renewed(self, number: int) -> "Independent | None":
        """Give a scheme of the same shapes with other replications, or None if there is none."""
        return self._replace(key_data=self.key_data ^ np.uint32(number * 0x9E3779B9 % 2**32))

    def units(self, n: int) -> int:
        """Count the units that make at least `n` replications."""
        return math.ceil(n / self.copies)

    def streams(self, units: Array, copies: Array | None = None) -> Streams:
        """Give the streams of some units: of all their copies, or of the numbered ones."""
        return self._streams(
            units, np.arange(self.copies, dtype=np.uint32) if copies is None else copies
        )

    def _streams(self, units: Array, copies: Array) -> Streams:
        return self.root.replications(units)

    def fold(self, samples: Array) -> Array:
        """Turn an axis of lanes into an axis of units."""
        return samples

    def summarise(self, moments: Moments) -> tuple[Array, Array]:
        """Give the estimate and its standard error."""
        return moments.mean, moments.stderr

    def pooled(self, moments: Moments) -> Moments:
        """Give the moments of single replications or pairs, whatever their groups."""
        return moments

    def degrees_of_freedom(self, units: int) -> int:
        return units - 1


@dataclasses.dataclass(frozen=True)
class _Mirrored(Streams):
    source: Counters
    flipped: Array

    @property
    def counters(self) -> Counters:
        return self.source

    def block(self, start: ArrayLike, count: int) -> Array:
        u = self.source.block(start, count)
        return jnp.where(self.flipped, 1 - u, u)


class Antithetic(Independent):
    """Pairs of replications on `u` and `1 - u`. The pairs are the independent observations."""

    copies = 2
    replay_as = "antithetic"

    def _streams(self, units: Array, copies: Array) -> Streams:
        flipped = (copies == 1).repeat(units.size)
        return _Mirrored(self.root.replications(jnp.tile(units, len(copies))), flipped)

    def fold(self, samples: Array) -> Array:
        return sum_of(jnp.split(samples, 2, axis=-1)) / 2


@dataclasses.dataclass(frozen=True)
class Reseeded(Independent):
    """Plain Monte Carlo on the streams that `tag` forks from the key's."""

    tag: Array
    replay_as = None

    @property
    def root(self) -> Counters:
        return super().root.fork(self.tag)

    def plain(self) -> Independent:
        return self


@dataclasses.dataclass(frozen=True)
class _Pushed(Streams):
    source: Counters

    @property
    def counters(self) -> Counters:
        return self.source

    def block(self, start: ArrayLike, count: int) -> Array:
        u = self.source.block(start, count)
        side, share, depth = self.fork(Purpose.NEARBY).block(0, 3)
        pushed, own = (
            self.fork(tag).block(start, count) for tag in (Purpose.CHECK, Purpose.DIRECTIONS)
        )
        edge = jnp.finfo(u.dtype).epsneg
        near = jnp.maximum(u * edge**depth, edge)
        return jnp.where(pushed < 1.5 * share**3, jnp.where(own < 3 * side - 1, 1 - near, near), u)


class Extreme(Independent):
    """Not a fair sample, but a look into the tails.

    Each replication pushes some or all of its uniforms towards 0, 1 or both, to a depth of its own.
    """

    replay_as = None

    def _streams(self, units: Array, copies: Array) -> Streams:
        return _Pushed(self.root.fork(Purpose.CHECK).replications(units))


class Grouped(Independent):
    """Plain Monte Carlo with a mean for each of several groups, as the jackknife needs."""

    copies = 32

    def _streams(self, units: Array, copies: Array) -> Streams:
        index = units * self.copies + copies[:, None]
        return self.root.replications(index.ravel())

    def fold(self, samples: Array) -> Array:
        return samples.reshape(*samples.shape[:-1], self.copies, -1)

    def summarise(self, moments: Moments) -> tuple[Array, Array]:
        return moments.mean.mean(-1), moments.mean.std(-1, ddof=1) / self.copies**0.5

    def pooled(self, moments: Moments) -> Moments:
        return moments.pooled()

    def degrees_of_freedom(self, units: int) -> int:
        return self.copies - 1


@dataclasses.dataclass(frozen=True)
class Logged(Independent):
    """Replications whose uniforms are given, as an array of shape (positions, replications)."""

    uniforms: Array
    replay_as = None

    def renewed(self, number: int) -> None:
        return None

    def _streams(self, units: Array, copies: Array) -> Streams:
        return Table(jnp.take(self.uniforms, units, axis=1, mode="clip"))

"""The compiled loop over chunks of replications, on one device or a mesh of them.

XLA runs each operation on a whole chunk, with a lane for each replication. The native kernel has
fewer lanes. Each takes its share of every chunk, one replication after another, and keeps a tally
of its own. The lanes' tallies are pooled at the end.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxgrad._common.trees import Array, ArrayLike, OwnTree, PyTree, Record, is_traced
from jaxgrad._ir.rounding import with_safe_rounding
from jaxgrad._native import backend
from jaxgrad.engine import devices
from jaxgrad.engine.lanes import as_one_lane, only_lane
from jaxgrad.engine.moments import Moments
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams

Sampler = Callable[[OwnTree, Streams], tuple[Array, ...]]
"""Maps its arguments and a chunk's streams to arrays with the lanes on the last axis."""

_NONE = np.uint32(2**32 - 1)
_KERNEL_LANES = 64  # The widest packet has so many lanes.


class Chunk(NamedTuple):
    """The samples of one chunk, for a check that pairs them with those at another theta."""

    units: Array  # These are the numbers of the chunk's units.
    rows: Array  # The rows are as in `Tally.stacked`, with the units on the last axis.


@dataclasses.dataclass(frozen=True)
class Tally(Record):
    """The moments of each of a sampler's arrays, and the replications that were not finite."""

    stacked: Moments  # All the arrays are rows of one, which compiles much faster.
    failures: Array
    first_failure: Array
    shapes: tuple[tuple[int, ...], ...]
    last: Chunk | None = None  # The last chunk is kept only if it was asked for.
    _static = ("shapes",)

    @property
    def count(self) -> Array:
        """Give the number of units."""
        return self.stacked.count

    @property
    def is_traced(self) -> bool:
        """Tell whether the tally is traced. A tally that the host has fetched is all in NumPy."""
        return not isinstance(self.failures, np.ndarray) and is_traced(self)

    @property
    def moments(self) -> list[Moments]:
        count, *fields = vars(self.stacked).values()
        return [Moments(count, *part) for part in zip(*map(self.unstack, fields), strict=True)]

    def unstack(self, rows: Array) -> list[Array]:
        """Split an array with the rows of `stacked` into one part for each array of the sampler."""
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        return [
            rows[first:last].reshape(shape + rows.shape[1:])
            for shape, (first, last) in zip(self.shapes, ends, strict=True)
        ]

    def merge(self, other: "Tally") -> "Tally":
        first = self.stacked._xp.minimum(self.first_failure, other.first_failure)
        failures, last = self.failures + other.failures, other.last or self.last
        return Tally(self.stacked.merge(other.stacked), failures, first, self.shapes, last)

    def pooled(self) -> "Tally":
        """Merge the tallies of the kernel's lanes, if it has kept them apart on the last axis."""
        if not np.ndim(self.failures):
            return self
        totals = self.failures.sum(dtype=self.failures.dtype), self.first_failure.min()
        return Tally(self.stacked.pooled(), *totals, self.shapes, self.last)


def _over_chunks(
    samples_of: Callable[[Array], Sequence[Array]],
    scheme: Independent,
    places: Array,
    span: tuple[Array, Array, int],
    keeps_last: bool,
) -> Tally:
    """Tally the units at some places in each chunk.

    Args:
        samples_of: Runs the units with the given numbers.
        places: Rising numbers, from the start of a chunk.
        span: The first unit, the one after the last, and the width of a chunk.
    """
    start, stop, width = span

    @jax.jit  # With `jit`, one trace gives both the shapes and the loop's body.
    def chunk(first: Array) -> Tally:
        units = first + places
        samples, is_wanted = samples_of(units), units < stop
        rows = jnp.concatenate([s.reshape(-1, s.shape[-1]) for s in samples])
        failed = is_wanted & ~jnp.isfinite(rows).all(0).reshape(scheme.copies, len(units))
        index = units * scheme.copies + jnp.arange(scheme.copies, dtype=jnp.uint32)[:, None]
        failures, first_failure = lax.reduce(
            (failed.astype(jnp.uint32), jnp.where(failed, index, _NONE)),
            (np.uint32(0), _NONE),
            lambda a, b: (a[0] + b[0], jnp.minimum(a[1], b[1])),
            (0, 1),
        )
        folded = scheme.fold(rows)
        moments, last = Moments.of(folded, is_wanted.sum(dtype=jnp.uint32)), Chunk(units, folded)
        shapes = tuple(s.shape[:-1] for s in samples)
        return Tally(moments, failures, first_failure, shapes, last if keeps_last else None)

    empty = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), chunk.eval_shape(start))
    return lax.while_loop(
        lambda carry: carry[0] < stop,
        lambda carry: (carry[0] + width, carry[1].merge(chunk(carry[0]))),
        (start, empty._replace(first_failure=_NONE)),
    )[1]


def _tally(
    sampler: Sampler,
    width: int,
    platform: str,
    keeps_last: bool,
    arguments: PyTree,
    scheme: Independent,
    start: Array,
    stop: Array,
) -> Tally:
    loop = functools.partial(_over_chunks, span=(start, stop, width), keeps_last=keeps_last)

    def side_by_side(units: Array) -> Sequence[Array]:
        return sampler(arguments, scheme.streams(units))

    def one_by_one(units: Array) -> Sequence[Array]:
        def replication(numbers: tuple[Array, Array]) -> Sequence[Array]:
            return only_lane(sampler(arguments, scheme.streams(*as_one_lane(numbers))))

        copies = np.arange(scheme.copies, dtype=np.uint32).repeat(len(units))
        samples = lax.map(replication, (jnp.tile(units, scheme.copies), copies))
        return [jnp.moveaxis(x, 0, -1) for x in samples]

    def in_kernel(vmap: backend.Vmap) -> Tally:
        lanes = width if width % _KERNEL_LANES else _KERNEL_LANES
        places = np.arange(width, dtype=np.uint32).reshape(-1, lanes)
        found = vmap(lambda own: loop(one_by_one, scheme, own), places)
        last = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], width), found.last)
        return found._replace(last=last)

    def in_xla() -> Tally:
        return loop(side_by_side, scheme, jnp.arange(width, dtype=jnp.uint32))

    return backend.by_either(in_kernel, with_safe_rounding(in_xla), platform)


def tally(
    sampler: Sampler,
    width: int,
    mesh: Mesh | None,
    arguments: PyTree,
    scheme: Independent,
    start: ArrayLike,
    stop: ArrayLike,
    keeps_last: bool = False,
    pools: bool = True,
) -> Tally:
    """Run the units from `start` up to `stop`, `width` at a time, split evenly over `mesh`.

    Args:
        sampler: It must treat each lane by itself, for the kernel traces it with just one.
        keeps_last: Whether the tally is to hold the samples of its last chunk.
        pools: If False, the caller must call `Tally.pooled`. On the host that compiles nothing.
    """
    start, stop = jnp.uint32(start), jnp.uint32(stop)
    run = functools.partial(_tally, sampler, width, devices.platform(mesh), keeps_last)
    if mesh is None:
        found = run(arguments, scheme, start, stop)
        return found.pooled() if pools else found

    size, axes = mesh.size, mesh.axis_names

    def on_device(arguments: PyTree, scheme: Independent, start: Array, stop: Array) -> Tally:
        share = (stop - start + (size - 1)) // size
        first = start + share * lax.axis_index(axes).astype(jnp.uint32)
        part = run(arguments, scheme, first, jnp.minimum(first + share, stop)).pooled()
        parts = lax.all_gather(part, axes)
        head, rest = (jax.tree.map(lambda x, i=i: x[i], parts) for i in (0, slice(1, None)))
        # The first device's last chunk is kept, for the others may have had no work.
        rest = rest._replace(last=None)
        return lax.scan(lambda total, part: (total.merge(part), None), head, rest)[0]

    if jax.sharding.get_abstract_mesh().empty:  # Keep the mesh out of the caller's array types.
        mesh = Mesh(mesh.devices, axes, (AxisType.Auto,) * len(axes))
    everywhere = PartitionSpec()
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
    return sharded(arguments, scheme, start, stop)

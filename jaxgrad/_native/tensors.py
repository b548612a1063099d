"""Arrays, as the translator holds them. Each is a function from an index to a scalar of the IR.

A small array is *unrolled*: each entry is a value of its own, which can stay in a register. A large
one is *stored* in a buffer, or else *delayed*: its entries are computed where they are read, which
fuses a chain of operations into one loop. A rule only says what the entry at an index is, so the
same rule serves all three. For example, reversing is `lambda i: x.at((n - 1 - i[0],))`.

A delayed array with several readers is *memoised*. The first loop that sweeps over it computes each
entry once and stores it in passing, so that it needs no loop of its own.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgrad._native.builder import IRBuilder, Scalars
from jaxgrad._native.ir import Buffer, Scalar, Sweep, where

Shape = tuple[int, ...]
Index = Sequence[Any]  # Each axis has a Python integer, or an int32 `Scalar` that is within bounds.
Entry = Callable[[Index], Scalar]

SMALL = 15  # An array of up to so many entries is unrolled.
MOVE, LOGIC, ARITHMETIC = 0.25, 1.0, 16.0  # This is the costs of a delayed operation.
_CHEAP = 4.0  # This cost may be paid twice. Arithmetic never is, so that it rounds only one way.
# A chain of delayed arrays ends here, which bounds the depth of Python's recursion.
_LONGEST_CHAIN = 48
_MOST_SELECTS = 16


def offset(index: Index, shape: Shape) -> Any:
    """Compute the place of an entry in row-major order."""
    place = 0
    for i, length in zip(index, shape, strict=True):
        place = place * length + i
    return place


@functools.lru_cache(maxsize=1024)
def indices(shape: Shape) -> list[tuple[int, ...]]:
    """List every index of a small shape, in row-major order."""
    return list(itertools.product(*map(range, shape)))


class Tensor(abc.ABC):
    """An array that does not change.

    Attributes:
        depth: That of the innermost block on which its entries depend.
        cost: That of reading an entry.
        chain: The most delayed arrays that such a read passes through.
    """

    depth: int
    cost, chain = 0.0, 0

    def __init__(self, builder: IRBuilder, shape: Shape, dtype: np.dtype) -> None:
        self.builder, self.shape, self.dtype, self.size = builder, shape, dtype, math.prod(shape)

    @abc.abstractmethod
    def at(self, index: Index) -> Scalar:
        """Read one entry."""

    def pick(self, index: Index) -> Scalar:
        """Read one entry at an index that is data, and so may differ between lanes."""
        return self.at(index)

    def values(self) -> Scalars:
        """Read every entry of a small array."""
        return [self.at(index) for index in indices(self.shape)]

    def stored(self) -> "Stored":
        """Put the array in a buffer, outside any loop on which it does not depend."""
        with self.builder.within(self.builder.outermost(self.depth)):
            buffer = self.builder.allocate(self.size, self.dtype)
            write({buffer: self})
            return Stored(buffer, self.shape)

    def reusable(self) -> "Tensor":
        """Prepare the array to have each entry read more than once."""
        return Memoised(self) if self.cost > _CHEAP else self

    def reshaped(self, shape: Shape) -> "Tensor":
        old, new = ([axis for axis, n in enumerate(s) if n != 1] for s in (self.shape, shape))
        if [self.shape[axis] for axis in old] != [shape[axis] for axis in new]:
            return self.stored().reshaped(shape)
        return moved(self, shape, dict(zip(old, new, strict=True)))


class Unrolled(Tensor):
    """A small array, as a flat list of values."""

    def __init__(self, builder: IRBuilder, shape: Shape, dtype: np.dtype, values: Scalars) -> None:
        super().__init__(builder, shape, dtype)
        self._values, self.depth = values, max([x.block.depth for x in values], default=0)
        self._spilled: Stored | None = None

    def at(self, index: Index) -> Scalar:
        place = offset(index, self.shape)
        if type(place) is not Scalar:
            return self._values[place]
        if place.op == "constant":
            return self._values[place.detail]
        return self._values[0] if len(set(self._values)) == 1 else self.stored().at(index)

    def pick(self, index: Index) -> Scalar:
        """Read an entry at an index that is data, by a few blends in place of a slow gather."""
        unknown = [axis for axis, i in enumerate(index) if type(i) is Scalar]
        if not unknown or math.prod(self.shape[axis] for axis in unknown) > _MOST_SELECTS:
            return self.at(index)
        axis = unknown[0]
        options = [
            self.pick([*index[:axis], i, *index[axis + 1 :]]) for i in range(self.shape[axis])
        ]
        return choose(index[axis], options)

    def values(self) -> Scalars:
        return self._values

    def stored(self) -> "Stored":
        if not (self._spilled and self.builder.is_open(self._spilled.block)):
            self._spilled = super().stored()
        return self._spilled

    def reshaped(self, shape: Shape) -> Tensor:
        return Unrolled(self.builder, shape, self.dtype, self._values)


class Stored(Tensor):
    """The contents of a buffer, which must not change during the rest of the present block."""

    def __init__(self, buffer: Buffer, shape: Shape, block: Any = None) -> None:
        super().__init__(buffer.block.builder, shape, buffer.dtype)
        self.buffer, self.block = buffer, block or self.builder.block
        self.depth = self.block.depth

    def at(self, index: Index) -> Scalar:
        return self.builder.load(self.buffer, offset(index, self.shape), self.block)

    def stored(self) -> "Stored":
        return self

    def reshaped(self, shape: Shape) -> Tensor:
        return Stored(self.buffer, shape, self.block)


class Delayed(Tensor):
    """A large array whose entries are computed where they are read."""

    def __init__(self, builder: IRBuilder, shape: Shape, dtype: np.dtype, entry: Entry) -> None:
        super().__init__(builder, shape, dtype)
        self._entry = entry

    def at(self, index: Index) -> Scalar:
        return self._entry(index)


class Memoised(Tensor):
    """A large array that is computed once, when it is first read."""

    def __init__(self, source: Tensor) -> None:
        super().__init__(source.builder, source.shape, source.dtype)
        self._source, self._home = source, self.builder.outermost(source.depth)
        self.depth, self.chain = self._home.depth, source.chain + 1
        self._stored: Stored | None = None
        # This is its entry, in a loop that is storing it.
        self._pending: tuple[Sweep, Scalar] | None = None

    def at(self, index: Index) -> Scalar:
        builder, sweep = self.builder, self.builder.block.sweep
        is_swept = sweep and sweep.outside is self._home and sweep.visits(index, self.shape)
        if sweep and is_swept and not self._stored:
            with builder.within(self._home):
                self._stored = Stored(builder.allocate(self.size, self.dtype), self.shape)
            self._pending = sweep, self._source.at(index)
            builder.store(self._stored.buffer, offset(index, self.shape), self._pending[1], sweep)
        if self._pending and is_swept and self._pending[0] is sweep:
            return self._pending[1]
        return self.stored().at(index)

    def stored(self) -> Stored:
        """Store the array, in an earlier loop if the current one also reads its other entries."""
        if not self._stored or (self._pending and not self._pending[0].inside.is_finished):
            with self.builder.within(self._home):
                self._stored, self._pending = self._source.stored(), None
        return self._stored


def write(tensors: dict[Buffer, Tensor]) -> None:
    """Fill each buffer with its array. Those of one shape share a loop, which reads them first."""
    by_shape: dict[Shape, dict[Buffer, Tensor]] = {}
    for buffer, x in tensors.items():
        if isinstance(x, Stored):
            x.builder.copy(buffer, x.buffer)
        else:
            by_shape.setdefault(x.shape, {})[buffer] = x
    for shape, group in by_shape.items():
        for_each(next(iter(group.values())).builder, shape, functools.partial(_write_entry, group))


def _write_entry(tensors: dict[Buffer, Tensor], index: Index) -> None:
    entries = [x.at(index) for x in tensors.values()]
    for (buffer, x), entry in zip(tensors.items(), entries, strict=True):
        sweep = x.builder.block.sweep if x.size > SMALL else None
        x.builder.store(buffer, offset(index, x.shape), entry, sweep)


def tabulate(
    builder: IRBuilder,
    shape: Shape,
    dtype: np.dtype,
    entry: Entry,
    sources: Sequence[Tensor] = (),
    cost: float = MOVE,
) -> Tensor:
    """Make the array that has `entry(index)` at each index.

    Args:
        sources: All the arrays that `entry` reads. It must use no other value but constants.
        cost: That of `entry`, apart from its reads.
    """
    if math.prod(shape) <= SMALL:
        return Unrolled(builder, shape, dtype, [entry(index) for index in indices(shape)])
    delayed = Delayed(builder, shape, dtype, entry)
    delayed.depth = max([x.depth for x in sources], default=0)
    delayed.chain = 1 + max([x.chain for x in sources], default=0)
    delayed.cost = cost + sum(x.cost for x in sources)
    return delayed.stored() if delayed.chain > _LONGEST_CHAIN else delayed


def operand(builder: IRBuilder, shape: Shape, dtype: np.dtype, is_varying: bool) -> Tensor:
    """Add an operand to the kernel."""
    procedure = builder.procedure
    block = procedure.packet if is_varying else procedure.prologue
    place = len(procedure.operands)
    procedure.operands.append(Buffer(math.prod(shape), dtype, block, "operand", place, is_varying))
    return Stored(procedure.operands[-1], shape, block)


def known(builder: IRBuilder, array: np.ndarray) -> Tensor:
    """Make a constant array. A large one becomes an operand, unless its entries are all equal."""
    shape, dtype = array.shape, array.dtype
    if array.size <= SMALL:
        return Unrolled(builder, shape, dtype, [builder.constant(x, dtype) for x in array.flat])
    if array.tobytes() == array.flat[0].tobytes() * array.size:
        return tabulate(builder, shape, dtype, lambda _: builder.constant(array.flat[0], dtype))
    builder.procedure.constants.append(array)
    return operand(builder, shape, dtype, is_varying=False)


def scalar(value: Scalar) -> Tensor:
    """Make a tensor with no axes."""
    return Unrolled(value.block.builder, (), value.dtype, [value])


def moved(x: Tensor, shape: Shape, axes: dict[int, int]) -> Tensor:
    """Broadcast or transpose an array. `axes` takes each of its axes to one of the new shape."""
    x = x.reusable() if math.prod(shape) > x.size else x
    sources = [None if length == 1 else axes[axis] for axis, length in enumerate(x.shape)]

    def entry(index: Index) -> Scalar:
        return x.at([0 if axis is None else index[axis] for axis in sources])

    return tabulate(x.builder, shape, x.dtype, entry, [x])


def choose(which: Scalar, options: Scalars) -> Scalar:
    """Select the option with this number, by a chain of blends."""
    chosen = options[0]
    for number, option in enumerate(options[1:], 1):
        chosen = where(which.equals(number), option, chosen)
    return chosen


def fold(
    builder: IRBuilder,
    shape: Shape,
    first: Scalars,
    step: Callable[[Index, Scalars], Scalars],
    unrolled: int = SMALL,
) -> Scalars:
    """Replace some values by `step(index, values)` at each index of a shape, in order.

    Args:
        unrolled: The most steps to write out. If there are more, each axis gets a loop.
    """
    if math.prod(shape) <= max(unrolled, 1):
        return functools.reduce(lambda now, index: step(index, now), indices(shape), first)

    def nest(index: Index, values: Scalars) -> Scalars:
        if len(index) == len(shape):
            builder.block.sweep = Sweep(outside, builder.block, shape, index)
            return step(index, values)
        if shape[len(index)] == 1:
            return nest([*index, 0], values)
        return builder.repeat(shape[len(index)], values, lambda i, now: nest([*index, i], now))

    outside = builder.block
    return nest([], first)


def for_each(
    builder: IRBuilder, shape: Shape, visit: Callable[[Index], Any], unrolled: int = SMALL
) -> None:
    """Call `visit(index)` at each index of a shape, for the sake of what it writes."""

    def step(index: Index, nothing: Scalars) -> Scalars:
        visit(index)
        return nothing

    fold(builder, shape, [], step, unrolled)

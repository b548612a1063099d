"""Rules for the primitives that move entries to places which are known in advance."""

import itertools
import math
from collections.abc import Sequence

from jaxgrad._native.drafts import InMemory, draft_of
from jaxgrad._native.ir import Scalar
from jaxgrad._native.operation import Operation, Rule
from jaxgrad._native.tensors import (
    SMALL,
    Index,
    Shape,
    Tensor,
    for_each,
    moved,
    tabulate,
)


def window(x: Tensor, shape: Shape, starts: Index, strides: Index | None = None) -> Tensor:
    """Take a strided slice of an array, from starts that are Python integers."""
    steps = list(zip(starts, strides or [1] * len(shape), strict=True))

    def entry(index: Index) -> Scalar:
        return x.at([i * stride + start for i, (start, stride) in zip(index, steps, strict=True)])

    return tabulate(x.builder, shape, x.dtype, entry, [x])


def _broadcast(op: Operation, x: Tensor) -> Tensor:
    dimensions = list(op["broadcast_dimensions"])
    if math.prod(op.shape) == x.size and dimensions == sorted(dimensions):
        return x.reshaped(op.shape)
    return moved(x, op.shape, dict(enumerate(op["broadcast_dimensions"])))


def transposed(x: Tensor, order: Sequence[int]) -> Tensor:
    """Permute the axes of a tensor. If the entries keep their order, this is only a reshape."""
    shape = tuple(x.shape[axis] for axis in order)
    long = [axis for axis in order if x.shape[axis] > 1]
    if long == sorted(long):
        return x.reshaped(shape)
    return moved(x, shape, {old: new for new, old in enumerate(order)})


def _reshape(op: Operation, x: Tensor) -> Tensor:
    return (transposed(x, op["dimensions"]) if op["dimensions"] else x).reshaped(op.shape)


def _reverse(op: Operation, x: Tensor) -> Tensor:
    axes = list(enumerate(x.shape))
    starts = [length - 1 if axis in op["dimensions"] else 0 for axis, length in axes]
    return window(x, x.shape, starts, [-1 if axis in op["dimensions"] else 1 for axis, _ in axes])


def _along(axis: int, index: Index, value: int) -> Index:
    return [*index[:axis], value, *index[axis + 1 :]]


def _pieces(x: Tensor, axis: int, lengths: Sequence[int]) -> list[Tensor]:
    starts, origin = itertools.accumulate(lengths, initial=0), [0] * len(x.shape)
    return [
        window(x, tuple(_along(axis, x.shape, length)), _along(axis, origin, start))
        for length, start in zip(lengths, starts, strict=False)
    ]


def _unstack(op: Operation, x: Tensor) -> list[Tensor]:
    rows = _pieces(x, op["axis"], [1] * x.shape[op["axis"]])
    return [row.reshaped(op.shape) for row in rows]


def _joined(op: Operation, pieces: Sequence[Tensor], axis: int) -> Tensor:
    """Join arrays. A large result is written piece by piece, as a choice at each entry is slow."""
    if math.prod(op.shape) <= SMALL:
        sources = [(piece, i) for piece in pieces for i in range(piece.shape[axis])]

        def entry(index: Index) -> Scalar:
            piece, i = sources[index[axis]]
            return piece.at(_along(axis, index, i))

        return op.tabulate(entry)
    draft, start = InMemory(op.builder, op.shape, op.dtype), 0
    for piece in pieces:

        def place(index: Index, piece: Tensor = piece, start: int = start) -> None:
            draft.set(_along(axis, index, index[axis] + start), piece.at(index))

        for_each(op.builder, piece.shape, place)
        start += piece.shape[axis]
    return draft.finished()


def _stack(op: Operation, *rows: Tensor) -> Tensor:
    shape = tuple(_along(op["axis"], op.shape, 1))
    return _joined(op, [row.reshaped(shape) for row in rows], op["axis"])


def _tile(op: Operation, x: Tensor) -> Tensor:
    x = x.reusable()
    return op.tabulate(lambda index: x.at([i % n for i, n in zip(index, x.shape, strict=True)]), x)


def _pad(op: Operation, x: Tensor, filling: Tensor) -> Tensor:
    """Translate `pad`, in which negative padding cuts entries off."""
    firsts, counts, starts, strides = [], [], [], []
    for length, total, (low, _, gap) in zip(x.shape, op.shape, op["padding_config"], strict=True):
        stride = gap + 1
        first, stop = max(-(low // stride), 0), min(-((low - total) // stride), length)
        firsts.append(first)
        counts.append(max(stop - first, 0))
        starts.append(low + first * stride)
        strides.append(stride)
    kept = window(x, tuple(counts), firsts)
    draft = draft_of(moved(filling, op.shape, {}), math.prod(op.shape) <= SMALL)

    def place(index: Index) -> None:
        steps = zip(index, strides, starts, strict=True)
        draft.set([i * stride + start for i, stride, start in steps], kept.at(index))

    for_each(op.builder, kept.shape, place)
    return draft.finished()


def _iota(op: Operation) -> Tensor:
    return op.tabulate(lambda index: op.builder.lifted(index[op["dimension"]]).cast(op.dtype))


def _zeros(op: Operation, *_: Tensor) -> Tensor:
    return op.tabulate(lambda _: op.builder.constant(0, op.dtype))


_IDENTITIES = """
    copy stop_gradient name pvary reshard sharding_constraint layout_constraint random_clone
    computed_once marked_draw
"""

RULES: dict[str, Rule] = {
    **dict.fromkeys(_IDENTITIES.split(), lambda op, x, *_: x),
    **dict.fromkeys(["device_put", "optimization_barrier"], lambda op, *operands: operands),
    **dict.fromkeys(["empty", "empty2", "zeros_like"], _zeros),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda op, x: x.reshaped(op.shape),
    "transpose": lambda op, x: transposed(x, op["permutation"]),
    "slice": lambda op, x: window(x, op.shape, op["start_indices"], op["strides"]),
    "rev": _reverse,
    "split": lambda op, x: _pieces(x, op["axis"], list(map(int, op["sizes"]))),
    "unstack": _unstack,
    "concatenate": lambda op, *pieces: _joined(op, pieces, op["dimension"]),
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
}

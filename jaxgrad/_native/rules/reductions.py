"""Rules for reductions, running reductions and matrix products."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgrad._ir import walker
from jaxgrad._native.builder import IRBuilder, Scalars
from jaxgrad._native.drafts import InMemory, draft_of
from jaxgrad._native.ir import BOOL, Scalar, where
from jaxgrad._native.operation import Operation, Rule
from jaxgrad._native.rules import arithmetic, elementary
from jaxgrad._native.rules.arithmetic import is_nan
from jaxgrad._native.tensors import (
    ARITHMETIC,
    SMALL,
    Index,
    Shape,
    Tensor,
    Unrolled,
    fold,
    for_each,
    indices,
    scalar,
)

Combine = Callable[[Scalars, Scalars], Scalars]
# A term is a function of an index of the result, and one of the reduced axes.
Term = Callable[[Index, Index], Scalars]

_MOST_UNROLLED = 128  # A reduction with up to so many terms in all is unrolled.
_SHORT = 4  # Up to so many terms for each entry of a large result need no loop of their own.
_TILE = 8  # So many entries of a result are accumulated side by side, to hide latency.
_BLOCK = 256  # So many terms are added in a row, which bounds the growth of rounding errors.


def _accumulate(
    builder: IRBuilder,
    extent: Shape,
    first: Scalars,
    term: Callable[[Index], Scalars],
    add: Combine,
) -> Scalars:
    """Combine the terms at every index, in blocks if there are many. `first` must be neutral."""
    if math.prod(extent) <= _BLOCK:
        return fold(builder, extent, first, lambda i, total: add(total, term(i)), _SHORT)
    length, rest = extent[0], extent[1:]
    size = max(_BLOCK // math.prod(rest), 1, min(math.isqrt(length), length // _BLOCK))

    def block(start: Any, count: int) -> Scalars:
        if count == 1:
            return _accumulate(builder, rest, first, lambda i: term([start, *i]), add)
        shape = count, *rest
        return _accumulate(builder, shape, first, lambda i: term([start + i[0], *i[1:]]), add)

    whole = fold(
        builder, (length // size,), first, lambda i, x: add(x, block(i[0] * size, size)), 1
    )
    return add(whole, block(length - length % size, length % size)) if length % size else whole


def _reduced(
    op: Operation, extent: Shape, first: Scalars, term: Term, add: Combine
) -> Sequence[Tensor]:
    """Make an array for each of the accumulators, which start from the neutral values `first`."""
    builder, shape, count = op.builder, op.shape, len(first)
    size, terms = math.prod(shape), math.prod(extent)
    if size <= SMALL and terms <= SMALL and size * terms <= _MOST_UNROLLED:
        totals = [
            functools.reduce(add, [term(i, j) for j in indices(extent)] or [first])
            for i in indices(shape)
        ]
        return [
            Unrolled(builder, shape, x.dtype, [t[k] for t in totals]) for k, x in enumerate(first)
        ]

    tile = _tile(shape) if terms > _SHORT else (1,) * len(shape)
    drafts = [InMemory(builder, shape, x.dtype) for x in first]

    def add_each(totals: Scalars, more: Scalars) -> Scalars:
        starts = range(0, len(totals), count)
        return [x for k in starts for x in add(totals[k : k + count], more[k : k + count])]

    def visit(corner: Index) -> None:
        places = [
            [c * n + i for c, n, i in zip(corner, tile, j, strict=True)] for j in indices(tile)
        ]
        totals = _accumulate(
            builder,
            extent,
            [*first] * len(places),
            lambda j: [x for place in places for x in term(place, j)],
            add_each,
        )
        for k, total in enumerate(totals):
            drafts[k % count].set(places[k // count], total)

    for_each(builder, tuple(map(operator.floordiv, shape, tile)), visit, 1)
    return [draft.finished() for draft in drafts]


def _tile(shape: Shape) -> Shape:
    """Choose a small block of entries that divides the shape."""
    tile: Shape = ()
    for length in reversed(shape):
        room = _TILE // math.prod(tile)
        tile = max(n for n in range(1, room + 1) if length % n == 0), *tile
    return tile


def _merged(rank: int, axes: Sequence[int], outer: Index, inner: Index) -> Index:
    """Make the index that has `inner` on these axes, and `outer` on the others."""
    given, rest = dict(zip(axes, inner, strict=True)), iter(outer)
    return [given[axis] if axis in given else next(rest) for axis in range(rank)]


def _reduce(combine: Callable[[Scalar, Scalar], Scalar], op: Operation, x: Tensor) -> Tensor:
    axes = op["axes"]
    return _reduced(
        op,
        tuple(x.shape[axis] for axis in axes),
        [op.builder.constant(_neutral(combine, x.dtype), x.dtype)],
        lambda outer, inner: [x.at(_merged(len(x.shape), axes, outer, inner))],
        lambda total, more: [combine(total[0], more[0])],
    )[0]


def _neutral(combine: Callable[..., Scalar], dtype: np.dtype) -> Any:
    if combine in (arithmetic.minimum, arithmetic.maximum, _log_add):
        is_float = dtype.kind == "f"
        info = None if is_float or dtype == BOOL else np.iinfo(dtype)
        ends = (info.min, info.max) if info else (-np.inf, np.inf) if is_float else (False, True)
        return ends[combine is arithmetic.minimum]
    return ~dtype.type(0) if combine is operator.and_ else combine is arithmetic.multiply


def _reduce_by_function(op: Operation, *operands: Tensor) -> Sequence[Tensor]:
    """Translate `lax.reduce`, whose operands are the arrays and then their neutral values."""
    arrays, neutral = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    axes, shape = op["dimensions"], arrays[0].shape

    def add(totals: Scalars, more: Scalars) -> Scalars:
        results = op.call(walker.opened(op["jaxpr"]), list(map(scalar, [*totals, *more])))
        return [result.at(()) for result in results]

    return _reduced(
        op,
        tuple(shape[axis] for axis in axes),
        [x.at(()) for x in neutral],
        lambda outer, inner: [x.at(_merged(len(shape), axes, outer, inner)) for x in arrays],
        add,
    )


def _place_of_extreme(is_largest: bool, op: Operation, x: Tensor) -> Tensor:
    """Translate `argmin` or `argmax`. The first NaN wins, and otherwise the first extreme entry."""
    axes, builder = op["axes"], op.builder
    worst = _neutral(arithmetic.maximum if is_largest else arithmetic.minimum, x.dtype)

    def term(outer: Index, inner: Index) -> Scalars:
        entry = x.at(_merged(len(x.shape), axes, outer, inner))
        return [entry, builder.lifted(inner[0]).cast(op.dtype)]

    def better(held: Scalars, new: Scalars) -> Scalars:
        holds = held[0] >= new[0] if is_largest else held[0] <= new[0]
        return [where(holds | is_nan(held[0]), a, b) for a, b in zip(held, new, strict=True)]

    first = [builder.constant(worst, x.dtype), builder.constant(0, op.dtype)]
    return _reduced(op, (x.shape[axes[0]],), first, term, better)[1]


def _log_add(a: Scalar, b: Scalar) -> Scalar:
    gap = arithmetic.absolute(a - b)
    return where(
        is_nan(gap), a + b, arithmetic.maximum(a, b) + elementary.log1p(elementary.exp(-gap))
    )


def _running(combine: Callable[[Scalar, Scalar], Scalar], op: Operation, x: Tensor) -> Tensor:
    """Translate a running reduction. A long sum of floats is compensated, as Kahan's is."""
    axis, builder = op["axis"], op.builder
    length, others = x.shape[axis], x.shape[:axis] + x.shape[axis + 1 :]
    is_small = x.size <= SMALL
    draft = draft_of(x, True) if is_small else InMemory(builder, x.shape, x.dtype)
    is_compensated = combine is arithmetic.add and x.dtype.kind == "f" and length > _BLOCK

    def visit(outer: Index) -> None:
        def step(inner: Index, held: Scalars) -> Scalars:
            i = length - 1 - inner[0] if op["reverse"] else inner[0]
            index = _merged(len(x.shape), [axis], outer, [i])
            term = x.at(index) + held[1] if is_compensated else x.at(index)
            draft.set(index, total := combine(held[0], term))
            lost = term - (total - held[0]) if is_compensated else held[1]
            return [
                total,
                where(arithmetic.absolute(lost) < np.inf, lost, 0) if is_compensated else lost,
            ]

        first = [builder.constant(c, x.dtype) for c in (_neutral(combine, x.dtype), 0)]
        fold(builder, (length,), first, step, SMALL if is_small else _SHORT)

    for_each(builder, others, visit, SMALL if is_small else 1)
    return draft.finished()


def _dot(op: Operation, a: Tensor, b: Tensor) -> Tensor:
    """Translate a matrix product, whose axes are the batch's, then those of `a`, then of `b`."""
    (a_summed, b_summed), (a_batch, b_batch) = op["dimension_numbers"]
    batches, free = len(a_batch), len(a.shape) - len(a_summed)
    a, b = a.reusable(), b.reusable()

    def term(outer: Index, inner: Index) -> Scalars:
        shared = [*outer[:batches], *inner]
        left = a.at(_merged(len(a.shape), [*a_batch, *a_summed], outer[batches:free], shared))
        right = b.at(_merged(len(b.shape), [*b_batch, *b_summed], outer[free:], shared))
        return [arithmetic.multiply(*(arithmetic.convert(x, op.dtype) for x in (left, right)))]

    extent, zero = tuple(a.shape[axis] for axis in a_summed), op.builder.constant(0, op.dtype)
    if math.prod(extent) == 1:  # This is an outer product, which can be fused with what follows.
        return op.tabulate(lambda i: term(i, [0] * len(extent))[0], a, b, cost=ARITHMETIC)
    return _reduced(op, extent, [zero], term, lambda x, y: [arithmetic.add(x[0], y[0])])[0]


_COMBINATIONS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "sum": arithmetic.add,
    "prod": arithmetic.multiply,
    "min": arithmetic.minimum,
    "max": arithmetic.maximum,
}
_BITWISE = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}

RULES: dict[str, Rule] = {
    **{f"reduce_{n}": functools.partial(_reduce, f) for n, f in (_COMBINATIONS | _BITWISE).items()},
    **{f"cum{name}": functools.partial(_running, f) for name, f in _COMBINATIONS.items()},
    "cumlogsumexp": functools.partial(_running, _log_add),
    "reduce": _reduce_by_function,
    "argmax": functools.partial(_place_of_extreme, True),
    "argmin": functools.partial(_place_of_extreme, False),
    "dot_general": _dot,
}

"""Rules for sorting. A sorting network vectorises, for every lane makes the same comparisons."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxgrad._native.drafts import draft_of
from jaxgrad._native.ir import INDEX, Scalar, UnsupportedError, where
from jaxgrad._native.operation import Operation, Rule
from jaxgrad._native.rules.arithmetic import in_total_order, is_nan
from jaxgrad._native.rules.shapes import window
from jaxgrad._native.tensors import SMALL, Index, Tensor, for_each, known, tabulate

_LONGEST = 4096  # Beyond this length, a network makes far more comparisons than a sort needs.
_MOST_UNROLLED = 64  # A sorting network with up to so many comparisons is unrolled.


def _network(length: int) -> np.ndarray:
    """List the pairs of Batcher's merge exchange (Knuth, volume 3, algorithm 5.2.2M)."""
    top = 1 << (length - 1).bit_length() >> 1
    pairs, p = [], top
    while p:
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(length - d) if i & p == r]
            q, r, d = q >> 1, p, q - p
        p >>= 1
    return np.array(pairs, INDEX).reshape(-1, 2)


def _sorted_by(keys: Sequence[Tensor], others: Sequence[Tensor], axis: int) -> list[Tensor]:
    """Sort arrays stably by some keys of integers. The first result is the permutation."""
    builder, shape = keys[0].builder, keys[0].shape
    if shape[axis] > _LONGEST:
        raise UnsupportedError(f"it has no rule for a sort of {shape[axis]:,} entries")
    network, rows = _network(shape[axis]), shape[:axis] + shape[axis + 1 :]
    is_small = keys[0].size <= SMALL and math.prod(rows) * len(network) <= _MOST_UNROLLED
    places = tabulate(builder, shape, INDEX, lambda index: builder.lifted(index[axis]))
    drafts = [draft_of(x, is_small) for x in (*keys, places, *others)]
    table = None if is_small else known(builder, network)

    def exchange(step: Index) -> None:
        *row, number = step
        ends = [table.at([number, k]) if table else int(network[number, k]) for k in (0, 1)]
        low, high = ([*row[:axis], end, *row[axis:]] for end in ends)
        pairs = [(draft.get(low), draft.get(high)) for draft in drafts]
        swaps = pairs[len(keys)][0] > pairs[len(keys)][1]
        for a, b in reversed(pairs[: len(keys)]):
            swaps = (a > b) | (a.equals(b) & swaps)
        for draft, (a, b) in zip(drafts, pairs, strict=True):
            draft.set(low, where(swaps, b, a))
            draft.set(high, where(swaps, a, b))

    for_each(builder, (*rows, len(network)), exchange, _MOST_UNROLLED if is_small else 0)
    return [draft.finished() for draft in drafts[len(keys) :]]


def _rank(x: Scalar) -> Scalar:
    """Map a number to its sort key, in which the two zeros are equal and every NaN comes last."""
    if x.dtype.kind != "f":
        return x
    return in_total_order(where(is_nan(x), np.nan, where(x.equals(0), 0, x)))


def _ranked(x: Tensor, rank: Callable[[Scalar], Scalar]) -> Tensor:
    dtype = np.dtype(f"i{x.dtype.itemsize}") if x.dtype.kind == "f" else x.dtype
    return tabulate(x.builder, x.shape, dtype, lambda index: rank(x.at(index)), [x])


def _sort(op: Operation, *operands: Tensor) -> Sequence[Tensor]:
    arrays = [x.reusable() for x in operands]
    keys = [_ranked(x, _rank) for x in arrays[: op["num_keys"]]]
    return _sorted_by(keys, arrays, op["dimension"])[1:]


def _top_k(op: Operation, x: Tensor) -> Sequence[Tensor]:
    x = x.reusable()
    places, values = _sorted_by([_ranked(x, lambda v: ~in_total_order(v))], [x], op["axis"])
    return [window(result, op.shape, [0] * len(op.shape)) for result in (values, places)]


RULES: dict[str, Rule] = {"sort": _sort, "top_k": _top_k}

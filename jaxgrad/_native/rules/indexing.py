"""Rules for reading and writing at indices that are data.

Every index is clamped before it is used, even where the program promises that it is in bounds,
because a lane that has finished goes on with stale values. So no access can leave its array.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxgrad._ir import walker
from jaxgrad._native.drafts import draft_of
from jaxgrad._native.ir import BOOL, INDEX, Scalar, UnsupportedError, where
from jaxgrad._native.operation import KEY, Operation, Rule
from jaxgrad._native.rules import arithmetic
from jaxgrad._native.tensors import ARITHMETIC, SMALL, Index, Shape, Tensor, for_each, scalar

_MOST_BLENDS = 256  # A write stays in registers up to so many entries times updates.


def _clamped(start: Scalar, most: int) -> tuple[Any, Scalar]:
    """Give the nearest index from 0 to `most`, and whether the start was there already."""
    inside = arithmetic.clamp(start, 0, min(most, np.iinfo(start.dtype).max))
    index = int(inside.detail) if inside.op == "constant" else inside.cast(INDEX) if most else 0
    return index, inside.equals(start)


def _shifted(index: Index, starts: Sequence[Tensor], outer: Shape, inner: Shape) -> Index:
    """Move an index by the starts of a window, which is first moved to fit inside the array."""
    spans = zip(index, starts, outer, inner, strict=True)
    return [i + _clamped(start.at(()), whole - part)[0] for i, start, whole, part in spans]


def _dynamic_slice(op: Operation, x: Tensor, *starts: Tensor) -> Tensor:
    return op.tabulate(lambda i: x.pick(_shifted(i, starts, x.shape, op.shape)), x, *starts)


def _fits_in_registers(x: Tensor, updates: Tensor) -> bool:
    return max(x.size, updates.size) <= SMALL and x.size * updates.size <= _MOST_BLENDS


def _dynamic_update_slice(op: Operation, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    draft = draft_of(x, _fits_in_registers(x, update))

    def place(index: Index) -> None:
        draft.set(_shifted(index, starts, x.shape, update.shape), update.at(index))

    for_each(op.builder, update.shape, place)
    return draft.finished()


def _locator(
    x: Tensor, starts: Tensor, moving: Shape, numbers: Any
) -> Callable[[Index], tuple[Index, Scalar]]:
    """Make the function that takes an index among the moving entries to its place in `x`.

    The entries that move are a gather's result or a scatter's updates. The function also says
    whether their whole window lay inside `x`. The dimension numbers of both have the same order.
    """
    window_axes, dropped, started, paired, paired_with = numbers
    kept = [axis for axis in range(len(x.shape)) if axis not in (*dropped, *paired)]
    batch_axes = [axis for axis in range(len(moving)) if axis not in window_axes]
    windows = dict(zip(kept, window_axes, strict=True))

    def locate(index: Index) -> tuple[Index, Scalar]:
        batch, is_inside = [index[axis] for axis in batch_axes], x.builder.constant(True, BOOL)
        place = [index[windows[axis]] if axis in windows else 0 for axis in range(len(x.shape))]
        for axis, partner in zip(paired, paired_with, strict=True):
            place[axis] = batch[partner]
        for number, axis in enumerate(started):
            length = moving[windows[axis]] if axis in windows else 1
            start, fits = _clamped(starts.at([*batch, number]), x.shape[axis] - length)
            place[axis], is_inside = place[axis] + start, is_inside & fits
        return place, is_inside

    return locate


def _gather(op: Operation, x: Tensor, starts: Tensor) -> Tensor:
    fills = op["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not x.size or (fills and op.equation.outvars[0].aval.dtype != x.dtype == KEY):
        raise UnsupportedError(
            "it has no rule for a `gather` from an empty array, or one that fills in keys"
        )
    x, starts = x.reusable(), starts.reusable()
    locate = _locator(x, starts, op.shape, op["dimension_numbers"])

    def entry(index: Index) -> Scalar:
        place, is_inside = locate(index)
        return where(is_inside, x.pick(place), op["fill_value"]) if fills else x.pick(place)

    return op.tabulate(entry, x, starts, cost=ARITHMETIC)


def _scatter(
    combine: Callable[..., Scalar], op: Operation, x: Tensor, starts: Tensor, updates: Tensor
) -> Tensor:
    """Translate a scatter.

    An update out of bounds writes back what it read, unless it is clipped.
    """
    locate = _locator(x, starts.reusable(), updates.shape, op["dimension_numbers"])
    draft = draft_of(x, _fits_in_registers(x, updates))

    def place(index: Index) -> None:
        target, is_inside = locate(index)
        is_applied = is_inside | (op["mode"] == lax.GatherScatterMode.CLIP)
        draft.update(target, lambda old: where(is_applied, combine(old, updates.at(index)), old))

    for_each(op.builder, updates.shape, place)
    return draft.finished()


def _overwrite(op: Operation, *operands: Tensor) -> Tensor:
    """Translate a plain scatter. `x.at[i].apply(f)` is one with a function of its own."""

    def combine(old: Scalar, new: Scalar) -> Scalar:
        if op["update_jaxpr"] is None:
            return new
        body = walker.opened(op["update_jaxpr"])._replace(consts=op["update_consts"])
        return op.call(body, [scalar(old), scalar(new)])[0].at(())

    return _scatter(combine, op, *operands)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _overwrite,
    "scatter-add": functools.partial(_scatter, arithmetic.add),
    "scatter-sub": functools.partial(_scatter, operator.sub),
    "scatter-mul": functools.partial(_scatter, arithmetic.multiply),
    "scatter-min": functools.partial(_scatter, arithmetic.minimum),
    "scatter-max": functools.partial(_scatter, arithmetic.maximum),
}

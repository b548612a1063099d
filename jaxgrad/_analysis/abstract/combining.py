"""The abstract result of an operation with several operands.

The result's pivot is the highest of the operands' pivots. The operands that have it *read* it, and
those of them with a slope *carry* it. Any other operand with a slope stands *beside* them: it is
constant in the pivot, but moves with an older input. The result starts as the join of the carriers'
descriptions, and one rule for each kind of operation then adds what that kind can spoil.

For example, in `a + maximum(b, 0)` the maximum carries `b` and may be flat, and `a` stands beside
it. So the sum leaks just where the maximum is flat.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from jaxgrad._analysis.abstract.domain import (
    AFFINE,
    ALWAYS,
    ANY,
    MAYBE,
    MONOTONE,
    NEVER,
    UNLIKELY,
    AbstractValue,
    assembled,
    join_forms,
    new_channels,
    where,
)

Combination = Literal["sum", "product", "choice", "extreme", "smooth", "unknown"]


def combine(parts: Sequence[AbstractValue], how: Combination) -> AbstractValue:
    """Give the abstract result of an operation on these operands, entry by entry."""
    return reduce(assembled(parts, lambda fields: np.stack(np.broadcast_arrays(*fields))), how)


def reduce(stack: AbstractValue, how: Combination) -> AbstractValue:
    """Give the abstract result of an operation on all the entries along the first axis."""
    return _RULES[how](_Operands(stack))


def cumulate(stack: AbstractValue, how: Combination) -> AbstractValue:
    """Reduce every leading stretch of the first axis, by doubling."""
    reach = 1
    while reach < len(stack.pivot):
        head, early, late = map(stack.at, (slice(reach), slice(-reach), slice(reach, None)))
        stack, reach = assembled([head, combine([early, late], how)], np.concatenate), 2 * reach
    return stack


class _Operands:
    """The operands of one operation along a first axis, and the part that each of them plays."""

    def __init__(self, stack: AbstractValue) -> None:
        self.stack, self.pivot = stack, stack.pivot.max(0, initial=-1)
        self.reads = (stack.pivot == self.pivot) & (self.pivot >= 0)
        self.carries = self.reads & stack.sloped
        self.has_one_beside = (stack.sloped & ~self.reads).any(0)
        self.has_several_carriers = self.carries.sum(0) > 1
        self.channel = _worst(stack.channel, self.carries)
        self.has_several_channels = (self.carries & (stack.channel != self.channel)).any(0)

    def joined(self, rivals: np.ndarray | None = None) -> AbstractValue:
        """Join the carriers' descriptions.

        The pivot's share is measured against the `rivals`, which by default are the carriers.
        """
        stack, carries, is_carried = self.stack, self.carries, self.carries.any(0)
        gain = np.where(self.pivot >= 0, _worst(stack.gain, carries), 1.0)
        largest = _worst(stack.gain / stack.share, carries if rivals is None else rivals)
        is_mixed = self.has_one_beside | self.has_several_channels
        return AbstractValue(
            pivot=self.pivot,
            form=join_forms(np.where(self.reads, stack.form, AFFINE)),
            sloped=np.asarray(stack.sloped.any(0)),
            older=(_worst(stack.older, carries) > 0) | self.has_one_beside,
            flat=np.where(is_carried, _worst(stack.flat, carries), MAYBE),
            leak=_worst(stack.leak, carries),
            zero=stack.zero.max(0, initial=NEVER),
            gain=gain,
            share=np.where(is_carried, gain / np.maximum(largest, 1e-30), 1.0),
            channel=np.where(is_mixed, new_channels(self.pivot.shape), self.channel),
        )

    def other_is_zero(self) -> np.ndarray:
        """Tell whether an operand that does not carry the pivot may be 0."""
        return _worst(np.minimum(self.stack.zero, MAYBE), ~self.carries)


def _worst(field: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.where(among, field, 0).max(0, initial=0)


# The rules


def _choice(operands: _Operands) -> AbstractValue:
    return _zero_if_all_are(operands, _tidied(_one_of(operands)))


def _extreme(operands: _Operands) -> AbstractValue:
    """A maximum or minimum of one carrier and constants is monotone."""
    result = _one_of(operands)
    form = np.where(operands.has_several_carriers, ANY, result.form | MONOTONE)
    return _tidied(result._replace(form=form))


def _sum(operands: _Operands) -> AbstractValue:
    """Only affine terms add up to a known form."""
    joined = operands.joined(rivals=operands.stack.sloped)
    result = _leaking_where_flat(operands, _cancelling(operands, joined))
    form = np.where(joined.form == AFFINE, AFFINE, result.form)
    result = result._replace(form=form, zero=_vanishes_by_chance(operands))
    return _zero_if_all_are(operands, _tidied(result))


def _product(operands: _Operands) -> AbstractValue:
    """A product is flat where another factor is 0, but nothing leaks there, for all of it is 0."""
    stack = operands.stack
    result = _leaking_where_flat(operands, _cancelling(operands, operands.joined()))
    result = result._replace(
        flat=np.maximum(result.flat, operands.other_is_zero()),
        gain=result.gain * np.where(stack.pivot < 0, stack.gain, 1).prod(0),
    )
    zero = AbstractValue.fixed(np.full(result.shape, ALWAYS))
    return where((stack.zero == ALWAYS).any(0), zero, _tidied(result))


def _smooth(operands: _Operands) -> AbstractValue:
    """In a function such as `x ** y`, another operand of 0 may cut the pivot out."""
    result = _cancelling(operands, operands.joined())
    result = result._replace(flat=np.maximum(result.flat, operands.other_is_zero()))
    result = _leaking_where_flat(operands, result)
    return _tidied(result.having(form=ANY, zero=_vanishes_by_chance(operands)))


def _unknown(operands: _Operands) -> AbstractValue:
    result = _cancelling(operands, operands.joined()).having(form=ANY, flat=MAYBE, zero=MAYBE)
    return _tidied(_leaking_where_flat(operands, result))


_RULES: dict[Combination, Callable[[_Operands], AbstractValue]] = {
    "choice": _choice,
    "extreme": _extreme,
    "sum": _sum,
    "product": _product,
    "smooth": _smooth,
    "unknown": _unknown,
}


# What the rules share


def _one_of(operands: _Operands) -> AbstractValue:
    """Describe a result that is one of the operands.

    It is flat where an operand that does not carry is taken. If that one stands beside the
    carriers, an older input then leaks through.
    """
    joined = operands.joined()
    return joined._replace(
        flat=np.where(operands.carries.all(0), joined.flat, MAYBE),
        leak=np.maximum(joined.leak, MAYBE * operands.has_one_beside),
    )


def _cancelling(operands: _Operands, result: AbstractValue) -> AbstractValue:
    """Allow for the slopes of several carriers to cancel.

    Their slopes in older inputs then remain, unless all of them come through one channel.
    """
    several = operands.has_several_carriers
    remains = operands.has_several_channels & (_worst(operands.stack.older, operands.carries) > 0)
    return result._replace(
        form=np.where(several, ANY, result.form),
        flat=np.where(several, MAYBE, result.flat),
        leak=np.maximum(result.leak, MAYBE * remains),
    )


def _leaking_where_flat(operands: _Operands, result: AbstractValue) -> AbstractValue:
    """Allow for an operand beside the carriers to move the result where they are flat."""
    return result._replace(leak=np.maximum(result.leak, result.flat * operands.has_one_beside))


def _vanishes_by_chance(operands: _Operands) -> np.ndarray:
    """Tell whether a sum may be 0. One of constants and functions of theta is unlikely to be."""
    zero = operands.stack.zero
    is_generic = (zero == UNLIKELY).any(0) & (zero != MAYBE).all(0) & (operands.pivot < 0)
    return np.where(is_generic, UNLIKELY, MAYBE)


def _zero_if_all_are(operands: _Operands, result: AbstractValue) -> AbstractValue:
    are_zero = (operands.stack.zero == ALWAYS).all(0)
    return result.having(zero=np.where(are_zero, ALWAYS, result.zero))


def _tidied(result: AbstractValue) -> AbstractValue:
    """Restore the invariants: a constant is affine, and only what is flat can have an atom at 0."""
    return result._replace(
        form=np.where(result.pivot >= 0, result.form, AFFINE),
        zero=np.minimum(result.zero, result.flat),
        gain=np.clip(result.gain, 1e-30, 1e30),
        share=np.clip(result.share, 1e-30, 1),
    )

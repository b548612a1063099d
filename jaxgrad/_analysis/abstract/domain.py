"""The abstract domain: how each entry of an array depends on the continuous inputs.

A jump's term is cheap if its guard can be solved for one input with all the others held still. That
needs a proof that the guard is monotone in that input, and that no other input moves the guard
where this one does not. Abstract interpretation (Cousot and Cousot, 1977) gives such a proof, by
running the program on descriptions of values in place of the values.

The inputs' elements are ranked. An entry is described by the one of highest rank that it depends
on, its *pivot*. So whatever has a lower pivot is sure not to depend on this one, and counts as a
constant. Each field of a description lies in a lattice, in which higher means that less is known:

    form:             AFFINE < EXPONENTIAL, LOGARITHMIC < MONOTONE < ANY
    flat, leak, zero: NEVER < UNLIKELY < MAYBE
    sloped, older:    False < True

Their join is the bitwise "or" for forms, and the maximum for the rest. No operation lowers a field
without cause, so a description can be too cautious, but not wrong.

For example, with inputs `a` of rank 0 and `b` of rank 1:

    value                pivot   form          flat    leak
    exp(b)               b       EXPONENTIAL   NEVER   NEVER
    a + exp(b)           b       EXPONENTIAL   NEVER   NEVER    solve for b
    maximum(b, 0)        b       MONOTONE      MAYBE   NEVER    solve for b
    a + maximum(b, 0)    b       MONOTONE      MAYBE   MAYBE    a may cross where b has no say

The last cannot be solved for `b`. Under the other ranking it is affine in `a`, and `pivots` tries
both.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxgrad._common.trees import ArrayLike

AFFINE, EXPONENTIAL, LOGARITHMIC, MONOTONE, ANY = 0b000, 0b001, 0b010, 0b011, 0b111
"""Forms of a dependence: a + b x, a + b exp(c x), a + b log(x - c), and wider ones.

A monotone one may have flat stretches. The bitwise "or" of two forms takes in both.
"""

NEVER, UNLIKELY, MAYBE, ALWAYS = range(4)
"""Whether something happens. It is unlikely if it needs a function of theta to be exactly 0."""

Combination = Literal["sum", "product", "choice", "extreme", "smooth", "unknown"]

_SERIAL = itertools.count(0, 2**32)


class AbstractValue(NamedTuple):
    """The description of each entry of an array, as arrays of its shape.

    A slope is a derivative in an input that is not zero.
    """

    pivot: np.ndarray  # This is the rank of the pivot, or -1 for none.
    form: np.ndarray
    sloped: np.ndarray  # This tells whether it may have a slope in any input.
    older: np.ndarray  # This tells whether it may have one in an input of lower rank.
    # This tells whether it has no slope in the pivot, with a positive probability.
    flat: np.ndarray
    leak: np.ndarray  # This tells whether it has a slope in another input wherever it is flat.
    zero: np.ndarray  # This tells whether the value is 0, with a positive probability.
    # This guesses the pivot's effect from the constants, or the value if it has no pivot.
    gain: np.ndarray
    share: np.ndarray  # This is the pivot's effect over the largest effect of any input.
    channel: np.ndarray  # This names the one number through which all inputs reach the value.

    @classmethod
    def fixed(cls, zero: np.ndarray, size: ArrayLike = 1.0) -> "AbstractValue":
        """Give the description of values that depend on no continuous input."""
        fields = (-1, AFFINE, False, False, MAYBE, NEVER, zero, size, 1.0, -1)
        return cls(*(np.broadcast_to(field, np.shape(zero)) for field in fields))

    @classmethod
    def drawn(
        cls, ranks: np.ndarray, form: int, older: bool, spread: ArrayLike = 1.0
    ) -> "AbstractValue":
        channels = _channels(ranks.shape)
        fields = (ranks, form, True, older, NEVER, NEVER, NEVER, spread, 1.0, channels)
        return cls(*(np.broadcast_to(field, ranks.shape) for field in fields))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pivot.shape

    @property
    def is_random(self) -> bool:
        return bool((self.pivot >= 0).any())

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "AbstractValue":
        return AbstractValue(*map(function, self))

    def at(self, index: np.ndarray | slice | int) -> "AbstractValue":
        return self.map(lambda field: field[index])

    def filling(self, shape: tuple[int, ...]) -> "AbstractValue":
        return self.map(lambda field: np.broadcast_to(field, shape))

    def having(self, **fields: np.ndarray | int) -> "AbstractValue":
        return self._replace(**{k: np.broadcast_to(v, self.shape) for k, v in fields.items()})

    def without_slope(self) -> "AbstractValue":
        """Give the description of a decision made from these values."""
        form = np.where(self.pivot >= 0, ANY, AFFINE)
        return self.having(form=form, sloped=False, older=False, flat=MAYBE, leak=NEVER, zero=MAYBE)

    def bent(self, form: int) -> "AbstractValue":
        """Give the description of a function of these values that has this form."""
        return self.having(form=np.where(self.pivot >= 0, self.form | form, AFFINE))

    def matches(self, other: "AbstractValue") -> bool:
        """Tell whether the two prove the same. Gains, shares and channels do not count."""
        return all(map(np.array_equal, self[:-3], other[:-3]))


def _channels(shape: tuple[int, ...]) -> np.ndarray:
    return next(_SERIAL) + np.arange(int(np.prod(shape))).reshape(shape)


def join_forms(forms: np.ndarray) -> np.ndarray:
    return np.bitwise_or.reduce(forms, axis=0)


def assembled(parts: Sequence[AbstractValue], join: Callable[..., np.ndarray]) -> AbstractValue:
    return AbstractValue(*(join(fields) for fields in zip(*parts, strict=True)))


def where(mask: np.ndarray, chosen: AbstractValue, other: AbstractValue) -> AbstractValue:
    return assembled([chosen, other], lambda fields: np.where(mask, fields[0], fields[1]))


def combine(parts: Sequence[AbstractValue], how: Combination) -> AbstractValue:
    """Give the abstract result of an operation on these operands, entry by entry."""
    return reduce(assembled(parts, lambda fields: np.stack(np.broadcast_arrays(*fields))), how)


def reduce(m: AbstractValue, how: Combination) -> AbstractValue:
    """Give the abstract result of an operation on all the entries along the first axis.

    The result's pivot is the highest of the operands'. Those that have it *read* it, and those of
    them with a slope *carry* it. The result starts as the join of theirs. Any other operand with a
    slope stands *beside* them: it is constant in the pivot, but moves with an older input. What is
    left depends on `how` the operands are combined:

    - One that is chosen, or the extreme, is flat where an operand that does not carry is taken. If
      that stands beside, an older input then leaks through.
    - In a sum, two carriers may cancel, so it may be flat. Only affine ones add up to a known form.
    - A product is flat where another factor is zero, but then nothing leaks, for all is zero.

    So for `a + maximum(b, 0)`, the maximum carries `b` and may be flat, and `a` stands beside it.
    The sum leaks just where the maximum is flat.
    """
    pivot = m.pivot.max(0, initial=-1)
    reads = (m.pivot == pivot) & (pivot >= 0)
    carries = reads & m.sloped
    beside, several = (m.sloped & ~reads).any(0), carries.sum(0) > 1

    def worst(field: np.ndarray, among: np.ndarray = carries) -> np.ndarray:
        return np.where(among, field, 0).max(0, initial=0)

    form, leak, older = (
        join_forms(np.where(reads, m.form, AFFINE)),
        worst(m.leak),
        worst(m.older) > 0,
    )
    flat = np.where(carries.any(0), worst(m.flat), MAYBE)
    channel, zero = worst(m.channel), m.zero.max(0, initial=NEVER)
    gain = np.where(pivot >= 0, worst(m.gain), 1.0)
    rivals = worst(m.gain / m.share, m.sloped if how == "sum" else carries)
    share = np.where(carries.any(0), gain / np.maximum(rivals, 1e-30), 1.0)
    apart = (carries & (m.channel != channel)).any(0)

    if how in ("choice", "extreme"):  # The result is one of the operands.
        flat = np.where(carries.all(0), flat, MAYBE)
        leak = np.maximum(leak, MAYBE * beside)
        if how == "extreme":
            form = np.where(several, ANY, form | MONOTONE)
    else:
        # Two slopes in the pivot may cancel and leave the rest, unless they share their channel.
        flat = np.where(several | (how == "unknown"), MAYBE, flat)
        leak = np.maximum(leak, MAYBE * (apart & older))
        if how == "product":  # Where another factor is 0, nothing has a slope.
            leak = np.maximum(leak, flat * beside)
            flat = np.maximum(flat, worst(np.minimum(m.zero, MAYBE), ~carries))
            gain = gain * np.where(m.pivot < 0, m.gain, 1).prod(0)
        else:
            if how == "smooth":  # As in x ** y, another operand of 0 may cut the pivot out.
                flat = np.maximum(flat, worst(np.minimum(m.zero, MAYBE), ~carries))
            leak = np.maximum(leak, flat * beside)
            generic = (m.zero == UNLIKELY).any(0) & (m.zero != MAYBE).all(0) & (pivot < 0)
            zero = np.where(generic & (how != "unknown"), UNLIKELY, MAYBE)
        stays_affine = (how == "sum") & (form == AFFINE)
        form = np.where((several & ~stays_affine) | (how in ("smooth", "unknown")), ANY, form)

    mixed = AbstractValue(
        pivot,
        np.where(pivot >= 0, form, AFFINE),
        np.asarray(m.sloped.any(0)),
        older | beside,
        flat,
        leak,
        np.minimum(zero, flat),
        np.clip(gain, 1e-30, 1e30),
        np.clip(share, 1e-30, 1),
        np.where(beside | apart, _channels(pivot.shape), channel),
    )
    if how == "product":
        return where(
            (m.zero == ALWAYS).any(0), AbstractValue.fixed(np.full(pivot.shape, ALWAYS)), mixed
        )
    if how in ("sum", "choice"):
        return mixed.having(zero=np.where((m.zero == ALWAYS).all(0), ALWAYS, mixed.zero))
    return mixed


def cumulate(m: AbstractValue, how: Combination) -> AbstractValue:
    """Reduce every leading stretch of the first axis, by doubling."""
    reach = 1
    while reach < len(m.pivot):
        head, early, late = map(m.at, (slice(reach), slice(-reach), slice(reach, None)))
        m, reach = assembled([head, combine([early, late], how)], np.concatenate), 2 * reach
    return m

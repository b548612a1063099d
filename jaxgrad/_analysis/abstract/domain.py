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
from typing import NamedTuple

import numpy as np

from jaxgrad._common.trees import ArrayLike

AFFINE, EXPONENTIAL, LOGARITHMIC, MONOTONE, ANY = 0b000, 0b001, 0b010, 0b011, 0b111
"""Forms of a dependence: a + b x, a + b exp(c x), a + b log(x - c), and wider ones.

A monotone one may have flat stretches. The bitwise "or" of two forms takes in both.
"""

NEVER, UNLIKELY, MAYBE, ALWAYS = range(4)
"""Whether something happens. It is unlikely if it needs a function of theta to be exactly 0."""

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
        channels = new_channels(ranks.shape)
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


def new_channels(shape: tuple[int, ...]) -> np.ndarray:
    """Give each entry of an array a channel that no other value has."""
    return next(_SERIAL) + np.arange(int(np.prod(shape))).reshape(shape)


def join_forms(forms: np.ndarray) -> np.ndarray:
    """Give the least form that holds for each of those along the first axis."""
    return np.bitwise_or.reduce(forms, axis=0)


def assembled(parts: Sequence[AbstractValue], join: Callable[..., np.ndarray]) -> AbstractValue:
    """Combine some abstract values field by field. `join` takes one field of each of them."""
    return AbstractValue(*(join(fields) for fields in zip(*parts, strict=True)))


def where(mask: np.ndarray, chosen: AbstractValue, other: AbstractValue) -> AbstractValue:
    """Choose between two abstract values entry by entry, by a mask that is known."""
    return assembled([chosen, other], lambda fields: np.where(mask, fields[0], fields[1]))

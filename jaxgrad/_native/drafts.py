"""Arrays that are still being written, for the rules that scatter, sort or accumulate."""

import abc
import math
from collections.abc import Callable

import numpy as np

from jaxgrad._native.builder import IRBuilder
from jaxgrad._native.ir import Scalar, where
from jaxgrad._native.tensors import Index, Shape, Stored, Tensor, Unrolled, indices, offset, write


class Draft(abc.ABC):
    """An array whose entries can be read and overwritten, until it is finished."""

    @abc.abstractmethod
    def get(self, index: Index) -> Scalar: ...

    @abc.abstractmethod
    def update(self, index: Index, change: Callable[[Scalar], Scalar]) -> None:
        """Replace an entry by a function of itself."""

    def set(self, index: Index, value: Scalar) -> None:
        self.update(index, lambda _: value)

    @abc.abstractmethod
    def finished(self) -> Tensor: ...


class InMemory(Draft):
    """A draft in a buffer, whose entries have no values until they are set."""

    def __init__(self, builder: IRBuilder, shape: Shape, dtype: np.dtype) -> None:
        self._builder, self._shape = builder, shape
        self._buffer = builder.allocate(math.prod(shape), dtype)

    @classmethod
    def copy_of(cls, x: Tensor) -> "InMemory":
        """Make a draft that copies an array.

        A later pass removes the copy if the original is dead.
        """
        draft = cls(x.builder, x.shape, x.dtype)
        write({draft._buffer: x})
        return draft

    def get(self, index: Index) -> Scalar:
        return self._builder.load(self._buffer, offset(index, self._shape))

    def update(self, index: Index, change: Callable[[Scalar], Scalar]) -> None:
        self.set(index, change(self.get(index)))

    def set(self, index: Index, value: Scalar) -> None:
        self._builder.store(self._buffer, offset(index, self._shape), value)

    def finished(self) -> Tensor:
        return Stored(self._buffer, self._shape)


class InRegisters(Draft):
    """A draft of a small array. It must not be written from inside a loop."""

    def __init__(self, x: Tensor) -> None:
        self._original, self._values = x, list(x.values())

    def get(self, index: Index) -> Scalar:
        return self.finished().pick(index)

    def update(self, index: Index, change: Callable[[Scalar], Scalar]) -> None:
        shape = self._original.shape
        unknown = {axis: i for axis, i in enumerate(index) if type(i) is Scalar}
        for guess in indices(tuple(shape[axis] for axis in unknown)):
            guessed = dict(zip(unknown, guess, strict=True))
            place = offset([guessed.get(axis, i) for axis, i in enumerate(index)], shape)
            chosen = change(self._values[place])
            for axis, i in guessed.items():
                chosen = where(unknown[axis].equals(i), chosen, self._values[place])
            self._values[place] = chosen

    def finished(self) -> Tensor:
        x = self._original
        return Unrolled(x.builder, x.shape, x.dtype, list(self._values))


def draft_of(x: Tensor, is_unrolled: bool) -> Draft:
    """Copy an array, for a rule that will write to it from unrolled code or else from loops."""
    return InRegisters(x) if is_unrolled else InMemory.copy_of(x)

"""Constant propagation, which goes along with the abstract interpretation.

Indices and masks are often constants, and knowing them tells exactly which entry goes where.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad._analysis.abstract.domain import ALWAYS, MAYBE, NEVER, UNLIKELY, AbstractValue
from jaxgrad._ir.evaluation import constant_of, evaluate
from jaxgrad._ir.program import Program, Value


class Fact:
    """A fact holds a value's description, and its number if it is a constant."""

    def __init__(
        self, found: Callable[[], AbstractValue] | AbstractValue, number: Any = None
    ) -> None:
        self._found, self._number = found, number

    @classmethod
    def known(cls, number: Callable[[], Any]) -> "Fact":
        """Make the fact of a constant. Its number is computed lazily, since that may compile."""
        number = functools.cache(number)

        def found() -> AbstractValue:
            size = np.clip(np.nan_to_num(np.abs(number()).astype(float)), 1e-30, 1e30)
            return AbstractValue.fixed(np.where(number() == 0, ALWAYS, NEVER), size)

        return cls(found, number)

    @classmethod
    def of_constant(cls, value: Value) -> "Fact":
        if isinstance(value.constant, np.ndarray):
            return cls.known(lambda: value.constant)
        return cls(
            AbstractValue.fixed(np.full(value.shape, UNLIKELY if value.size == 1 else MAYBE))
        )

    @property
    def is_known(self) -> bool:
        return self._number is not None

    @property
    def number(self) -> np.ndarray:
        return self._number()

    @functools.cached_property
    def abstract(self) -> AbstractValue:
        return self._found if isinstance(self._found, AbstractValue) else self._found()


def entries_read(program: Program, value: Value) -> np.ndarray:
    """Mark the entries of an array that may be used: all, unless only constants index it."""
    readers = [node for node in program.nodes if value in node.inputs]
    labels, read = np.arange(value.size, dtype=np.int32), np.zeros(value.size, bool)
    for node in readers:
        if node.name not in ("gather", "slice", "dynamic_slice"):
            return ~np.zeros_like(read)
        indices = list(map(constant_of, node.inputs[1:]))
        if any(index is None for index in indices):
            return ~np.zeros_like(read)
        read |= np.isin(labels, evaluate(node, labels.reshape(value.shape), *indices)[0])
    return read | (not readers or value in program.outputs)

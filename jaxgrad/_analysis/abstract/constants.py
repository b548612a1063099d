"""What is known of a value before any run, and the working out of those that are constants."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgrad._analysis.abstract.domain import ALWAYS, MAYBE, NEVER, UNLIKELY, AbstractValue
from jaxgrad._ir.program import Node, Program, Value


class Fact:
    """What is known of a value: its marks, and its number if no theta or draw can change that."""

    def __init__(
        self, found: Callable[[], AbstractValue] | AbstractValue, number: Any = None
    ) -> None:
        self._found, self._number = found, number

    @classmethod
    def known(cls, number: Callable[[], Any]) -> "Fact":
        """Working a number out may compile, so that waits until it is needed."""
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


def evaluate(node: Node, *operands: np.ndarray) -> list[np.ndarray]:
    """Run a node now: in NumPy for the commonest, which JAX would compile one by one."""
    if node.name in _IN_NUMPY:
        result = _IN_NUMPY[node.name](node.params, node.outputs[0], *operands)
        return [np.asarray(result)]
    with jax.core.eval_context():
        return [np.asarray(result) for result in node.apply(*operands)]


def _spread(params: dict[str, Any], result: Value, x: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(len(result.shape))]
    return np.broadcast_to(x.reshape(shape), result.shape)


def _slice(params: dict[str, Any], _: Value, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _spread,
    "slice": _slice,
    "squeeze": lambda _, result, x: x.reshape(result.shape),
    "reshape": lambda p, result, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(
        result.shape
    ),
    "transpose": lambda p, _, x: x.transpose(p["permutation"]),
    "concatenate": lambda p, _, *parts: np.concatenate(parts, p["dimension"]),
    "convert_element_type": lambda _, result, x: x.astype(result.dtype),
    "select_n": lambda _, __, which, *cases: np.choose(which.astype(int), cases),
    "add": lambda _, __, a, b: a + b,
    "lt": lambda _, __, a, b: a < b,
}


def entries_read(program: Program, value: Value) -> np.ndarray:
    """Which entries of an array may be used: all, unless it is only indexed by constants."""
    readers = [node for node in program.nodes if value in node.inputs]
    labels, read = np.arange(value.size, dtype=np.int32), np.zeros(value.size, bool)
    for node in readers:
        if node.name not in ("gather", "slice", "dynamic_slice"):
            return ~np.zeros_like(read)
        indices = list(map(_constant, node.inputs[1:]))
        if any(index is None for index in indices):
            return ~np.zeros_like(read)
        read |= np.isin(labels, evaluate(node, labels.reshape(value.shape), *indices)[0])
    return read | (not readers or value in program.outputs)


def _constant(value: Value, depth: int = 6) -> Any:
    """Its number, if that is a few operations away from constants, and otherwise None."""
    if isinstance(value.constant, np.ndarray):
        return value.constant
    if not (depth and value.node and len(value.node.outputs) == 1) or value.is_real:
        return None
    operands = [_constant(operand, depth - 1) for operand in value.node.inputs]
    return None if any(x is None for x in operands) else evaluate(value.node, *operands)[0]

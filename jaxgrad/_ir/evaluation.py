"""Constant folding: the numbers of the values that no input of a program can change."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgrad._ir.program import Node, Value

_MOST_OPERATIONS = 32


def constant_of(value: Value) -> np.ndarray | None:
    """Evaluate a value that a few operations make from constants, or else give None."""
    nodes: set[Node] = set()
    waiting = [value]
    while waiting:
        if isinstance((part := waiting.pop()).constant, np.ndarray) or part.node in nodes:
            continue
        if not part.node or part.node.loop or part.node.name == "draw":
            return None
        if not isinstance(part.dtype, np.dtype) or len(nodes) > _MOST_OPERATIONS:
            return None
        nodes.add(part.node)
        waiting += part.node.inputs
    numbers: dict[Value, Any] = {}
    for node in sorted(nodes, key=lambda node: node.outputs[0].serial):
        operands = (numbers.get(operand, operand.constant) for operand in node.inputs)
        numbers.update(zip(node.outputs, evaluate(node, *operands), strict=True))
    return numbers.get(value, value.constant)


def evaluate(node: Node, *operands: Any) -> list[np.ndarray]:
    """Run a node now: in NumPy for the commonest, which JAX would compile one by one."""
    if node.name in _IN_NUMPY:
        result = _IN_NUMPY[node.name](node.params, node.outputs[0], *operands)
        return [np.asarray(result)]
    if node.name in _ARITHMETIC and all(np.asarray(x).dtype.kind == "f" for x in operands):
        with np.errstate(all="ignore"):
            return [np.asarray(_ARITHMETIC[node.name](*operands), node.outputs[0].dtype)]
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
    "stage": lambda _, result, x: np.asarray(x, result.dtype),
}
# On real numbers, these round just as JAX's do.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "abs": np.abs,
    "sign": np.sign, "max": np.maximum, "min": np.minimum, "sqrt": np.sqrt, "floor": np.floor,
    "eq": np.equal, "ne": np.not_equal, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal,
}  # fmt: skip

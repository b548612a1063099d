"""Constant folding and algebraic identities, which the builder applies to each new operation.

Nothing here reassociates floats or assumes that they are finite, so `x * 0` stays as it is.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgrad._native.ir import BOOL, Scalar

COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne", "min", "max"})


def _quotient(a: Any, b: Any) -> Any:
    # Integer division rounds towards 0.
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_FOLDS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor},
    **{"shl": operator.lshift, "shr": operator.rshift, "div": _quotient, "rem": np.fmod},
    **{"min": min, "max": max, "abs": abs, "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil},
    **{"rint": np.rint, "convert": lambda x: x, "most": lambda x: x},
    **{"high": lambda x: x >> np.uint64(32), "low": lambda x: x},
    "join": lambda high, low: np.uint64(high) << np.uint64(32) | low,
}


def simplified(op: str, args: Sequence[Scalar], dtype: np.dtype) -> Scalar | None:
    """Find a simpler value that is equal to the operation, if there is one.

    If just one operand of a commutative operation is a constant, it must be the last.
    """
    first, last = args[0], args[-1]
    if op == "select":
        return _selection(*args)
    if op in ("convert", "bitcast"):
        if first.dtype == dtype:
            return first
        if op == "bitcast" and first.op == "bitcast":
            return first.args[0].view(dtype)
        if op == "bitcast" and first.op == "constant":
            return first.block.builder.constant(first.detail.view(dtype), dtype)
    if last.op != "constant":
        return _without_constants(op, first, last)
    if first.op == "constant":
        result = _FOLDS[op](*(x.detail for x in args)) if op in _FOLDS else None
        return None if result is None else first.block.builder.constant(result, dtype)
    return _with_constant(op, first, last)


def _selection(test: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar | None:
    if test.op == "constant":
        return if_true if test.detail else if_false
    if if_true is if_false:
        return if_true
    if if_true.dtype == BOOL and if_true.op == "constant":
        return test | if_false if if_true.detail else ~test & if_false
    if if_true.dtype == BOOL and if_false.op == "constant":
        return ~test | if_true if if_false.detail else test & if_true
    return None


def _without_constants(op: str, first: Scalar, last: Scalar) -> Scalar | None:
    if op in ("high", "low") and first.op == "join":
        return first.args[op == "low"]
    if op == "neg" and first.op == "neg":
        return first.args[0]
    if first is last and op in ("and", "or", "min", "max"):
        return first
    if first is last and first.dtype.kind != "f" and op in ("eq", "le", "ne", "lt"):
        return first.block.builder.constant(op in ("eq", "le"), BOOL)
    if op == "add" and first.op == "constant" and first.detail == 0:
        return last
    return None


def _with_constant(op: str, x: Scalar, constant: Scalar) -> Scalar | None:
    """Simplify an operation with a constant.

    As in XLA, adding 0 is dropped, though -0 + 0 is +0.
    """
    number, is_float = constant.detail, x.dtype.kind == "f"
    if number == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
        return x
    if number == 1 and op in ("mul", "div"):
        return x
    if is_float:
        is_exact = op == "div" and math.frexp(number)[0] == 0.5 and 1e-30 < number < 1e30
        return x * (1 / number) if is_exact else None
    if number == 0 and op in ("mul", "and"):
        return constant
    if op in ("and", "or") and not ~number:
        return x if op == "and" else constant
    if op in ("add", "xor") and x.op == op and x.args[1].op == "constant":
        return x.args[0].apply(op, x.args[1].apply(op, constant))
    if op in ("ne", "eq") and number == 0 and x.op == "convert" and x.args[0].dtype == BOOL:
        return x.args[0] if op == "ne" else ~x.args[0]
    return None

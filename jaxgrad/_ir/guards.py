"""The guard of each operation that turns floats into a decision. A new one is a row in `RULES`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array
from jaxgrad._ir.program import Kind, Node

FLAT = frozenset({"floor", "ceil", "round", "sign"})  # floats whose derivative is zero
_MOST_PAIRS = 2**16  # of entries that may change places


class Guard(NamedTuple):
    kind: Kind
    function: Callable[..., Array]  # of the node's operands
    result: int = 0  # the output that it decides


@jax.custom_jvp
def exact_difference(a: Array, b: Array) -> Array:
    """Zero at a tie. A plain `a - b` may be fused with a product in `a`, and keep its rounding."""
    return jnp.where(a == b, 0, a - b)


exact_difference.defjvp(lambda ab, dots: (exact_difference(*ab), dots[0] - dots[1]))


def _difference(a: Array, b: Array = 0) -> Array:
    return a - b


def _shortfall(a: Array, b: Array = 0) -> Array:
    return b - a


def _first(a: Array, *_: Array) -> Array:
    return a


_ABOVE, _BELOW = Guard("threshold", _difference), Guard("threshold", _shortfall)
_EQUAL = [Guard("tie", _difference), Guard("tie", _shortfall)]
_FLOOR = Guard("steps", _shortfall)
UNKNOWN = Guard("unknown", _first)


def _cast(node: Node) -> list[Guard]:
    if node.outputs[0].is_real:
        return []
    return _EQUAL if node.outputs[0].dtype == bool else [_FLOOR]


def _contest(node: Node) -> list[Guard]:
    """Each entry against the best of those before it, which together settle the winner."""

    def lead(x: Array) -> Array:
        x = jnp.moveaxis(x if node.name == "argmax" else -x, node.params["axes"][0], 0)
        return x[1:] - (x[:1] if len(x) == 2 else lax.cummax(x[:-1]))

    return [Guard("threshold", lead)]


def _order(node: Node, operand: int, axis: int, result: int) -> Guard:
    """Every pair of entries along an axis."""
    shape = node.inputs[operand].shape
    if math.prod(shape) * (shape[axis] - 1) // 2 > _MOST_PAIRS:
        return UNKNOWN._replace(result=result)
    earlier, later = np.triu_indices(shape[axis], 1)

    def gaps(*operands: Array) -> Array:
        x = jnp.moveaxis(operands[operand], axis, 0)
        return x[later] - x[earlier]

    return Guard("threshold", gaps, result)


def _sort(node: Node) -> list[Guard]:
    """The first key alone comes out continuous."""
    keys = [k for k in range(node.params["num_keys"]) if node.inputs[k].is_real]
    carried = range(1, len(node.outputs))
    return [_order(node, key, node.params["dimension"], out) for key in keys for out in carried]


def _search(node: Node) -> list[Guard]:
    if node.inputs[0].size * node.inputs[1].size > _MOST_PAIRS:
        return [UNKNOWN, Guard("unknown", lambda table, x: x)]
    return [Guard("threshold", lambda table, x: x.reshape(-1, 1) - table.reshape(1, -1))]


def _rows(*guards: Guard) -> Callable[[Any], list[Guard]]:
    return lambda node: list(guards)


RULES: dict[str, Callable[[Node], list[Guard]]] = {
    "gt": _rows(_ABOVE),
    "le": _rows(_ABOVE),
    "le_to": _rows(_ABOVE),
    "lt": _rows(_BELOW),
    "ge": _rows(_BELOW),
    "lt_to": _rows(_BELOW),
    "eq": _rows(*_EQUAL),
    "ne": _rows(*_EQUAL),
    "sign": _rows(_ABOVE, _EQUAL[1]),
    "floor": _rows(_FLOOR),
    "ceil": _rows(Guard("steps", _first)),
    "round": _rows(Guard("steps", lambda x: x + 0.5)),
    "rem": _rows(Guard("steps", lambda a, b: -a / b)),
    "convert_element_type": _cast,
    "bitcast_convert_type": lambda node: [_BELOW if node.location.is_in("signbit") else UNKNOWN],
    "argmax": _contest,
    "argmin": _contest,
    "sort": _sort,
    "top_k": lambda node: [_order(node, 0, node.params.get("axis", -1), 1)],
    "searchsorted": _search,
    "atan2": _rows(Guard("threshold", _first)),
    "div": _rows(Guard("pole", lambda a, b: b)),
    "integer_pow": lambda node: [Guard("pole", _first)] * (node.params["y"] < 0),
    "is_finite": _rows(),
}

# `%` and `//` compare the remainder with zero, which changes only where `rem` itself jumps.
_BUILT_ON_REM = ("remainder", "_float_divmod", "_float_divmod_impl", "floor_divide", "divmod")


def guards_of(node: Node) -> list[Guard] | None:
    """None for an operation that has no row."""
    if node.location.is_smooth or (node.name != "rem" and node.location.is_in(*_BUILT_ON_REM)):
        return []
    if node.name in ("eq", "ne") and node.inputs[0] is node.inputs[1]:  # a test for NaN
        return []
    return RULES[node.name](node) if node.name in RULES else None

"""Adds to a cotangent in place, where JAX would add an array that is nearly all zeros.

A step that reads `theta[t]` has a pullback of the form `total + zeros.at[t].add(x)`, which costs as
much as theta is long. `total.at[t].add(x)` costs one entry. With a parameter for each step, that is
the difference between quadratic time and linear.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jax import lax
from jax.extend.core import Literal

from jaxgrad._common.trees import Array, Tree
from jaxgrad._ir import walker
from jaxgrad._ir.rewriting import calling, rewritten
from jaxgrad._ir.walker import Equation

_UPDATES = "scatter-add", "dynamic_update_slice"
# These are reshapes if they keep the size.
_RESHAPES = "reshape", "squeeze", "broadcast_in_dim", "reduce_sum"


def adding_in_place(pull_back: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make an equal pullback that skips the zeros of its sparse terms."""
    return rewritten(pull_back, _in_place)


def _in_place(equations: Sequence[Equation]) -> list[Equation]:
    zeros: set[Any] = set()
    # These are the updates of zeros whose sum a variable is.
    sparse: dict[Any, list[Equation]] = {}
    result = []
    for equation in equations:
        name, first = equation.primitive.name, next(iter(equation.invars), None)
        terms = [None if isinstance(v, Literal) else sparse.get(v) for v in equation.invars]
        if isinstance(first, Literal):
            zeros.update(equation.outvars if name == "broadcast_in_dim" and not first.val else ())
        elif name in _UPDATES and first in zeros:
            sparse[equation.outvars[0]] = [equation]
        elif name in _RESHAPES and terms[0] and _keeps_the_order(equation):
            sparse[equation.outvars[0]] = terms[0]
        elif name == "add_any" and terms[0] and terms[1]:
            sparse[equation.outvars[0]] = terms[0] + terms[1]
        elif name == "add_any" and (updates := terms[0] or terms[1]):
            dense = equation.invars[bool(terms[0])]
            operands = [dense, *(v for update in updates for v in update.invars[1:])]
            equation = calling(functools.partial(_updated, updates), equation, operands)
        result.append(equation)
    return result


def _keeps_the_order(equation: Equation) -> bool:
    is_transposed = equation.primitive.name == "reshape" and equation.params["dimensions"]
    return equation.invars[0].aval.size == equation.outvars[0].aval.size and not is_transposed


def _updated(updates: list[Equation], total: Array, *operands: Array) -> Array:
    shape, rest = total.shape, iter(operands)
    for update in updates:
        total = total.reshape(update.outvars[0].aval.shape)
        own = [next(rest) for _ in update.invars[1:]]
        if update.primitive.name == "dynamic_update_slice":
            own[0] += lax.dynamic_slice(total, own[1:], own[0].shape, allow_negative_indices=False)
        (total,) = walker.bind(update, total, *own)
    return total.reshape(shape)

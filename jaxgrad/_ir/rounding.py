"""Keeps XLA from two liberties with rounding that would spoil a derivative.

JAX differentiates `m = min(x)` by the mask `x == m`. XLA may compute `x` afresh for that test, with
another choice of fused multiply-adds. The mask then matches nothing, and the derivative is 0 or
NaN. And on a GPU it rounds the operands of a matrix product to TF32, which has three digits, while
the two sides of a jump differ in the fifth. The native kernel does neither.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax import lax
from jax.extend.core import Var

from jaxgrad._common.trees import Array, Tree
from jaxgrad._ir.fusion import computed_once
from jaxgrad._ir.primitives import row_named
from jaxgrad._ir.rewriting import calling, rewritten
from jaxgrad._ir.walker import Equation

_ORDERS = {"max": lax.ge, "min": lax.le}


def with_safe_rounding(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make an equal function whose extremes equal themselves, and whose products are precise."""

    def rewrite(equations: Sequence[Equation]) -> list[Equation]:
        return _storing_extremes(_ordering_pairs(list(map(_precise, equations))))

    return rewritten(function, rewrite)


def _precise(equation: Equation) -> Equation:
    """Ask for full precision in a matrix product, unless the user has chosen a precision."""
    is_product = equation.primitive.name in ("dot_general", "conv_general_dilated")
    if not is_product or equation.params["precision"] is not None:
        return equation
    return equation.replace(params=equation.params | {"precision": (lax.Precision.HIGHEST,) * 2})


def _ordering_pairs(equations: Sequence[Equation]) -> list[Equation]:
    """Replace `x == max(x, y)` by `x >= y`, which means the same and does not round."""
    makers = {v: e for e in equations if e.primitive.name in _ORDERS for v in e.outvars}

    def ordered(test: Equation) -> Equation:
        if test.primitive.name != "eq" or not isinstance(extreme := test.invars[1], Var):
            return test
        if (maker := makers.get(extreme)) and _is_real(extreme):
            for pair in (maker.invars, maker.invars[::-1]):
                if pair[0] is test.invars[0]:
                    return calling(_ORDERS[maker.primitive.name], test, pair)
        return test

    return list(map(ordered, equations))


def _storing_extremes(equations: Sequence[Equation]) -> list[Equation]:
    """Store each array that is tested for equality with an extreme of its own entries."""
    # These are the arrays from which a variable's entries are picked.
    sources: dict[Any, set[Any]] = {}
    stored: dict[Any, Any] = {}
    for equation in equations:
        row = row_named(equation.primitive.name)
        picked = [sources.get(v, {v}) for v in equation.invars if _is_real(v)]
        if row.pattern == "moves" or row.effect == "extreme":
            sources |= dict.fromkeys(equation.outvars, set().union(*picked))
        elif equation.primitive.name == "eq" and len(picked) == 2:
            stored |= {v: Var(v.aval) for v in picked[0] & picked[1]}
    result, waiting = [], set(stored)
    for equation in equations:
        if not (read := [v for v in equation.invars if _is_real(v) and v in stored]):
            result.append(equation)
            continue
        for v in (v for v in dict.fromkeys(read) if v in waiting):
            result.append(calling(_stored, equation.replace(outvars=[stored[v]]), [v]))
        waiting.difference_update(read)
        invars = [stored.get(v, v) if _is_real(v) else v for v in equation.invars]
        result.append(equation.replace(invars=invars))
    return result


def _stored(x: Array) -> Array:
    """Make XLA store an array.

    A GPU's compiler heeds the barrier, and a CPU's heeds only `computed_once`.
    """
    return lax.optimization_barrier(computed_once(x))


def _is_real(variable: Any) -> bool:
    return (
        isinstance(variable, Var) and getattr(getattr(variable.aval, "dtype", 0), "kind", 0) == "f"
    )

"""Derivatives in which 0 times anything is 0, even an infinite slope.

The square root has an infinite slope at 0. In `sqrt(maximum(v, 0))` that meets a tangent which is
exactly 0 whenever v is negative, and JAX's product of the two is NaN. The true derivative is 0. A
tangent that is not 0 still gives infinity, and so an error.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxgrad._common.trees import Array, Tree
from jaxgrad._ir import walker
from jaxgrad._ir.primitives import row_named
from jaxgrad._ir.rewriting import calling, rewritten
from jaxgrad._ir.walker import Equation

Operation = Callable[..., Sequence[Array]]


def for_forward_mode(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make an equal function whose steep operations keep a tangent of 0. It has no reverse mode."""

    def replaced(equation: Equation) -> Equation:
        if not row_named(equation.primitive.name).is_steep:
            return equation
        return calling(keeping_zeros(functools.partial(walker.bind, equation)), equation)

    return rewritten(function, lambda equations: list(map(replaced, equations)))


def keeping_zeros(operation: Operation) -> Operation:
    """Give an entrywise operation a forward rule in which a tangent of 0 contributes 0."""

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, list[Array]]:
        def moved(place: int, x: Array) -> Array:
            return operation(*primals[:place], x, *primals[place + 1 :])[0]

        results = kept(*primals)
        total = jnp.zeros_like(results[0])
        for place, (x, tangent) in enumerate(zip(primals, tangents, strict=True)):
            if not isinstance(tangent, SymbolicZero):
                part = jax.jvp(functools.partial(moved, place), (x,), (tangent,))[1]
                total += jnp.where(tangent == 0, 0, part)
        return results, [total]

    kept = jax.custom_jvp(lambda *operands: list(operation(*operands)))
    kept.defjvp(rule, symbolic_zeros=True)
    return lambda *operands: kept(*operands)


def for_reverse_mode(pull_back: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make a pullback in which every product with a factor of 0 is 0.

    A NaN in the branch of a `where` that is not taken then stays there too, as in forward mode.
    """

    def replaced(equation: Equation) -> Equation:
        function = {"mul": _product, "div": _quotient}.get(equation.primitive.name)
        if not function or len({v.aval.dtype for v in (*equation.invars, *equation.outvars)}) > 1:
            return equation
        return (
            calling(function, equation) if equation.outvars[0].aval.dtype.kind == "f" else equation
        )

    return rewritten(pull_back, lambda equations: list(map(replaced, equations)))


def _product(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, lax.mul(a, b))


def _quotient(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, 0, lax.div(a, b))

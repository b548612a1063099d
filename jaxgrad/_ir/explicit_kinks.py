"""Writes each kink of a function as a comparison, so that the jump of its derivative shows.

JAX differentiates `maximum(a, b)` by asking which operand equals the result, which is a test with
no level. The derivative of `where(a > b, a, b)` has the level `a = b` in plain sight.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, Tree
from jaxgrad._ir import walker
from jaxgrad._ir.primitives import row_named
from jaxgrad._ir.rewriting import calling, rewritten
from jaxgrad._ir.walker import Equation, Jaxpr


def _larger(a: Array, b: Array, **_: Any) -> Array:
    return jnp.where((a > b) | jnp.isnan(a), a, b)


def _smaller(a: Array, b: Array, **_: Any) -> Array:
    return jnp.where((a < b) | jnp.isnan(a), a, b)


def _at_the_best(find: Callable[..., Array], x: Array, axes: Sequence[int], **_: Any) -> Array:
    for axis in sorted(axes, reverse=True):
        is_best = lax.broadcasted_iota(jnp.int32, x.shape, axis) == find(x, axis, keepdims=True)
        x = jnp.where(is_best, x, 0).sum(axis)
    return x


def _running(pick: Callable[..., Array], x: Array, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(pick, x, reverse, axis)


_RULES: dict[str, Callable[..., Array]] = {
    "max": _larger,
    "min": _smaller,
    "abs": lambda x: jnp.where(x < 0, -x, x),
    "clamp": lambda low, x, high: _smaller(_larger(x, low), high),
    "reduce_max": functools.partial(_at_the_best, jnp.argmax),
    "reduce_min": functools.partial(_at_the_best, jnp.argmin),
    "cummax": functools.partial(_running, _larger),
    "cummin": functools.partial(_running, _smaller),
}


def with_explicit_kinks(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make a function with the same values, whose kinks are comparisons where a rule exists."""

    def explicit(equation: Equation) -> Equation:
        rule = _RULES.get(equation.primitive.name)
        if rule is None or not all(v.aval.dtype.kind == "f" for v in equation.invars):
            return equation
        return calling(functools.partial(rule, **equation.params), equation)

    return rewritten(function, lambda equations: list(map(explicit, equations)))


def has_other_kinks(jaxpr: Jaxpr) -> bool:
    """Tell whether a jaxpr has a kink that `with_explicit_kinks` would leave hidden."""
    names = {equation.primitive.name for equation in walker.equations(jaxpr)}
    return any(row_named(name).continuity == "kinked" for name in names - {"select_n", *_RULES})

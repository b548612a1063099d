"""Small derivative rules that say what JAX should see when it differentiates a result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree, Tree

_CAPTURED = (
    "This derivative is in a value that the model closes over, and here jaxgrad estimates "
    "derivatives in theta only. Move that value into theta."
)


def dot(vector: Array, array: Array) -> Array:
    """Contract a vector with an array's first axis in full precision, even on a GPU."""
    return jnp.tensordot(vector, array, 1, precision="highest")


@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Give zero, with the derivative of `x`.

    Unlike `x - stop_gradient(x)`, this never evaluates `x`.
    """
    return jnp.where(False, x, 0)  # XLA folds this, but vmap batches it as it does the tangent.


tangent_only.defjvps(lambda tangent, _, x: tangent)


def unanalysed(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Keep the analyses from looking inside a function, whose decisions are no jumps of a model."""
    whole = jax.custom_jvp(function)
    whole.defjvp(functools.partial(jax.jvp, function))
    return whole


@jax.custom_jvp
def with_slope(x: Array, slope: Array, theta: Array) -> Array:
    """Give `x`, with `slope` as its derivative in the vector `theta`, along the last axis."""
    return x


@with_slope.defjvp
def _with_slope_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_slope(*primals), (primals[1] * tangents[2]).sum(-1)


@jax.custom_jvp
def with_unknown_slope(x: Array, theta: Array) -> Array:
    """Give `x`, with NaN as its derivative in `theta`, so that it never passes for zero."""
    return x


@with_unknown_slope.defjvp
def _with_unknown_slope_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    return with_unknown_slope(*primals), jnp.full_like(primals[0], jnp.nan) * tangents[1].sum()


@jax.custom_jvp
def must_rest(x: Array) -> Array:
    """Give zero, with a forward derivative that is NaN unless that of `x` is negligible."""
    return jnp.where(False, x, 0)


must_rest.defjvps(lambda tangent, *_: jnp.where(jnp.abs(tangent) > 1e-4, jnp.nan, 0 * tangent))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(x: Tree, reason: str) -> Tree:
    """Give `x`, but raise `NotApplicableError(reason)` if JAX differentiates through it."""
    return x


@refuse_derivative.defjvp
def _refuse_derivative_jvp(reason: str, primals: PyTree, tangents: PyTree) -> tuple[Any, Any]:
    raise NotApplicableError(reason)


def with_derivatives(
    derivatives: Sequence[Array], theta: Array, captured: Sequence[Array] = ()
) -> list[Array]:
    """Tie each array to the next as its derivative, whose leading axis is over `theta`.

    Args:
        captured: Other values on which the arrays depend. A derivative in those is refused.
    """
    derivatives = refuse_derivative((list(derivatives), list(captured)), _CAPTURED)[0]
    tied = [with_unknown_slope(derivatives[-1], theta)]
    for array in derivatives[-2::-1]:
        tied.insert(0, with_slope(array, jnp.moveaxis(tied[0], 0, -1), theta))
    return tied


def on_demand(
    derivatives: Callable[[int, Array, OwnTree], Sequence[Array]], order: int = 0
) -> Callable[[Array, OwnTree], Sequence[Array]]:
    """Make a function of `(theta, extra)` that JAX differentiates by asking for the next order.

    So a value costs only a value. `derivatives` returns the value and each derivative up to
    `order`, with a leading axis over `theta` for each.
    """
    if order == 2:
        reason = "jaxgrad estimates first and second derivatives, but not third ones."
        return lambda theta, extra: derivatives(2, refuse_derivative(theta, reason), extra)

    def rule(primals: Packed, tangents: Packed) -> Packed:
        higher = on_demand(derivatives, order + 1)(*primals)
        return tuple(higher[:-1]), tuple(dot(tangents[0], d) for d in higher[1:])

    function = jax.custom_jvp(lambda theta, extra: tuple(derivatives(order, theta, extra)))
    function.defjvp(rule)
    return function


@jax.custom_jvp
def clamped(x: Array, low: Array, high: Array) -> Array:
    """Clip `x` to constant limits. Unlike `jnp.clip`, this keeps the whole slope at a limit."""
    return jnp.clip(x, low, high)


clamped.defjvps(
    lambda tangent, _, x, low, high: jnp.where((x < low) | (x > high), 0, tangent), None, None
)

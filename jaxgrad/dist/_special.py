"""Numerical tools for the laws: a fast logarithm, and two ways to solve for a quantile."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.polynomials import polynomial
from jaxgrad._common.trees import Array, ArrayLike, Numbers, Packed, real_dtype
from jaxgrad._ir.fusion import computed_once


def real(x: Numbers | None) -> Array:
    """Convert some numbers to an array in the working precision."""
    return jnp.asarray(x, real_dtype())


def coarseness() -> float:
    """Give the least spread, relative to its centre, at which rounding leaves a law its shape."""
    return 16 * float(jnp.finfo(real_dtype()).eps)


# By precision, the polynomials for which f p(f) / q(f) is log(1 + f) to rounding, where 1 + f lies
# within a factor of sqrt(2) of 1. They interpolate it at the Chebyshev nodes of f / (2 + f).
# fmt: off
_LOG1P = {
    32: ((1.00000002, 1.00000002, 0.18256562), (1.0, 1.5, 0.59923512, 0.04961756)),
    64: (
        (0.9999999999999999, 2.4999999999999996, 2.2410050184203443, 0.8615075276305166,
         0.13094038973117458, 0.0052189402605011745),
        (1.0, 3.0, 3.407671685086936, 1.8153433701738726, 0.45272151312980347,
         0.045049828042867196, 0.001062105381368106),
    ),
}
# fmt: on


def negative_log(x: Array, less_one: Array) -> Array:
    """Compute `-log(x)` for x in [0, 1], to a few units in the last place. `less_one` is `x - 1`.

    The exponent bits give the power of two, and a rational function the rest. This vectorises,
    which XLA's float64 logarithm does not on every version.
    """
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.sqrt(0.5).astype(x.dtype).view(integer)) >> info.nmant
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    f = jnp.where(exponent == 0, less_one, mantissa - 1)
    p, q = (polynomial(c, f) for c in _LOG1P[info.bits])
    return (exponent.astype(x.dtype) * -math.log(2) * q - f * p) / jnp.where(x == 0, 0, q)


@jax.custom_jvp
@jax.jit
def unit_exponential(u: Array) -> Array:
    """Compute `-log(1 - u)`."""
    return computed_once(negative_log(1 - u, -u))


unit_exponential.defjvps(lambda tangent, _, u: tangent / (1 - u))


def xlogy(x: Array, y: Array) -> Array:
    """Compute `x log(y)`, whose value and derivative in `y` are both zero where `x` and `y` are."""
    return x * jnp.log(jnp.where((x == 0) & (y == 0), 1, y))


def slopes_of(function: Callable[..., Array], *at: Array) -> tuple[Array, list[Array]]:
    """Compute an entrywise function's value, and its slope in each argument, in one pass."""
    if not at:
        return function(), []

    def along(direction: Array) -> Packed:
        units = (jnp.full_like(x, step) for x, step in zip(at, direction, strict=True))
        return jax.jvp(function, at, tuple(units))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(real(np.eye(len(at))))
    return value, list(slopes)


def halley(step: Callable[[Array], Array], start: Array, unit: Array) -> Array:
    """Add `step(y)` to `y` until it is a tiny share of `unit`. Convergence is cubic."""
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance = unit * eps ** (1 / 3) + 2 * eps * (1 + jnp.abs(start))

    def unfinished(carry: Packed) -> Array:
        return (carry[0] < 40) & (jnp.abs(carry[2]) > tolerance).any()

    def iterate(carry: Packed) -> Packed:
        count, y, last = carry
        change = jnp.where(jnp.abs(last) > tolerance, step(y), 0)
        return count + 1, y + change, change

    return lax.while_loop(unfinished, iterate, (0, start, jnp.ones_like(start)))[1]


def bisect(
    rising: Callable[[Array], Array], target: Array, low: ArrayLike, high: ArrayLike
) -> Array:
    """Find the least point of [low, high], to rounding, at which `rising` reaches `target`."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        reached = rising(middle) >= target
        return jnp.where(reached, bracket[0], middle), jnp.where(reached, middle, bracket[1])

    _, low, high = jnp.broadcast_arrays(target, real(low), real(high))
    return lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 4, halve, (low, high))[1]


def bisect_floats(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find the least float of [low, high] at which a rising condition holds, whatever its size."""
    integer = np.dtype(f"int{jnp.finfo(low.dtype).bits}")

    # It maps between the bits of floats, and integers in their order.
    def reflected(bits: Array) -> Array:
        return jnp.where(bits < 0, np.iinfo(integer).min - bits, bits)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below | above) - ((below ^ above) >> 1)
        reached = holds(lax.bitcast_convert_type(reflected(middle), low.dtype))
        return jnp.where(reached, below, middle), jnp.where(reached, middle, above)

    first, last = (reflected(lax.bitcast_convert_type(x, integer)) for x in (low, high))
    found = lax.fori_loop(0, 8 * integer.itemsize, halve, (first - 1, last))[1]
    return lax.bitcast_convert_type(reflected(found), low.dtype)

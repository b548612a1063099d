"""Numerical tools for the laws: a fast logarithm, and two ways to solve for a quantile."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._trees import Array, real_dtype


def real(x: Array) -> Array:
    return jnp.asarray(x, real_dtype())


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first."""
    total: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _pade_of_log1p(degree: int) -> tuple[list[float], list[float]]:
    """The polynomials p and q for which log(1 + f) is nearly f p(f) / q(f)."""
    q = [Fraction(math.comb(degree, k) ** 2, math.comb(2 * degree, k)) for k in range(degree + 1)]
    p = [sum(q[j] * (-1) ** (k - j) / (k - j + 1) for j in range(k + 1)) for k in range(degree)]
    return [float(c) for c in p], [float(c) for c in q]


def negative_log(x: Array, less_one: Array) -> Array:
    """`-log(x)` for `x` in [0, 1], to a few units in the last place. `less_one` is `x - 1`.

    The exponent bits give the power of two, and a rational function the rest. This vectorises,
    which XLA's float64 logarithm does not on every version. The division comes last on purpose:
    XLA repeats cheap operations, the random generator included, in every consumer of a value, and
    stops only at an expensive one.
    """
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.sqrt(0.5).astype(x.dtype).view(integer)) >> info.nmant
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    f = jnp.where(exponent == 0, less_one, mantissa - 1)
    p, q = (polynomial(c, f) for c in _pade_of_log1p(info.bits // 8))
    return (exponent.astype(x.dtype) * -math.log(2) * q - f * p) / jnp.where(x == 0, 0, q)


@jax.custom_jvp
@jax.jit
def unit_exponential(u: Array) -> Array:
    """`-log(1 - u)`."""
    return negative_log(1 - u, -u)


unit_exponential.defjvps(lambda tangent, _, u: tangent / (1 - u))


def xlogy(x: Array, y: Array) -> Array:
    """`x log(y)`, whose value and derivative in `y` are both zero where `x` and `y` are."""
    return x * jnp.log(jnp.where((x == 0) & (y == 0), 1, y))


def newton(step: Callable[[Array], Array], start: Array) -> Array:
    """Add `step(y)` to `y` until it is negligible, which quadratic convergence makes the last."""
    tolerance = math.sqrt(jnp.finfo(start.dtype).eps) / 10

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < 40) & (jnp.abs(carry[2]) > tolerance).any()

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, y, last = carry
        change = jnp.where(jnp.abs(last) > tolerance, step(y), 0)
        return count + 1, y + change, change

    return lax.while_loop(unfinished, iterate, (0, start, jnp.ones_like(start)))[1]


def bisect(rising: Callable[[Array], Array], target: Array, low: Array, high: Array) -> Array:
    """The least point of [low, high], to rounding, at which `rising` reaches `target`."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        reached = rising(middle) >= target
        return jnp.where(reached, bracket[0], middle), jnp.where(reached, middle, bracket[1])

    _, low, high = jnp.broadcast_arrays(target, real(low), real(high))
    return lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 4, halve, (low, high))[1]

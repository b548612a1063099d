"""Special functions that `jax.scipy` lacks, cannot differentiate, or computes slowly on a CPU."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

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


def _betainc_by_fraction(a: Array, b: Array, x: Array) -> Array:
    """The incomplete beta function by its continued fraction, which forward mode can follow."""
    swap = x > (a + 1) / (a + b + 2)
    a, b, x = jnp.where(swap, b, a), jnp.where(swap, a, b), jnp.where(swap, 1 - x, x)
    depth = (25 + 2 * jnp.sqrt(jnp.nanmax(jnp.minimum(a + b, 1e8)))).astype(jnp.int32)

    def ascend(i: Array, tail: Array) -> Array:
        m = (depth - i).astype(x.dtype)
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1))
        return 1 + odd / (1 + even / tail)

    fraction = lax.fori_loop(0, depth, ascend, jnp.ones_like(x))
    log_beta = special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)
    part = jnp.exp(a * jnp.log(x) + b * jnp.log1p(-x) - log_beta) / (a * fraction)
    return jnp.where(swap, 1 - part, part)


def _shape_slope(a: Array, b: Array, x: Array, da: float, db: float) -> Array:
    inside = (x > 0) & (x < 1)
    a, b, x = jnp.broadcast_arrays(a, b, jnp.where(inside, x, 0.5))
    direction = jnp.full_like(a, da), jnp.full_like(b, db)
    slope = jax.jvp(lambda a, b: _betainc_by_fraction(a, b, x), (a, b), direction)[1]
    return jnp.where(inside, slope, 0)


def beta_log_density(a: Array, b: Array, x: Array) -> Array:
    return xlogy(a - 1, x) + xlogy(b - 1, 1 - x) - special.betaln(a, b)


@jax.custom_jvp
def betainc(a: Array, b: Array, x: Array) -> Array:
    """The regularised incomplete beta function, differentiable in all three arguments."""
    return special.betainc(a, b, x)


betainc.defjvps(
    lambda da, _, a, b, x: da * _shape_slope(a, b, x, 1, 0),
    lambda db, _, a, b, x: db * _shape_slope(a, b, x, 0, 1),
    lambda dx, _, a, b, x: dx * jnp.exp(beta_log_density(a, b, x)),
)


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

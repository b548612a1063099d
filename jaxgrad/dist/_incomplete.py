"""The incomplete beta and gamma functions, differentiable in every argument.

`jax.scipy` has no derivative in a beta's shapes, and tests each term for convergence, which makes
it several times slower. Here a small shape takes an expansion, summed from a depth that is set
beforehand, and a large one a Gaussian quadrature of the tail. So no loop is longer than about 100
rounds. Forward mode through the same loops gives the derivatives in the shapes.

`side` is 1 for the lower tail, and -1 for the upper.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, OwnTree, select
from jaxgrad.dist._saddle import Point, log_beta_kernel, log_gamma_kernel
from jaxgrad.dist._special import polynomial

_LARGE = 50.0  # a shape
_FALL = 36.0  # of the log of the density, over the range of a quadrature
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _from_the_bottom(level: Callable[..., OwnTree], bottom: OwnTree, depth: Array) -> OwnTree:
    """Apply `level(m, below)` for m from `depth` down to 1."""
    top = jnp.ceil(jnp.nan_to_num(lax.stop_gradient(depth), nan=0, posinf=0).max())
    return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, level(*c)), (top, bottom))[1]


def _slope(function: Callable[[Array], Array], at: Array) -> Array:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def _beyond_linear(s: Array) -> Array:
    """`exp(s) - 1 - s`."""
    terms = 1 / np.cumprod(np.arange(1.0, 13))[1:]
    return jnp.where(jnp.abs(s) < 0.25, s**2 * polynomial(terms.tolist(), s), jnp.expm1(s) - s)


def _outwards(bend: Callable[[Array], Array], rate: Array, curvature: Array, large: Array) -> Array:
    """The integral of `exp(-rate * s - bend(s))` from 0 up, where `bend` is about a parabola."""
    reach = lax.stop_gradient(2 * _FALL / (rate + jnp.sqrt(rate**2 + 2 * _FALL * curvature)))
    nodes, weights = (jnp.asarray(a, reach.dtype) / 2 for a in (_NODES + 1, _WEIGHTS))

    def add(m: Array, total: Array) -> Array:
        s = reach * nodes[m.astype(int) - 1]
        return total + weights[m.astype(int) - 1] * jnp.exp(-rate * s - bend(s))

    return reach * _from_the_bottom(add, jnp.zeros_like(reach), large * float(len(nodes)))


def _overlap(x: Array) -> float:
    """How far beyond the mean a series is used: a fraction is slow there, and 1 less it cancels."""
    return 1.0 if x.dtype == jnp.float32 else 2.5


def _tail(side: ArrayLike, is_lower: ArrayLike, part: Array) -> Array:
    return jnp.where(is_lower == (side > 0), part, 1 - part)


@jax.jit
def _gamma_tail(side: Array, a: Array, x: Array) -> Array:
    """By the lower tail's series near the origin, and by the upper tail's fraction beyond."""
    inside, large = (x > 0) & (x < jnp.inf), a > _LARGE
    lower = x < jnp.where(large, a, a + _overlap(x))
    x, small = jnp.where(inside, x, 1), jnp.where(large, 1, a)
    # An unused expansion gets a harmless point, but not by `minimum`, which splits a tie's slope.
    low, high = jnp.where(lower & ~large, x, 0), jnp.where(lower | large, small + _overlap(x), x)

    def level(m: Array, below: tuple[Array, Array]) -> tuple[Array, Array]:
        return 1 + low * below[0] / (small + m), high + 2 * m - 1 - small - m * (m - small) / below[
            1
        ]

    depth = ~large * (32 + 9 * jnp.sqrt(small))
    series, fraction = _from_the_bottom(level, (jnp.ones_like(low), high + 2 * depth), depth)
    way = jnp.where(lower, -1, 1)
    rate = jnp.where(large, way * (x - a), 1)
    integral = _outwards(lambda s: x * _beyond_linear(way * s), rate, 0.7 * x, large)
    ratio = jnp.where(large, integral, jnp.where(lower, series / small, 1 / fraction))
    return _tail(
        side, lower, jnp.where(inside, jnp.exp(log_gamma_kernel(a, Point.at(x))), 0) * ratio
    )


gamma_tail = jax.custom_jvp(_gamma_tail)
"""`gamma_tail(side, a, x)`."""
gamma_tail.defjvps(
    None,
    lambda da, _, side, a, x: da * _slope(lambda a: _gamma_tail(side, a, x), a),
    lambda dx, _, side, a, x: dx * side * jnp.exp(log_gamma_kernel(a, Point.at(x)) - jnp.log(x)),
)


def _both(x: Array, y: Array) -> tuple[Point, Point]:
    """Of two numbers that add up to 1, the smaller is the more exact."""
    least = jnp.where(x < y, x, y)
    small, big = jnp.log(least), jnp.log1p(-least)
    return Point(x, jnp.where(x < y, small, big)), Point(y, jnp.where(x < y, big, small))


@jax.jit
def _beta_tail(side: Array, a: Array, b: Array, x: Array, y: Array) -> Array:
    """By a series from the end of a much smaller shape, else DiDonato and Morris's fraction."""
    inside, large = (x > 0) & (y > 0), jnp.minimum(a, b) > _LARGE
    excess = b * x - a * y
    from_low, from_high = (
        ~large & (x < 0.5) & (excess < _overlap(x)),
        ~large & (y <= 0.5) & (excess > -_overlap(x)),
    )
    lower = from_low | (~from_high & (excess < 0))
    x, y = jnp.where(inside, x, 0.5), jnp.where(inside, y, 0.5)
    kernel = jnp.where(inside, jnp.exp(log_beta_kernel(a, b, *_both(x, y))), 0)
    a, b, x, y = select(lower, (a, b, x, y), (b, a, y, x))
    by_series, rate, n = from_low | from_high, a * y - b * x, a + b
    low = jnp.where(by_series, x, 0)

    def denominator(m: Array) -> Array:
        first = m * (b - m) * x / jnp.where(m > 0, a + 2 * m - 1, 1)
        return m + first + (a + m) * (jnp.maximum(rate, 0) + 1 + m * (1 + y)) / (a + 2 * m + 1)

    def level(m: Array, below: tuple[Array, Array]) -> tuple[Array, Array]:
        top = (
            (a + m - 1) / (a + 2 * m - 1) * ((n + m - 1) * x / (a + 2 * m - 1)) * (m * (b - m) * x)
        )
        return 1 + (n + m - 1) * low * below[0] / (a + m), denominator(m - 1) + top / below[1]

    least, most = (20, 7) if x.dtype == jnp.float32 else (48, 9)
    depth = ~large * (least + most * jnp.sqrt(jnp.minimum(a, b)))
    series, fraction = _from_the_bottom(level, (jnp.ones_like(rate), denominator(depth + 1)), depth)

    def bend(s: Array) -> Array:
        return n * jnp.log1p(x * _beyond_linear(-y * s) + y * _beyond_linear(x * s))

    integral = _outwards(bend, jnp.where(large, rate, 1), 0.7 * n * x * y, large)
    ratio = jnp.where(large, integral, jnp.where(by_series, series / a, 1 / fraction))
    return _tail(side, lower, kernel * ratio)


def _beta_density(a: Array, b: Array, x: Array, y: Array) -> Array:
    inside = (x > 0) & (y > 0)
    low, high = _both(jnp.where(inside, x, 0.5), jnp.where(inside, y, 0.5))
    at_an_end = jnp.where(x > 0, (b == 1) * a, (a == 1) * b)
    return jnp.where(
        inside, jnp.exp(log_beta_kernel(a, b, low, high) - low.log - high.log), at_an_end
    )


beta_tail = jax.custom_jvp(_beta_tail)
"""`beta_tail(side, a, b, x, y)`, where `y` is `1 - x`. The derivative in both is through `x`."""
beta_tail.defjvps(
    None,
    lambda da, _, side, a, b, x, y: da * _slope(lambda a: _beta_tail(side, a, b, x, y), a),
    lambda db, _, side, a, b, x, y: db * _slope(lambda b: _beta_tail(side, a, b, x, y), b),
    lambda dx, _, side, *rest: dx * side * _beta_density(*rest),
    None,
)

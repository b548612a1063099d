"""The incomplete beta and gamma functions, differentiable in every argument.

`jax.scipy` has no derivative in a beta's shapes, and tests each term for convergence, which makes
it several times slower. Here a small shape takes an expansion, summed from a depth that is set
beforehand, and a large one a Gaussian quadrature of the tail. So no loop is longer than about 100
rounds. Forward mode through the same loops gives the derivatives in the shapes.

`side` is 1 for the lower tail, and -1 for the upper.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxgrad._common.polynomials import polynomial
from jaxgrad._common.trees import Array, ArrayLike, Packed, select, sum_of, with_leaves
from jaxgrad.dist._saddle import Point, log_beta_kernel, log_gamma_kernel
from jaxgrad.dist._special import slopes_of

_LARGE = 50.0  # A shape above this counts as large.
_FALL = 36.0  # The log of the density falls by so much over the range of a quadrature.
_STRIDE = 4  # XLA makes one loop of so many levels, unless they are differentiated.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _from_the_bottom(
    level: Callable[[Array, Array], Array], bottom: Array, depth: Array, stride: int
) -> Array:
    """Apply `level(m, below)` for m from `depth` down to 1, `stride` of them in each round."""

    def round_(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        m, below = carry
        for step in range(stride):
            below = level(m - step, below)
        return m - stride, below

    start: tuple[Array, Array] = depth.max(), bottom
    return lax.while_loop(lambda carry: carry[0] > 0, round_, start)[1]


def _in_strides(depth: Array) -> Array:
    depth = jnp.nan_to_num(lax.stop_gradient(depth), nan=0, posinf=0)
    return _STRIDE * jnp.ceil(depth / _STRIDE)


def _with_slopes(function: Callable[..., Array], primals: Packed, tangents: Packed) -> Packed:
    """Compute a value, and a term of its derivative for each nonzero tangent, in one pass."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*moved: Array) -> Array:
        return function(*with_leaves(primals, dict(zip(moving, moved, strict=True))))

    value, slopes = slopes_of(of_moving, *(primals[i] for i in moving))
    return value, [tangents[i] * slope for i, slope in zip(moving, slopes, strict=True)]


def _beyond_linear(s: Array) -> Array:
    """Compute `exp(s) - 1 - s`."""
    terms = 1 / np.cumprod(np.arange(1.0, 13))[1:]
    return jnp.where(jnp.abs(s) < 0.25, s**2 * polynomial(terms.tolist(), s), jnp.expm1(s) - s)


def _outwards(bend: Callable[[Array], Array], rate: Array, curvature: Array, large: Array) -> Array:
    """Integrate `exp(-rate * s - bend(s))` from 0 up, where `bend` is about a parabola."""
    reach = lax.stop_gradient(2 * _FALL / (rate + jnp.sqrt(rate**2 + 2 * _FALL * curvature)))
    nodes, weights = (jnp.asarray(a, reach.dtype) / 2 for a in (_NODES + 1, _WEIGHTS))

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        m, total = carry[0] - 1, carry[1]
        s = reach * nodes[m]
        return m, total + weights[m] * jnp.exp(-rate * s - bend(s))

    start: tuple[Array, Array] = jnp.where(large.any(), len(nodes), 0), jnp.zeros_like(reach)
    return reach * lax.while_loop(lambda carry: carry[0] > 0, add, start)[1]


def _overlap(x: Array) -> float:
    """Say how far beyond the mean a series is used, where a continued fraction would be slow."""
    return 1.0 if x.dtype == jnp.float32 else 2.5


def _tail(side: ArrayLike, is_lower: ArrayLike, part: Array) -> Array:
    return jnp.where(is_lower == (side > 0), part, 1 - part)


@functools.partial(jax.jit, static_argnames="stride")
def _gamma_tail(side: Array, a: Array, x: Array, *, stride: int) -> Array:
    """Compute a gamma tail by a series near the origin, and by a continued fraction beyond."""
    inside, large = (x > 0) & (x < jnp.inf), a > _LARGE
    lower = x < jnp.where(large, a, a + _overlap(x))
    x, small = jnp.where(inside, x, 1), jnp.where(large, 1, a)
    # An unused expansion gets a harmless point, but not by `minimum`, which splits a tie's slope.
    low, high = jnp.where(lower & ~large, x, 0), jnp.where(lower | large, small + _overlap(x), x)
    least, most = (18, 4.5) if x.dtype == jnp.float32 else (32, 9)
    depth = _in_strides(~large * (least + most * jnp.sqrt(small)))
    series = _from_the_bottom(
        lambda m, s: 1 + s * (low / (small + m)), jnp.ones_like(low), depth, stride
    )
    fraction = _from_the_bottom(
        lambda m, f: high + 2 * m - 1 - small + m * (small - m) / f, high + 2 * depth, depth, stride
    )
    way = jnp.where(lower, -1, 1)
    rate = jnp.where(large, way * (x - a), 1)
    integral = _outwards(lambda s: x * _beyond_linear(way * s), rate, 0.7 * x, large)
    ratio = jnp.where(large, integral, jnp.where(lower, series / small, 1 / fraction))
    return _tail(
        side, lower, jnp.where(inside, jnp.exp(log_gamma_kernel(a, Point.at(x))), 0) * ratio
    )


@jax.custom_jvp
def gamma_tail(side: ArrayLike, a: Array, x: Array) -> Array:
    """Compute one tail of the gamma law with shape `a` at `x`, with derivatives in both."""
    return _gamma_tail(side, a, x, stride=_STRIDE)


@functools.partial(gamma_tail.defjvp, symbolic_zeros=True)
def _gamma_tail_jvp(primals: Packed, tangents: Packed) -> tuple[Array, Array]:
    side, a, x = primals
    tail, terms = _with_slopes(lambda a: _gamma_tail(side, a, x, stride=1), (a,), tangents[1:2])
    if not isinstance(tangents[2], SymbolicZero):
        terms.append(tangents[2] * side * jnp.exp(log_gamma_kernel(a, Point.at(x)) - jnp.log(x)))
    return tail, sum_of(terms) if terms else jnp.zeros_like(tail)


def _both(x: Array, y: Array) -> tuple[Point, Point]:
    """Give two numbers that add up to 1, of which the smaller is the more exact."""
    least = jnp.where(x < y, x, y)
    small, big = jnp.log(least), jnp.log1p(-least)
    return Point(x, jnp.where(x < y, small, big)), Point(y, jnp.where(x < y, big, small))


def log_beta_density(a: Array, b: Array, x: Array, y: Array) -> Array:
    """Compute the log density of `logit x`, for a beta variable x."""
    return log_beta_kernel(a, b, *_both(x, y))


@functools.partial(jax.jit, static_argnames="stride")
def _beta_tail(side: Array, a: Array, b: Array, x: Array, y: Array, *, stride: int) -> Array:
    """Compute a beta tail by a series if one shape is much smaller, else by DiDonato and Morris."""
    inside, large = (x > 0) & (y > 0), jnp.minimum(a, b) > _LARGE
    excess = b * x - a * y
    from_low = ~large & (x < 0.5) & (excess < _overlap(x))
    from_high = ~large & (y <= 0.5) & (excess > -_overlap(x))
    lower = from_low | (~from_high & (excess < 0))
    x, y = jnp.where(inside, x, 0.5), jnp.where(inside, y, 0.5)
    kernel = jnp.where(inside, jnp.exp(log_beta_density(a, b, x, y)), 0)
    a, b, x, y = select(lower, (a, b, x, y), (b, a, y, x))
    by_series, rate, n = from_low | from_high, a * y - b * x, a + b

    low, scale = jnp.where(by_series, x, 0), 1 / jnp.maximum(a, 1)

    def level(m: Array, below: ArrayLike) -> Array:
        """Put a level of the fraction over one denominator, scaled so that it cannot overflow."""
        odd, last_odd = (a + 2 * m - 1) * scale, jnp.where(m > 1, a + 2 * m - 3, 1) * scale
        own, earlier = (a + m - 1) * scale, (m - 1) * (b - m + 1) * x * scale
        rest = own * (jnp.maximum(rate, 0) + 1 + (m - 1) * (1 + y))
        top = own * ((n + m - 1) * x * scale) * (m * (b - m) * x)
        whole = (earlier * odd + rest * last_odd) * odd + top * last_odd / below
        return m - 1 + whole / (odd * odd * last_odd)

    least, most = (20, 7) if x.dtype == jnp.float32 else (48, 9)
    depth = _in_strides(~large * (least + most * jnp.sqrt(jnp.minimum(a, b))))
    series = _from_the_bottom(
        lambda m, s: 1 + s * ((n + m - 1) * low / (a + m)), jnp.ones_like(rate), depth, stride
    )
    fraction = _from_the_bottom(level, level(depth + 2, jnp.inf), depth, stride)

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


@jax.custom_jvp
def beta_tail(side: ArrayLike, a: Array, b: Array, x: Array, y: Array) -> Array:
    """Compute a tail of the beta law. `y` is `1 - x`, and the derivative in both is through `x`."""
    return _beta_tail(side, a, b, x, y, stride=_STRIDE)


@functools.partial(beta_tail.defjvp, symbolic_zeros=True)
def _beta_tail_jvp(primals: Packed, tangents: Packed) -> tuple[Array, Array]:
    side, a, b, x, y = primals
    tail, terms = _with_slopes(
        lambda a, b: _beta_tail(side, a, b, x, y, stride=1), (a, b), tangents[1:3]
    )
    if not isinstance(tangents[3], SymbolicZero):
        terms.append(tangents[3] * side * _beta_density(a, b, x, y))
    return tail, sum_of(terms) if terms else jnp.zeros_like(tail)

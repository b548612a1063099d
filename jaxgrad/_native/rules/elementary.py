"""The elementary functions, as branch-free formulas that vectorise.

Each reduces its argument to a short interval, where a polynomial is good to rounding. See Muller
(2016), "Elementary functions: algorithms and implementation". As in XLA on a CPU, subnormal numbers
count as 0. The manual's page on the kernel states the error of each.
"""

import functools
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from jaxgrad._common.polynomials import fitted, polynomial
from jaxgrad._native.ir import Scalar, where
from jaxgrad._native.rules.arithmetic import (
    absolute,
    call,
    clamp,
    is_nan,
    signed,
    unsigned,
    with_sign_of,
)

_LOG_2 = Decimal("0.693147180559945309417232121458176568075500134360255")
_HALF_PI = Decimal("1.570796326794896619231321691639751442098584699687552910487")
_REDUCIBLE = 4096.0  # Angles up to this are reduced accurately here.


def unless(is_rare: Scalar, usual: Scalar, name: str, *args: Scalar) -> Scalar:
    """Give the usual value, except in the rare lanes that need a call."""
    return usual.block.builder.branch(is_rare, lambda: [call(name, *args)], lambda: [usual])[0]


def by_precision(x: Scalar, single: Any, double: Any) -> Any:
    """Choose between a constant for float32 and one for float64, by the type of `x`."""
    return single if x.dtype == np.float32 else double


def approximation(
    function: Callable[[np.ndarray], Any], low: float, high: float, degrees: tuple[int, int]
) -> Callable[[Scalar], Scalar]:
    """Fit a function on an interval, with a polynomial of a degree for each precision."""
    return lambda x: polynomial(
        fitted(function, low, high, by_precision(x, *degrees)), x - (low + high) / 2
    )


@functools.cache
def _pieces(number: Decimal, bits: int, count: int) -> list[float]:
    """Split a number into a sum, of which all terms but the last have few bits (Cody and Waite)."""
    if count == 1:
        return [float(number)]
    fraction, exponent = math.frexp(number)
    head = math.ldexp(round(fraction * 2**bits), exponent - bits)
    return [head, *_pieces(number - Decimal(head), bits, count - 1)]


def _nearest_whole(x: Scalar) -> tuple[Scalar, Scalar]:
    """Round to a float and to an integer, by adding so much that no fraction fits."""
    huge = x.dtype.type(1.5 * 2.0 ** np.finfo(x.dtype).nmant)
    shifted = x + huge
    return shifted - huge, shifted.view(signed(x.dtype)) - huge.view(signed(x.dtype))


def _power_of_two(n: Scalar, dtype: np.dtype) -> Scalar:
    info = np.finfo(dtype)
    return (n + (info.maxexp - 1) << info.nmant).view(dtype)


def _scaled(x: Scalar, n: Scalar) -> Scalar:
    """Multiply by 2 ** n in two steps, so that the product can overflow or underflow."""
    half = n >> 1
    return x * _power_of_two(half, x.dtype) * _power_of_two(n - half, x.dtype)


def _series(first: int, stride: int, sign: int) -> Callable[[np.ndarray], Any]:
    """Sum `(sign * x) ** k / (first + stride * k)!` over k."""
    return lambda x: sum(
        (sign * x) ** k / math.factorial(first + stride * k) for k in range(17)[::-1]
    )


_EXP_TAIL = approximation(_series(2, 1, 1), -0.35, 0.35, (4, 10))
_SINE_TAIL = approximation(_series(3, 2, -1), 0, 0.62, (2, 5))
_COSINE_TAIL = approximation(_series(4, 2, -1), 0, 0.62, (2, 5))
_LOG_TAIL = approximation(
    lambda z: sum(2 * z**k / (2 * k + 3) for k in range(14)[::-1]), 0, 0.0295, (2, 6)
)
_ARCTANGENT = approximation(lambda z: np.arctan(np.sqrt(z)) / np.sqrt(z), 0, 1, (9, 21))


def _small_expm1(r: Scalar) -> Scalar:
    return r * r * _EXP_TAIL(r) + r


def _exponent_range(x: Scalar) -> float:
    """Give a power of two that is well beyond overflow."""
    return 1.25 * np.finfo(x.dtype).maxexp


def _reduced(x: Scalar) -> tuple[Scalar, Scalar]:
    """Write x as `r + n log(2)`, with a whole n and a small r."""
    n, whole = _nearest_whole(x * (1 / math.log(2)))
    head, tail = _pieces(_LOG_2, by_precision(x, 14, 40), 2)
    return x - n * head - n * tail, whole


def exp(x: Scalar, tail: Any = 0) -> Scalar:
    """Compute `exp(x + tail)`, where `tail` is so small that adding it to x would lose it."""
    limit = _exponent_range(x) * math.log(2)
    r, n = _reduced(clamp(x, -limit, limit))
    return _scaled(_small_expm1(r + tail) + 1, n)


def exp2(x: Scalar, tail: Any = 0) -> Scalar:
    """Compute `2 ** (x + tail)`, with `tail` kept apart so that it is not rounded to x's scale."""
    limit = _exponent_range(x)
    total = x + tail
    n, whole = _nearest_whole(clamp(total, -limit, limit))
    r = where(absolute(total) > limit, 0, x - n + tail)
    return _scaled(_small_expm1(r * math.log(2)) + 1, whole)


def expm1(x: Scalar) -> Scalar:
    r, n = _reduced(clamp(x, -40, (np.finfo(x.dtype).maxexp + 0.4) * math.log(2)))
    half = _power_of_two(n - 1, x.dtype)
    return where(absolute(x) < 1e-20, x, (half * _small_expm1(r) + (half - 0.5)) * 2)


def logarithm_in_parts(x: Scalar) -> tuple[Scalar, Scalar]:
    """Write the logarithm of a positive, finite number as `n log(2) + r`, and give n and r."""
    dtype, integer, info = x.dtype, unsigned(x.dtype), np.finfo(x.dtype)
    one, root, huge = (dtype.type(c).view(integer) for c in (1, 0.5**0.5, 2.0**info.nmant))
    bits = x.view(integer) + (one - root)
    n = (bits >> info.nmant | huge).view(dtype) - (2.0**info.nmant + info.maxexp - 1)
    f = ((bits & 2**info.nmant - 1) + root).view(dtype) - 1
    s = f / (f + 2)
    return n, f - s * (f - s * s * _LOG_TAIL(s * s))


def _at_the_ends(x: Scalar, logarithm: Scalar) -> Scalar:
    """Correct a logarithm of x where x is not positive and finite."""
    undefined = where(x.equals(0), -np.inf, x.block.builder.constant(np.nan, x.dtype))
    return where(x > 0, where(x < np.inf, logarithm, x), undefined)


def log(x: Scalar) -> Scalar:
    n, r = logarithm_in_parts(x)
    return _at_the_ends(x, n * math.log(2) + r)


def log2(x: Scalar) -> Scalar:
    n, r = logarithm_in_parts(x)
    return _at_the_ends(x, r * (1 / math.log(2)) + n)


def log1p(x: Scalar) -> Scalar:
    u = x + 1
    n, r = logarithm_in_parts(u)
    lost = (x - (u - 1)) / u
    return where(u.equals(1), x, _at_the_ends(u, n * math.log(2) + (r + lost)))


def power(x: Scalar, y: Scalar) -> Scalar:
    if y.op == "constant" and y.detail in (1, 2):
        return x if y.detail == 1 else x * x
    if y.op == "constant" and abs(y.detail) == 0.5:
        root = where(x.equals(-np.inf), np.inf, absolute(x.apply("sqrt")))
        return root if y.detail > 0 else 1 / root
    size, integer = absolute(x), signed(x.dtype)
    n, r = logarithm_in_parts(size)
    tame = clamp(y, -1e30, 1e30)  # An infinite power then acts as a huge even one.
    head = (tame.view(integer) & -4096).view(x.dtype)  # The product of the head with n is exact.
    result = exp2(head * n, (tame - head) * n + tame * (r * (1 / math.log(2))))
    is_ordinary = (size > 0) & (size < np.inf)
    infinity = x.block.builder.constant(np.inf, x.dtype)
    result = where(is_ordinary, result, where((size > 1) ^ (y > 0), 0, infinity))
    is_whole = y.apply("floor").equals(y)
    is_odd = is_whole & (y * 0.5).apply("floor").differs(y * 0.5)
    is_undefined = is_nan(x) | is_nan(y) | ((x < 0) & is_ordinary & ~is_whole)
    result = where(is_undefined, np.nan, where(is_odd, with_sign_of(x, result), result))
    return where(y.equals(0) | x.equals(1), 1, result)


def logistic(x: Scalar) -> Scalar:
    return 1 / (exp(-x) + 1)


def tanh(x: Scalar) -> Scalar:
    e = expm1(clamp(absolute(x), -1, 20) * 2)
    return with_sign_of(x, e / (e + 2))


def cosh(x: Scalar) -> Scalar:
    half = exp(absolute(x) * 0.5)  # Its square may overflow where the result does not.
    return half * 0.5 * half + 0.5 / (half * half)


def sinh(x: Scalar) -> Scalar:
    e = expm1(size := absolute(x))
    return with_sign_of(x, where(size > 20, cosh(x), (e + e / (e + 1)) * 0.5))


def asinh(x: Scalar) -> Scalar:
    size = absolute(x)
    is_huge, near = size > 1e9, size + size * size / ((size * size + 1).apply("sqrt") + 1)
    logarithm = log1p(where(is_huge, size - 1, near))
    return with_sign_of(x, where(is_huge, logarithm + math.log(2), logarithm))


def acosh(x: Scalar) -> Scalar:
    is_huge, near = x > 1e9, x - 1 + ((x - 1) * (x + 1)).apply("sqrt")
    logarithm = log1p(where(is_huge, x - 1, near))
    return where(x < 1, np.nan, where(is_huge, logarithm + math.log(2), logarithm))


def atanh(x: Scalar) -> Scalar:
    size = absolute(x)
    return with_sign_of(x, log1p(size * 2 / (1 - size)) * 0.5)


def _circular(x: Scalar, quarter_turns: int) -> Scalar:
    """Compute the sine of an angle that is not huge, after some more quarter turns."""
    n, whole = _nearest_whole(x * (2 / math.pi))
    r = x
    for piece in _pieces(_HALF_PI, *by_precision(x, (12, 4), (40, 3))):
        r = r - n * piece
    z, quadrant = r * r, whole + quarter_turns
    sine, cosine = r - r * z * _SINE_TAIL(z), z * (z * _COSINE_TAIL(z) - 0.5) + 1
    size = where((quadrant & 1).equals(0), sine, cosine)
    return where((quadrant & 2).equals(0), size, -size)


def sin(x: Scalar) -> Scalar:
    return unless(absolute(x) > _REDUCIBLE, where(x.equals(0), x, _circular(x, 0)), "sin", x)


def cos(x: Scalar) -> Scalar:
    return unless(absolute(x) > _REDUCIBLE, _circular(x, 1), "cos", x)


def tan(x: Scalar) -> Scalar:
    return sin(x) / cos(x)


def atan(x: Scalar) -> Scalar:
    size = absolute(x)
    t = where(size > 1, 1 / size, size)
    angle = t * _ARCTANGENT(t * t)
    return with_sign_of(x, where(size > 1, math.pi / 2 - angle, angle))

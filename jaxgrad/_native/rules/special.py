"""The error function and the gamma function, with their relatives, as formulas that vectorise.

Their polynomials are fitted to SciPy's functions when they are first needed.
"""

import math

import numpy as np
from scipy import special

from jaxgrad._common.polynomials import polynomial
from jaxgrad._common.trees import ArrayLike
from jaxgrad._native.builder import Scalars
from jaxgrad._native.ir import Scalar, where
from jaxgrad._native.rules.arithmetic import absolute, call, clamp, signed, with_sign_of
from jaxgrad._native.rules.elementary import (
    approximation,
    by_precision,
    exp,
    log,
    logarithm_in_parts,
    unless,
)

_CENTRE = 6.25  # Up to this w, one polynomial gives all but one draw in a thousand.
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510  # B_2, B_4...


def _erf_ratio(z: np.ndarray) -> np.ndarray:
    """Compute erf(x) / x, as a function of the square of x."""
    return special.erf(np.sqrt(z)) / np.sqrt(z)


def _inverse_ratio(w: np.ndarray) -> np.ndarray:
    """Compute erfinv(x) / x, which is smooth in w = -log(1 - x ** 2) (Giles, 2010)."""
    x = np.sqrt(-np.expm1(-w))
    return np.where(w < 1, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x


def _log_gamma_ratio(t: np.ndarray) -> ArrayLike:
    """Compute lgamma(2 + t) / t, by its Taylor series."""
    terms = ((-1) ** k * special.zetac(k) / k * t ** (k - 1) for k in range(40, 1, -1))
    return sum(terms) + (1 - np.euler_gamma)


_ERF = approximation(_erf_ratio, 0, 1, (6, 12))
_ERFC = approximation(lambda t: special.erfcx(2 / t - 2) / t, 1 / 15, 1, (11, 26))
_INVERSE_CENTRE = approximation(_inverse_ratio, 0, _CENTRE, (10, 24))
_INVERSE_TAIL = approximation(lambda r: _inverse_ratio(r * r), 2.5, 4.01, (8, 20))
_INVERSE_FAR_TAIL = approximation(lambda r: _inverse_ratio(r * r), 4, 6.1, (1, 18))
_LOG_GAMMA = approximation(_log_gamma_ratio, -0.5, 0.5, (8, 18))


def erfc(x: Scalar) -> Scalar:
    size = clamp(absolute(x), -1, 28)
    low_bits = by_precision(x, 12, 27)
    # The square of the head is exact.
    head = (size.view(signed(x.dtype)) & -(2**low_bits)).view(x.dtype)
    t = 2 / (size + 2)
    tail = exp(-(head * head), (head - size) * (head + size)) * (t * _ERFC(t))
    return where(x < 0, 2 - tail, tail)


def erf(x: Scalar) -> Scalar:
    size = absolute(x)
    return with_sign_of(x, where(size < 1, size * _ERF(x * x), 1 - erfc(size)))


def erf_inv(x: Scalar) -> Scalar:
    w = -log((1 - x) * (1 + x))

    def in_the_tail() -> Scalars:
        r = w.apply("sqrt")
        ratio = _INVERSE_TAIL(r)
        if x.dtype == np.float64:
            ratio = where(r > 4, _INVERSE_FAR_TAIL(r), ratio)
        return [where(w.equals(np.inf), w, ratio)]

    central = _INVERSE_CENTRE(w)
    return x * x.block.builder.branch(w > _CENTRE, in_the_tail, lambda: [central])[0]


def central_normal_quantile(u: Scalar) -> Scalar:
    """Give the standard normal quantile, or NaN where u is in a tail or is no probability."""
    product = u * (1 - u) * 4
    n, r = logarithm_in_parts(product)
    ratio = _INVERSE_CENTRE(n * -math.log(2) - r)
    return where(product > math.exp(-_CENTRE), (u - 0.5) * 8**0.5 * ratio, np.nan)


def _asymptotic(x: Scalar) -> tuple[int, tuple[float, ...]]:
    """Give the least argument for Stirling's series, and the series' Bernoulli numbers."""
    return by_precision(x, (5, _BERNOULLI[:3]), (9, _BERNOULLI))


def lgamma(x: Scalar) -> Scalar:
    """Compute `lgamma` by recurrence to near 2 if x is small, and else by Stirling's series."""
    least, numbers = _asymptotic(x)
    whole = (x + 0.5).apply("floor")
    product = where(whole < 1, x * (x + 1), where(whole < 2, x, 1))
    for k in range(1, least - 1):
        product = where(whole > k + 1, product * (x - k), product)
    logarithm, t = log(where(x < least, product, x)), x - whole
    near = t * _LOG_GAMMA(t) + where(whole < 2, -logarithm, logarithm)
    inverse = 1 / x
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(numbers, 1)]
    series = inverse * polynomial(terms, inverse * inverse) + (math.log(2 * math.pi) - 1) / 2
    usual = where(x < least, near, (x - 0.5) * (logarithm - 1) + series)
    return where(x.equals(-np.inf), np.inf, unless(x < 0, usual, "gammaln", x))


def digamma(x: Scalar) -> Scalar:
    """Compute `digamma`. The recurrence moves a small argument up, with one shared division."""
    least, numbers = _asymptotic(x)
    top, bottom = x.block.builder.constant(1, x.dtype), x
    for k in range(1, least):
        top, bottom = top * (x + k) + bottom, bottom * (x + k)
    moved = where(x < least, x + least, x)
    inverse = 1 / moved
    terms = [b / (2 * k) for k, b in enumerate(numbers, 1)]
    series = inverse * (inverse * polynomial(terms, inverse * inverse) + 0.5)
    usual = log(moved) - series - where(x < least, top / bottom, 0)
    return where(x.equals(0), -1 / x, unless(x < 0, usual, "psi", x))


def igamma(shape: Scalar, x: Scalar) -> Scalar:
    return where(shape.equals(0) & (x < 1), np.nan, call("gammainc", shape, x))


def bessel_i1e(x: Scalar) -> Scalar:
    return where(x.equals(0), x, call("i1e", x))

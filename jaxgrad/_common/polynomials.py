"""Polynomials that stand in for smooth functions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

_LONGEST_CHAIN = 8  # Horner's rule takes up to so many coefficients in one chain.


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """Evaluate a polynomial, listed lowest power first, by Horner's rule.

    Each step of that waits for the one before. So the higher terms of a long polynomial are split
    into even and odd ones, which run side by side.
    """
    if len(coefficients) > _LONGEST_CHAIN:
        even, odd = (_horner(coefficients[first::2], x * x) for first in (1, 2))
        return (odd * x + even) * x + coefficients[0]
    return _horner(coefficients, x)


def _horner(coefficients: Sequence[Any], x: Any) -> Any:
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


@functools.cache
def fitted(
    function: Callable[[np.ndarray], Any], low: float, high: float, degree: int
) -> list[float]:
    """Fit a polynomial in the distance from an interval's centre, and list it lowest power first.

    A fit at many Chebyshev points averages out the rounding of the function's values.
    """
    centre, radius, nodes = (low + high) / 2, (high - low) / 2, chebyshev.chebpts1(16 * degree + 16)
    values, series = function(centre + radius * nodes), np.zeros(degree + 1)
    for _ in range(2):  # The second round fits what the first has lost to its own rounding.
        series += chebyshev.chebfit(nodes, values - chebyshev.chebval(nodes, series), degree)
    return (chebyshev.cheb2poly(series) / radius ** np.arange(degree + 1)).tolist()

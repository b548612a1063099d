"""Gamma and beta densities in Loader's (2000) saddle-point form, in which nothing large cancels.

Stirling's formula takes the bulk out of each log-gamma, and what is left is a deviance.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgrad._common.polynomials import polynomial
from jaxgrad._common.trees import Array

_LOG_TAU = math.log(2 * math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


class Point(NamedTuple):
    """A positive number with its logarithm, which outlasts it when it underflows."""

    x: Array
    log: Array

    @classmethod
    def at(cls, x: Array) -> "Point":
        return cls(x, jnp.log(x))


def complement(x: Array) -> Point:
    """Give `1 - x`, with a logarithm that keeps its digits where x is small."""
    return Point(1 - x, jnp.log1p(-x))


@jax.jit
def stirling_error(a: Array) -> Array:
    """Compute `log gamma(a)`, less Stirling's formula for it.

    The series needs a large argument, so a small one is raised by `gamma(a + 1) = a gamma(a)`.
    """
    steps = 3 if a.dtype == jnp.float32 else 10
    small, large = jnp.where(a < steps, a, 1), jnp.where(a < steps, a + steps, a)
    top = small + steps
    factors = top ** (steps - 1) / math.prod(small + step for step in range(1, steps))
    raised = (small + 0.5) * (jnp.log(top) - jnp.log(small)) + jnp.log(factors) - steps
    return polynomial(_STIRLING, large**-2) / large + jnp.where(a < steps, raised, 0)


@jax.jit
def deviance(k: Array, excess: Array, log_ratio: Array) -> Array:
    """Compute `m - k - k log(m / k)`, from `excess = m - k` and that logarithm."""
    near = jnp.abs(excess) < 0.25 * k
    v = jnp.where(near, excess, 0) / (2 * k + jnp.where(near, excess, 0))
    odd = polynomial([1 / n for n in range(3, 9 if v.dtype == jnp.float32 else 19, 2)], v**2)
    return jnp.where(near, v * excess - 2 * k * v**3 * odd, excess - k * log_ratio)


def _log_quotient(top: Point, bottom: Array) -> Array:
    ratio = top.x / bottom
    plain = (ratio > 1e-3) & (ratio < 1e3)
    return jnp.where(plain, jnp.log(jnp.where(plain, ratio, 1)), top.log - jnp.log(bottom))


@jax.jit
def log_gamma_kernel(a: Array, x: Point) -> Array:
    """Compute the log of `x ** a * exp(-x) / gamma(a)`, which is the density of `log x`."""
    bulk = deviance(a, x.x - a, _log_quotient(x, a))
    return (jnp.log(a) - _LOG_TAU) / 2 - stirling_error(a) - bulk


@jax.jit
def log_beta_kernel(a: Array, b: Array, x: Point, y: Point) -> Array:
    """Compute the log of `x ** a * y ** b / beta(a, b)`, where `y` is `1 - x`."""
    n, excess = a + b, b * x.x - a * y.x
    bulk = deviance(a, excess, _log_quotient(x, a / n))
    bulk += deviance(b, -excess, _log_quotient(y, b / n))
    # Stacked, the three are compiled once.
    of_n, of_a, of_b = stirling_error(jnp.stack(jnp.broadcast_arrays(n, a, b)))
    return (-jnp.log(1 / a + 1 / b) - _LOG_TAU) / 2 + (of_n - of_a - of_b) - bulk

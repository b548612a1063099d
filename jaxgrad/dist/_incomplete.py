"""The incomplete beta and gamma functions, differentiable in every argument.

`jax.scipy` has no derivative in a beta's shapes, and tests each term for convergence, which makes
it several times slower. Here the depth is set beforehand from the shapes, and the expansion is
summed from the bottom. Forward mode through the same loop gives the derivatives in the shapes.
In float64 the relative error is below 1e-8 for shapes up to 1e4. Beyond, log-gammas cancel.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from jaxgrad._common.trees import Array, PyTree
from jaxgrad.dist._special import xlogy


def log_beta(a: Array, b: Array) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def beta_log_density(a: Array, b: Array, x: Array) -> Array:
    return xlogy(a - 1, x) + xlogy(b - 1, 1 - x) - log_beta(a, b)


def gamma_log_density(a: Array, x: Array) -> Array:
    return xlogy(a - 1, x) - x - gammaln(a)


def _from_the_bottom(
    level: Callable[[Array, PyTree], PyTree], bottom: PyTree, depth: Array
) -> PyTree:
    """Apply `level(m, below)` for m from `depth` down to 1."""
    top = jnp.ceil(jnp.nan_to_num(lax.stop_gradient(depth), nan=0, posinf=0).max())
    return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, level(*c)), (top, bottom))[1]


def _slope(function: Callable[[Array], Array], at: Array) -> Array:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


@jax.jit
def _betainc(a: Array, b: Array, x: Array) -> Array:
    depth, normaliser = 16 + 2 * jnp.sqrt(a + b), log_beta(a, b)
    inside, swap = (x > 0) & (x < 1), x > (a + 1) / (a + b + 2)
    x = jnp.where(inside, x, 0.5)
    power = jnp.where(inside, jnp.exp(a * jnp.log(x) + b * jnp.log1p(-x) - normaliser), 0)
    a, b, x = jnp.where(swap, b, a), jnp.where(swap, a, b), jnp.where(swap, 1 - x, x) * inside

    def level(m: Array, below: Array) -> Array:
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1))
        return 1 + odd * below / (below + even)

    part = power / (a * _from_the_bottom(level, jnp.ones_like(x), depth))
    return jnp.where(swap, 1 - part, part)


betainc = jax.custom_jvp(_betainc)
betainc.defjvps(
    lambda da, _, a, b, x: da * _slope(lambda a: _betainc(a, b, x), a),
    lambda db, _, a, b, x: db * _slope(lambda b: _betainc(a, b, x), b),
    lambda dx, _, a, b, x: dx * jnp.exp(beta_log_density(a, b, x)),
)


@jax.jit
def _gamma_tail(side: Array, a: Array, x: Array) -> Array:
    """By the lower tail's series near the origin, and by the upper tail's fraction beyond."""
    inside, near = (x > 0) & (x < jnp.inf), x < a + 4
    x = jnp.where(inside, x, 1)
    low, high = jnp.minimum(x, a + 4), jnp.maximum(x, a + 4)

    def level(m: Array, below: tuple[Array, Array]) -> tuple[Array, Array]:
        return 1 + low * below[0] / (a + m), high + 2 * m - 1 - a - m * (m - a) / below[1]

    depth = 32 + 9 * jnp.sqrt(a)
    series, fraction = _from_the_bottom(level, (jnp.ones_like(low), high + 2 * depth), depth)
    power = jnp.where(inside, jnp.exp(a * jnp.log(x) - x - gammaln(a)), 0)
    part = power * jnp.where(near, series / a, 1 / fraction)
    return jnp.where(near == (side > 0), part, 1 - part)


gamma_tail = jax.custom_jvp(_gamma_tail)
"""`gamma_tail(side, a, x)` is P(X <= x) where `side` is 1, and P(X > x) where it is -1."""
gamma_tail.defjvps(
    None,
    lambda da, _, side, a, x: da * _slope(lambda a: _gamma_tail(side, a, x), a),
    lambda dx, _, side, a, x: dx * side * jnp.exp(gamma_log_density(a, x)),
)

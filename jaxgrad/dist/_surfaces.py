"""Gamma and beta quantiles in float32, as Chebyshev series in the draw and the shapes together.

The log of a gamma draw, and the logit of a beta draw, tend to a normal variable as the shapes grow.
Once standardised, each is a smooth function of that variable and of its own spread, and for a beta
of the shapes' balance. So are its slopes in the logs of the shapes. The series are fitted to SciPy,
and err by 4e-5 of the spread at the very most, which is far out in the tails.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from jaxgrad._common.trees import Array, sum_of
from jaxgrad._ir.fusion import computed_once
from jaxgrad.dist._normal_quantile import normal_quantile

_REACH = 5.4  # No uniform in float32 takes the normal variable beyond this.
_WIDEST = 1.5  # A surface holds up to this spread, the root of the sum of the shapes' inverses.
_NEGLIGIBLE = 4e-6  # A smaller singular value of the table of coefficients is dropped.
_TERMS = {1: (32, 16), 2: (32, 14, 20)}  # The terms of the series go by the number of shapes.


def covers(shapes: Sequence[Array], u: Array) -> Array:
    """Tell where the series hold: for a gamma's shape from 0.45, or a beta's two from 0.89."""
    is_inside = jnp.minimum(u, 1 - u) >= special.ndtr(-_REACH)
    return is_inside & (sum_of(1 / shape for shape in shapes) <= _WIDEST**2)


def on_surface(shapes: Sequence[Array], u: Array, moving: Sequence[int]) -> list[Array]:
    """Give the log of the quantile over `a`, or of its odds over `a / b`, and some slopes."""
    u, *shapes = jnp.broadcast_arrays(u, *shapes)
    spread = jnp.sqrt(sum_of(1 / shape for shape in shapes))
    shares = [spread / _WIDEST, *(b / (shapes[0] + b) for b in shapes[1:])]
    terms, *others = _TERMS[len(shapes)]
    bases = map(_basis, shares, others)
    in_z = functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, *u.shape), bases)
    for factor in _factors(len(shapes), tuple(moving)):
        in_z = jnp.tensordot(factor, in_z, 1, precision="highest")
    in_z = in_z.reshape(-1, terms, *u.shape)
    value, *slopes = (clenshaw(series, normal_quantile(u) / _REACH) for series in in_z)
    return [spread * value, *(s / shapes[place] for s, place in zip(slopes, moving, strict=True))]


def clenshaw(terms: Array, x: Array) -> Array:
    """Give the Chebyshev series whose coefficients lie along the first axis."""
    near, far = terms[-1], jnp.zeros(())
    for term in terms[-2:0:-1]:
        near, far = term + 2 * x * near - far, near
    return computed_once(terms[0] + x * near - far)


def _basis(share: Array, count: int) -> Array:
    rows = [jnp.ones_like(share), x := computed_once(2 * share - 1)]
    while len(rows) < count:
        rows.append(2 * x * rows[-1] - rows[-2])
    return computed_once(jnp.stack(rows))


@functools.cache
def _factors(count: int, moving: tuple[int, ...]) -> list[np.ndarray]:
    """List the matrices that in turn take the basis in the shapes to the series in the draw.

    Their product has a low rank, so two thin factors may take far less work than it would.
    """
    table = _fitted(count)[[0, *(1 + place for place in moving)]]
    table = table.reshape(len(table) * _TERMS[count][0], -1)
    left, sizes, right = np.linalg.svd(table, full_matrices=False)
    rank = min(8 * math.ceil(np.sum(sizes > _NEGLIGIBLE) / 8), len(sizes))
    factors = [right[:rank], left[:, :rank] * sizes[:rank]]
    is_less = rank * sum(table.shape) < table.size
    return [x.astype(np.float32) for x in (factors if is_less else [table])]


@functools.cache
def _fitted(count: int) -> np.ndarray:
    """Give the coefficients that interpolate the value and each slope at Chebyshev's points."""
    nodes = list(map(chebyshev.chebpts1, _TERMS[count]))
    z, spread, *balance = np.meshgrid(*nodes, indexing="ij")
    z, spread = _REACH * z, _WIDEST * (spread + 1) / 2
    shares = np.array([(1 + balance[0]) / 2, (1 - balance[0]) / 2] if balance else [z * 0 + 1])
    shapes, step = spread**-2 / shares, 1e-4
    centred = _exact(z, *shapes) - np.log(shapes[0] / shapes[1:].prod(0))
    factors = np.exp(step * np.eye(count)).reshape(count, count, *(1,) * z.ndim)
    slopes = [(_exact(z, *shapes * f) - _exact(z, *shapes / f)) / (2 * step) for f in factors]
    tables = np.array([centred / spread, *slopes])
    for x in nodes:
        tables = np.tensordot(tables, np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)), (1, 1))
    return tables


def _exact(z: np.ndarray, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
    """Give the log of a gamma's quantile, or the logit of a beta's."""
    below, above = special.ndtr(z), special.ndtr(-z)
    if b is None:
        return np.log(special.gammaincinv(a, below))
    return np.log(special.betaincinv(a, b, below) / special.betaincinv(b, a, above))

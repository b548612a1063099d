"""Spares a gamma or a beta law from solving for every draw."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxgrad._common.trees import Array, Packed, select
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._surfaces import clenshaw, covers, on_surface
from jaxgrad.engine.lanes import always_ending
from jaxgrad.engine.lockstep import most_of_any_lane

Shapes = tuple[Array, ...]
Solve = Callable[[Shapes, Array, tuple[int, ...]], list[Array]]

_FEWEST_LANES = 1024  # From so many lanes, it pays to solve at the nodes first.
# For each precision, a series has this reach in normal scores, so many terms, and this tolerance.
_SERIES = {32: (5.0, 20, 2e-5), 64: (6.0, 44, 1e-9)}


def interpolated(
    solve: Solve, shapes: Shapes, u: Array, moving: tuple[int, ...] = ()
) -> list[Array]:
    """Interpolate `solve(shapes, u, moving)`: a stretched quantile, and its slopes in some shapes.

    It sums a series wherever one is good enough, and has no derivative.
    """
    general = functools.partial(_by_own_shapes, solve, moving)
    if any(map(jnp.ndim, shapes)):
        return general(shapes, u)
    function = jax.custom_batching.custom_vmap(lambda shapes, u: solve(shapes, u, moving))

    @function.def_vmap
    def rule(size: int, are_mapped: Packed, shapes: Shapes, u: Array) -> Packed:
        if any(are_mapped[0]):
            u = u if are_mapped[1] else jnp.broadcast_to(u, (size, *u.shape))
            columns = tuple(jnp.reshape(x, (-1,) + (1,) * (u.ndim - 1)) for x in shapes)
            result = general(columns, u)
        elif size > 1 and u.size < _FEWEST_LANES:  # One lane stands for all of a kernel's.
            result = solve(shapes, u, moving)
        else:
            result = _by_shared_shapes(solve, moving, shapes, u)
        return result, [True] * len(result)

    return function(shapes, u)


def _by_own_shapes(solve: Solve, moving: tuple[int, ...], shapes: Shapes, u: Array) -> list[Array]:
    if u.dtype != np.float32:
        return solve(shapes, u, moving)
    summed, is_covered = on_surface(shapes, u, moving), covers(shapes, u)
    return lax.cond(
        most_of_any_lane(~is_covered),
        lambda: select(is_covered, summed, solve(shapes, u, moving)),
        lambda: summed,
    )


def _by_shared_shapes(
    solve: Solve, moving: tuple[int, ...], shapes: Shapes, u: Array
) -> list[Array]:
    """Solve at a few nodes, and sum their series if its last terms are negligible."""
    (reach, _, tolerance), (nodes, matrix) = _SERIES[8 * u.dtype.itemsize], _nodes(u.dtype)
    at_nodes = always_ending(lambda: jnp.stack(solve(shapes, jnp.asarray(nodes), moving)))
    series, z = jnp.matmul(at_nodes, matrix.T, precision="highest"), normal_quantile(u) / reach
    converges = jnp.abs(series[:, -4:]).max(1) <= tolerance * jnp.abs(series[:, 1:4]).max(1)
    return lax.cond(
        converges.all() & (jnp.abs(z) <= 1).all(),
        lambda: [clenshaw(terms, z) for terms in series],
        lambda: solve(shapes, u, moving),
    )


@functools.cache
def _nodes(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Give probabilities, and the matrix that turns values there into a Chebyshev series."""
    reach, terms, _ = _SERIES[8 * dtype.itemsize]
    u = special.ndtr(reach * np.polynomial.chebyshev.chebpts1(terms + 12)).astype(dtype)
    places = special.ndtri(u.astype(float)) / reach  # Rounding has put the nodes at these places.
    return u, np.linalg.pinv(np.polynomial.chebyshev.chebvander(places, terms - 1)).astype(dtype)

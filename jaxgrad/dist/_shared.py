"""Lets a law take a quicker way where all the lanes share its parameters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxgrad._common.trees import Array, OwnTree, Packed
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.engine.fusion import computed_once

Way = Callable[[OwnTree, OwnTree], OwnTree]

_FEWEST_LANES = 1024  # for which it pays to solve at the nodes first
_SERIES = {32: (5.0, 20, 2e-5), 64: (6.0, 44, 1e-9)}  # by precision: reach, terms and tolerance


def if_shared(tabulated: Way, general: Way, law: OwnTree, x: OwnTree) -> OwnTree:
    """`general(law, x)`, or `tabulated(law, x)` on every lane's `x`. It has no derivative."""
    if any(map(jnp.ndim, jax.tree.leaves(law))):
        return general(law, x)
    function = jax.custom_batching.custom_vmap(lambda law, x: general(law, x))

    @function.def_vmap
    def rule(size: int, are_mapped: Packed, law: OwnTree, x: OwnTree) -> Packed:
        if any(jax.tree.leaves(are_mapped[0])):
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, are_mapped)
            result = jax.vmap(general, tuple(axes))(law, x)
        else:
            result = tabulated(law, x)
        return result, jax.tree.map(lambda _: True, result)

    return function(law, x)


@functools.cache
def _nodes(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities, and the matrix that turns values there into a Chebyshev series."""
    reach, terms, _ = _SERIES[8 * dtype.itemsize]
    u = special.ndtr(reach * np.polynomial.chebyshev.chebpts1(terms + 12)).astype(dtype)
    places = special.ndtri(u.astype(float)) / reach  # where rounding has put them
    return u, np.linalg.pinv(np.polynomial.chebyshev.chebvander(places, terms - 1)).astype(dtype)


def interpolated(solve: Way, law: OwnTree, u: Array) -> list[Array]:
    """`solve(law, u)`, a list of arrays that are smooth in the normal quantile of `u`.

    Lanes that share a law solve at a few nodes and sum a series, if its last terms are negligible.
    """

    def tabulated(law: OwnTree, u: Array) -> list[Array]:
        if u.size < _FEWEST_LANES:
            return solve(law, u)
        (reach, _, tolerance), (nodes, matrix) = _SERIES[8 * u.dtype.itemsize], _nodes(u.dtype)
        series = jnp.matmul(
            jnp.stack(solve(law, jnp.asarray(nodes))), matrix.T, precision="highest"
        )
        converges = jnp.abs(series[:, -4:]).max(1) <= tolerance * jnp.abs(series[:, 1:4]).max(1)
        z = normal_quantile(u) / reach

        def summed(terms: Array) -> Array:  # by Clenshaw's recurrence
            near, far = terms[-1], 0.0
            for term in terms[-2:0:-1]:
                near, far = term + 2 * z * near - far, near
            return computed_once(terms[0] + z * near - far)

        is_right = converges.all() & (jnp.abs(z) <= 1).all()
        return lax.cond(is_right, lambda: list(map(summed, series)), lambda: solve(law, u))

    return if_shared(tabulated, solve, law, u)

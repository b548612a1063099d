"""Lets a law take a quicker way where all the lanes share its parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array, PyTree

Way = Callable[[PyTree, Array], PyTree]


def if_shared(tabulated: Way, general: Way, law: PyTree, x: Array) -> PyTree:
    """`general(law, x)`, or `tabulated(law, x)` on every lane's `x`. It has no derivative."""
    if any(map(jnp.ndim, jax.tree.leaves(law))):
        return general(law, x)
    function = jax.custom_batching.custom_vmap(general)

    @function.def_vmap
    def rule(size: int, are_mapped: PyTree, law: PyTree, x: Array) -> PyTree:
        if any(jax.tree.leaves(are_mapped[0])):
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, are_mapped)
            result = jax.vmap(general, tuple(axes))(law, x)
        else:
            result = tabulated(law, x)
        return result, jax.tree.map(lambda _: True, result)

    return function(law, x)

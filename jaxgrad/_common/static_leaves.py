"""The leaves of theta that are not parameters, such as the activation of an Equinox module.

They are None in a gradient, as in `equinox.filter_grad`, and put back for the caller's functions.
"""

import sys
from typing import Any

import jax

from jaxgrad._common.trees import PyTree, with_leaves

# Each leaf comes with its place among the leaves and the Nones.
StaticLeaves = tuple[tuple[int, Any], ...]


def _is_none(node: Any) -> bool:
    return node is None


def _is_module(node: Any) -> bool:
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


def _are_static(part: Any) -> list[bool]:
    """Tell for each leaf of a part of theta whether it is a setting, and not a parameter.

    An Equinox module's integers are parameters, unless the module also has other settings.
    """
    leaves = jax.tree.leaves(part, _is_none)
    are_settings = (callable(x) or isinstance(x, str | bool) for x in leaves)
    has_settings = _is_module(part) and any(are_settings)
    return [callable(x) or (has_settings and isinstance(x, str | int)) for x in leaves]


def without_static_leaves(theta: PyTree) -> tuple[PyTree, StaticLeaves]:
    """Split theta into its parameters, and the leaves that are only a module's settings."""
    parts = jax.tree.leaves(theta, lambda node: _is_none(node) or _is_module(node))
    flags = [is_static for part in parts for is_static in _are_static(part)]
    if not any(flags):
        return theta, ()
    leaves = jax.tree.leaves(theta, _is_none)
    static_leaves = {place: leaves[place] for place, is_static in enumerate(flags) if is_static}
    return with_leaves(theta, dict.fromkeys(static_leaves), _is_none), tuple(static_leaves.items())


def with_static_leaves(theta: PyTree, static_leaves: StaticLeaves) -> PyTree:
    """Undo `without_static_leaves`."""
    return with_leaves(theta, dict(static_leaves), _is_none) if static_leaves else theta

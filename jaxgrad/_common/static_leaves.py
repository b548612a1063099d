"""The leaves of theta that are not parameters, such as the activation of an Equinox module.

They are None in a gradient, as in `equinox.filter_grad`, and put back for the caller's functions.
"""

import sys
from typing import Any

import jax

from jaxgrad._common.trees import PyTree, with_leaves

Fixtures = tuple[tuple[int, Any], ...]  # each with its place among the leaves and the Nones


def _is_none(node: Any) -> bool:
    return node is None


def _is_module(node: Any) -> bool:
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


def _marks(part: Any) -> list[bool]:
    """A module's whole numbers are parameters too, unless some of its leaves are settings."""
    leaves = jax.tree.leaves(part, _is_none)
    has_settings = _is_module(part) and any(
        callable(x) or isinstance(x, str | bool) for x in leaves
    )
    return [callable(x) or (has_settings and isinstance(x, str | int)) for x in leaves]


def without_fixtures(theta: PyTree) -> tuple[PyTree, Fixtures]:
    parts = jax.tree.leaves(theta, lambda node: _is_none(node) or _is_module(node))
    marks = [mark for part in parts for mark in _marks(part)]
    if not any(marks):
        return theta, ()
    leaves = jax.tree.leaves(theta, _is_none)
    fixtures = {place: leaves[place] for place, mark in enumerate(marks) if mark}
    return with_leaves(theta, dict.fromkeys(fixtures), _is_none), tuple(fixtures.items())


def with_fixtures(theta: PyTree, fixtures: Fixtures) -> PyTree:
    return with_leaves(theta, dict(fixtures), _is_none) if fixtures else theta

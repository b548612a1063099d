"""The leaves of theta that are not parameters, such as the activation of an Equinox module.

They are None in a gradient, as in `equinox.filter_grad`, and put back for the caller's functions.
"""

import sys
from typing import Any

import jax

from jaxgrad._common.trees import PyTree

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
    leaves, structure = jax.tree.flatten(theta, _is_none)
    fixtures = tuple((place, leaves[place]) for place, mark in enumerate(marks) if mark)
    return structure.unflatten(
        None if m else x for x, m in zip(leaves, marks, strict=True)
    ), fixtures


def with_fixtures(theta: PyTree, fixtures: Fixtures) -> PyTree:
    if not fixtures:
        return theta
    leaves, structure = jax.tree.flatten(theta, _is_none)
    return structure.unflatten((dict(enumerate(leaves)) | dict(fixtures)).values())

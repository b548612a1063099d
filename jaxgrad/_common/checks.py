"""Checks of what users pass, which fail in their words before anything is traced."""

import inspect
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxgrad._common.trees import (
    Array,
    Layout,
    PyTree,
    is_traced,
    real_dtype,
)

MAX_COUNT = 2_000_000_000  # Counters are 32 bits wide, so that float32 needs no 64-bit integers.

_words = jax.jit(jax.random.key_data)  # The jitted form is several times as quick to dispatch.


def whole_number(name: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> int:
    """Check that an argument is a whole number within limits, and return it as an int.

    A float such as 1e6 is accepted.
    """
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced. Make it a static argument.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if float(number) > most:
        raise ValueError(f"{name} is {number:,}, above the limit of {most:,}.")
    if not float(number) >= least or number != math.floor(number):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(float(number))


def fraction(name: str, value: Any) -> float:
    """Give an argument as a float, or raise unless it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless an argument equals one of the choices, and has that choice's type."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def function(name: str, value: Any, signature: str, optional: bool = False) -> None:
    """Raise unless an argument is a function that takes the parameters named in `signature`."""
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be a function of ({signature}), not {value!r}.")
    try:
        declared = inspect.signature(value)
    except (TypeError, ValueError):  # It is None, or a builtin that has no signature.
        return
    try:
        declared.bind(*signature.split(","))
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({signature}), but it takes {declared}."
        ) from None


def flag(name: str, value: Any) -> Array:
    """Check that the user's function `name` returned one boolean, and return that."""
    if not is_numeric(value) or np.size(value) != 1:
        raise TypeError(f"{name} must return one boolean, not {value!r}. Use .any() or .all().")
    return jax.numpy.asarray(value, bool).reshape(())


def is_numeric(leaf: Any) -> bool:
    """Tell whether a leaf is a real number, a boolean, or an array of those."""
    dtype = getattr(leaf, "dtype", None)
    if dtype is None:
        return isinstance(leaf, numbers.Real)
    kinds = (np.floating, np.integer, np.bool_)
    return any(jax.numpy.issubdtype(dtype, kind) for kind in kinds)


def positive_numbers(name: str, tree: PyTree) -> None:
    """Check an optional number or tree of numbers, unless it is traced."""
    for leaf in [] if is_traced(tree) else jax.tree.leaves(tree):
        if not is_numeric(leaf) or not np.all(np.isfinite(leaf) & (np.asarray(leaf) > 0)):
            raise ValueError(f"{name} must be positive and finite, not {tree!r}.")


def key_data(key: Any) -> Array:
    """Give the words of a single typed or legacy key."""
    remedy = "Pass key=jax.random.key(0), or a key split from one."
    try:
        if not hasattr(key, "dtype"):
            raise TypeError
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        key = key if typed else jax.random.wrap_key_data(key)
    except (TypeError, ValueError):
        raise TypeError(f"key must be a JAX random key, not {key!r}. {remedy}") from None
    if key.shape:
        raise ValueError(
            f"key must be one key, not an array of shape {key.shape}. Pick one, or use jax.vmap."
        )
    words = _words(key)  # Inside any jit this is traced, even if the key is a constant.
    return words if is_traced(words) else np.asarray(words)


def parameter_layout(theta: PyTree) -> Layout:
    """Give the layout of theta, or raise if it is not a tree of real numbers."""
    for path, leaf in jax.tree.leaves_with_path(theta):
        if not is_numeric(leaf):
            raise TypeError(
                f"theta{jax.tree_util.keystr(path)} must be a real number or an array of them, not "
                f"{leaf!r}. Keep other settings outside theta, in the model's functions."
            )
    layout = Layout.of(theta)
    if not layout.size:
        raise ValueError(f"theta must hold at least one number, but it is {theta!r}.")
    return layout


def per_entry(name: str, value: PyTree, layout: Layout, root: str = "theta") -> Array:
    """Flatten an argument that has a number for each entry of `layout`.

    The argument may be one number, a flat list, or a tree like `layout` or a prefix of it.
    """
    xp: Any = jax.numpy if is_traced(value) else np
    template = layout.unflatten(np.zeros(layout.size))

    def fill(part: Any, subtree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: xp.broadcast_to(part, leaf.shape), subtree)

    try:
        is_flat = isinstance(value, list) and list(map(np.shape, value)) == [()] * layout.size
        if is_flat or (layout.structure.num_nodes == 1 and isinstance(value, list | tuple)):
            value = xp.asarray(value, float)
        if hasattr(value, "shape") and value.shape == (layout.size,):
            return xp.asarray(value, real_dtype())
        return layout.flatten(jax.tree.map(fill, value, template))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number, or be laid out like {root}, whose shapes are {layout}. "
            f"It is {value!r}."
        ) from None


def pair(name: str, bounds: Any) -> None:
    """Raise unless some bounds are None or a pair."""
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"{name} must be a pair (low, high), not {bounds!r}.")


def box(bounds: Any, layout: Layout) -> tuple[Array, Array]:
    """Flatten the user's bounds to two vectors, `(low, high)`. None stands for no bound."""
    pair("bounds", bounds)

    def side(tree: PyTree, default: float) -> Array:
        filled = jax.tree.map(
            lambda x: default if x is None else x, tree, is_leaf=lambda x: x is None
        )
        return per_entry("Each of the bounds", filled, layout)

    low, high = bounds or (None, None)
    low, high = side(low, -np.inf), side(high, np.inf)
    if not is_traced((low, high)) and not (low < high).all():
        at = int(np.argmin(low < high))
        raise ValueError(
            f"bounds must have low below high, but for {layout.names('theta')[at]} they are "
            f"{low[at]:g} and {high[at]:g}."
        )
    return low, high


def inside(theta: Array, low: Array, high: Array, layout: Layout) -> None:
    """Raise unless a flat theta is finite and within its bounds. A traced one passes."""
    if is_traced((theta, low, high)):
        return
    fine = np.isfinite(theta) & (theta >= low) & (theta <= high)
    if not fine.all():
        at = int(np.argmin(fine))
        need = (
            f"within the bounds [{low[at]:g}, {high[at]:g}]" if np.isfinite(theta[at]) else "finite"
        )
        raise ValueError(f"{layout.names('theta')[at]} must be {need}, but it is {theta[at]:g}.")

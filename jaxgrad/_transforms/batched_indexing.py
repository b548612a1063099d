"""Reading and writing part of an array that has the lanes last, without moving the rest of it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array
from jaxgrad._ir import walker
from jaxgrad._ir.walker import Equation
from jaxgrad.engine.devices import SCATTERS

_READS = "gather", "dynamic_slice"
PRIMITIVES = *_READS, "dynamic_update_slice", *SCATTERS


def writes(equation: Equation) -> bool:
    """Tell whether an indexing operation writes to its array, and does not only read it."""
    return equation.primitive.name not in _READS


def places(equation: Equation) -> range:
    """Tell which operands of an indexing operation are indices."""
    if equation.primitive.name.startswith("dynamic"):
        return range(1 + writes(equation), len(equation.invars))
    return range(1, 2)


def in_every_lane(equation: Equation, operands: list[Array], own_indices: bool) -> Sequence[Array]:
    """Give every operand lanes, except for the indices if every lane has the same."""
    if equation.primitive.name.startswith("dynamic"):
        return [_sliced(equation, operands, own_indices)]
    return _gathered_or_scattered(equation, operands, own_indices)


def _gathered_or_scattered(
    equation: Equation, operands: list[Array], own_indices: bool
) -> Sequence[Array]:
    """Batch a gather or a scatter.

    Each lane is paired with its own indices, or else the lanes join the slice that is moved.
    """
    array, indices, *update = operands
    numbers = equation.params["dimension_numbers"]
    window, collapsed, mapping, of_array, of_indices = numbers
    changes: dict[str, Any] = {}
    if own_indices:
        of_array, of_indices = (*of_array, array.ndim - 1), (*of_indices, indices.ndim - 2)
        indices, width = jnp.swapaxes(indices, -1, -2), 1
        changes["indices_are_sorted"] = False
    else:
        moved = equation.invars[2] if update else equation.outvars[0]
        window, width = (*window, moved.aval.ndim), array.shape[-1]
    changes["dimension_numbers"] = type(numbers)(window, collapsed, mapping, of_array, of_indices)
    if not update:
        changes["slice_sizes"] = (*equation.params["slice_sizes"], width)
    return walker.bind(equation, array, indices, *update, **changes)


def _sliced(equation: Equation, operands: list[Array], own_indices: bool) -> Array:
    first = places(equation).start
    (array, *update), starts = operands[:first], operands[first:]
    sizes, axes = equation.params.get("slice_sizes", ()), tuple(range(len(starts)))
    if not own_indices:
        changes = {} if update else {"slice_sizes": (*sizes, array.shape[-1])}
        return walker.bind(equation, *operands, jnp.zeros_like(starts[0]), **changes)[0]
    indices, numbers = jnp.stack(starts, -1), (axes, (), axes, (len(axes),), (0,))
    options: dict[str, Any] = {"mode": "clip", "unique_indices": True}
    if update:
        scattered = lax.ScatterDimensionNumbers(*numbers)
        return lax.scatter(array, indices, update[0], scattered, **options)
    return lax.gather(array, indices, lax.GatherDimensionNumbers(*numbers), (*sizes, 1), **options)

"""Marks a draw with its law, so that a jaxpr shows both.

`marked(x, u, law)` is `x`, which must be `law.icdf(u)`. JAX treats it as the identity. A model's
reader can put an input of that law in its place, and ignore the formula that made `x`.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxgrad._common.trees import Array

MARK = "marked_draw"
_PLAIN = bool, int, float, str, tuple, type(None)


def marked(x: Array, u: Array, law: Any) -> Array:
    """Mark a draw with its law, unless the law holds arrays outside its `parameters`."""
    if not _can_be_rebuilt(law):
        return x
    leaves, structure = jax.tree.flatten(law)
    return _mark.bind(x, u, *map(jax.numpy.asarray, leaves), structure=structure)


def _can_be_rebuilt(law: Any) -> bool:
    children, (_, others) = law._flatten()
    parts = jax.tree.leaves(children, is_leaf=lambda part: hasattr(part, "_flatten"))
    inner = (part for part in parts if hasattr(part, "_flatten"))
    is_plain = all(isinstance(value, _PLAIN) for _, value in others)
    return is_plain and all(map(_can_be_rebuilt, inner))


def _batched(operands: Sequence[Array], axes: Sequence[Any], structure: Any) -> tuple[Array, Any]:
    """Batch a mark.

    It stays if every parameter is as large as the draw, and so gains the same axis.
    """
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    x, *rest = map(batching.bdim_at_front, operands, axes, [size] * len(axes))
    if any(operand.shape[: x.ndim] != x.shape for operand in rest):
        return x, 0
    return _mark.bind(x, *rest, structure=structure), 0


_mark = Primitive(MARK)
_mark.def_impl(lambda x, *_, structure: x)
_mark.def_abstract_eval(lambda x, *_, structure: x)
ad.primitive_jvps[_mark] = lambda primals, tangents, structure: (primals[0], tangents[0])
batching.primitive_batchers[_mark] = _batched
mlir.register_lowering(_mark, lambda _, x, *__, structure: [x])

"""Pytree plumbing: immutable records, and the map between a tree and a flat vector."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
"""A JAX array or tracer, or a NumPy array where the host does the work."""

ArrayLike: TypeAlias = jax.Array | np.ndarray | float
"""An array, or a plain number in its place."""

Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""What a user may pass for an array: also a list."""

PyTree: TypeAlias = object
"""A tree of arrays whose structure the model's author chose, so only `jax.tree` may look inside."""

OwnTree: TypeAlias = Any
"""The same tree in the hands of its author, who knows its structure: in results and callbacks."""

Packed: TypeAlias = tuple[Any, ...]
"""Several things that pass through JAX as one, as the carry of a loop does."""

Tree = TypeVar("Tree")
"""Any tree, in a function whose result has the same structure."""

T = TypeVar("T")

_TRACER = jax.core.Tracer
_PLAIN = np.ndarray, np.generic, int, float


def is_traced(tree: PyTree) -> bool:
    """Tell whether any leaf is a tracer, as under `jit`, `vmap` or `grad`."""
    if isinstance(tree, _PLAIN):
        return False
    return any(isinstance(leaf, _TRACER) for leaf in jax.tree.leaves(tree))


def static_result(function: Callable[..., T], *shapes: PyTree) -> T:
    """Trace a function on these shapes, and return its result, which must hold no tracer."""
    results = []
    jax.eval_shape(lambda *arguments: results.append(function(*arguments)), *shapes)
    return results[0]


def real_dtype() -> np.dtype:
    """Give float64 if JAX's x64 setting is on, and float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def in_float64(tree: PyTree) -> np.ndarray:
    """Flatten all the numbers of a tree to one float64 vector, for arithmetic on the host."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=np.float64)


def sum_of(arrays: Iterable[Any]) -> Array:
    """Add up one or more arrays."""
    return cast(Array, sum(arrays))


def select(mask: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def with_leaves(
    tree: Tree, new: dict[int, Any], is_leaf: Callable[[Any], bool] | None = None
) -> Tree:
    """Replace the leaves at some flat positions of a tree."""
    leaves, structure = jax.tree.flatten(tree, is_leaf)
    return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | new).values())


class Record:
    """A pytree of attributes: those named in `_static` are metadata, and the rest are children.

    JAX rebuilds trees around tracers and placeholders, so rebuilding skips `__init__` and the
    checks in it.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._keyed, cls._unflatten, cls._flatten)

    def _child_names(self) -> tuple[str, ...]:
        return tuple([name for name in vars(self) if name not in self._static])

    def _flatten(self) -> tuple[list[Any], Any]:
        rest, names = vars(self).copy(), self._child_names()
        return list(map(rest.pop, names)), (names, tuple(rest.items()))

    def _keyed(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, metadata = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, metadata[0])
        return list(zip(keys, children, strict=True)), metadata

    @classmethod
    def _unflatten(cls, metadata: Any, children: Any) -> Self:
        record = object.__new__(cls)
        vars(record).update(zip(metadata[0], children, strict=True), **dict(metadata[1]))
        return record

    def _replace(self, **changes: Any) -> Self:
        record = object.__new__(type(self))
        vars(record).update(vars(self), **changes)
        return record


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a tree lies in a flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def flatten(self, tree: PyTree) -> Array:
        """Flatten a tree to a vector of floats, in NumPy unless a leaf is traced.

        NumPy is quicker to dispatch than JAX.
        """
        xp: Any = jnp if is_traced(tree) else np
        leaves = self.structure.flatten_up_to(tree)
        return xp.concatenate([xp.asarray(leaf, real_dtype()).reshape(-1) for leaf in leaves])

    def unflatten(self, flat: Array, axis: int = 0) -> OwnTree:
        """Build the tree whose leaves take the place of one axis of `flat`."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            part = flat[(slice(None),) * axis + (slice(start, stop),)]
            leaves.append(part.reshape(flat.shape[:axis] + shape + flat.shape[axis + 1 :]))
            start = stop
        return self.structure.unflatten(leaves)

    def names(self, root: str) -> list[str]:
        """Name each entry of the vector as a user would type it, such as `theta['s']`."""
        return [name for name, _ in entries(root, self.unflatten(np.zeros(self.size)))]


def nest(flat: Array, outer: Layout, *inner: Layout) -> PyTree:
    """Unflatten every axis of `flat` into a tree of trees, as `jax.jacobian` shapes its result."""

    def expander(layout: Layout, remaining: int) -> Callable[[Array], PyTree]:
        return lambda leaf: layout.unflatten(leaf, leaf.ndim - remaining)

    tree = outer.unflatten(flat)
    for position, layout in enumerate(inner):
        tree = jax.tree.map(expander(layout, len(inner) - position), tree)
    return tree


def entries(root: str, *trees: PyTree) -> Iterator[tuple[Any, ...]]:
    """List each entry's name, such as `grad['s']`, with its number in each of some like trees."""
    others = [jax.tree.leaves(tree) for tree in trees[1:]]
    for (path, first), *rest in zip(jax.tree.leaves_with_path(trees[0]), *others, strict=True):
        leaves = [np.asarray(leaf) for leaf in (first, *rest)]
        for index in np.ndindex(leaves[0].shape):
            name = root + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            yield name, *(float(leaf[index]) for leaf in leaves)

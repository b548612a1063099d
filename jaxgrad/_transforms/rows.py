"""Cuts the arrays around a loop into the rows that belong to each of its rounds.

Code before a loop makes whole arrays of draws, and code after it reads whole paths. To run in the
loop, it must be asked for one row at a time. A request names the entries that it wants by their
flat positions, `first + t * stride` in round t. It is passed back through each operation, until it
meets a source of noise, a result of the loop, or something that is not random.

For example, a scan over `-log(u).T[1:]`, with `u` of shape (2, 9), asks in round t for entries
`[2, 3] + 2 t` of the transpose, and so for `[1, 10] + t` of `u`. Those two become an input of the
step, and the logarithm is taken of them alone.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxgrad._common.tangents import clamped
from jaxgrad._common.trees import Array
from jaxgrad._ir import walker
from jaxgrad._ir.evaluation import constant_of, evaluate
from jaxgrad._ir.location import is_library_function
from jaxgrad._ir.primitives import row_of
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph
from jaxgrad.dist._implicit import _beta_quantile, _gamma_quantile
from jaxgrad.dist._marker import MARK, marked
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._special import unit_exponential

# Up to so many positions are listed, to follow a request through one operation.
_MOST_POSITIONS = 30_000_000
_SAME_ORDER = "reshape", "squeeze", "broadcast_in_dim"
# A call is traced for one shape. These act on each entry, so they can be called again on a row.
_ENTRYWISE: list[Any] = [
    *(special.ndtr, special.ndtri, special.log_ndtr, special.logit, special.xlogy),
    *(jax.nn.relu, jnp.logaddexp, jnp.hypot, jnp.sinc, special.xlog1py, clamped),
    *(normal_quantile, unit_exponential, _gamma_quantile, _beta_quantile),
]


class Obstacle(Exception):
    """Why a loop cannot be lifted, in words that name the line."""

    def __init__(self, reason: str, node: Node | None = None) -> None:
        super().__init__(reason + (f" at {node.location}" if node else ""))


class Rows(NamedTuple):
    """The flat positions `first + t * stride` of an array, for each `active` round t."""

    first: np.ndarray
    stride: np.ndarray
    active: range

    @classmethod
    def along(cls, shape: tuple[int, ...], axis: int, is_reversed: bool) -> "Rows":
        """Make the rows that are the slices across an axis, which keep that axis with length 1."""
        strides = [math.prod(shape[place + 1 :]) for place in range(len(shape))]
        indices = np.indices((*shape[:axis], 1, *shape[axis + 1 :]))
        first = np.tensordot(strides, indices, 1) + is_reversed * (shape[axis] - 1) * strides[axis]
        stride = np.full(first.shape, -strides[axis] if is_reversed else strides[axis])
        return cls(first, stride, range(shape[axis]))

    @classmethod
    def fixed(cls, positions: np.ndarray) -> "Rows":
        return cls(positions, np.zeros_like(positions), range(1))

    @classmethod
    def fitted(cls, positions: np.ndarray, active: range) -> "Rows | None":
        """Make rows from their positions in each round, or give None unless they advance evenly."""
        stride = positions[min(1, len(positions) - 1)] - positions[0]
        if (np.diff(positions, axis=0) != stride).any() or (positions < 0).any():
            return None
        return cls(np.asarray(positions[0] - active.start * stride), np.asarray(stride), active)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.first.shape

    def listed(self) -> np.ndarray:
        if len(self.active) * self.first.size > _MOST_POSITIONS:
            raise Obstacle("its arrays are too large to rearrange")
        return self.first + np.multiply.outer(np.array(self.active), self.stride)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Rows":
        return Rows(function(self.first), function(self.stride), self.active)

    def delayed(self, rounds: int) -> "Rows":
        active = range(self.active.start + rounds, self.active.stop + rounds)
        return Rows(self.first - rounds * self.stride, self.stride, active)


def every_position(value: Value) -> np.ndarray:
    """Number the entries of a value, in an array of its shape."""
    return np.arange(value.size).reshape(value.shape)


def picked(value: Value, positions: np.ndarray) -> Value:
    """Give the entries at some flat positions."""
    start, count = int(positions.min(initial=value.size)), positions.size
    if (positions == start).all() and count > 1:
        return graph.emit(lambda x: jnp.broadcast_to(x.ravel()[start], positions.shape), value)
    if (positions.ravel() != start + np.arange(count)).any():
        return graph.emit(lambda x: x.ravel()[positions], value)
    if positions.shape == value.shape:
        return value
    if count == value.size:
        return graph.emit(lambda x: x.reshape(positions.shape), value)
    return graph.emit(lambda x: x.ravel()[start : start + count].reshape(positions.shape), value)


def data_of(node: Node) -> list[int] | None:
    """List the operands whose entries a node only moves, to known places, or else give None."""
    indices = range(len(node.inputs))[row_of(node).indices]
    is_move = row_of(node).pattern == "moves" and node.params.get("update_jaxpr") is None
    if not is_move or any(constant_of(node.inputs[place]) is None for place in indices):
        return None
    return [place for place in range(len(node.inputs)) if place not in indices]


def moved_positions(value: Value, data: list[int]) -> np.ndarray:
    """Find where each entry of a move's result comes from, counting through its data in turn."""
    node = value.node
    assert node
    operands: list[Any] = list(map(constant_of, node.inputs))
    start = 0
    for place in data:
        positions = every_position(node.inputs[place]).astype(np.int32)
        operands[place], start = start + positions, start + positions.size
    if node.name == "gather":
        node = dataclasses.replace(node, apply=lambda *both: with_a_mark_for_filling(value, *both))
    return evaluate(node, *operands)[list(node.outputs).index(value)]


def with_a_mark_for_filling(value: Value, *operands: Any) -> Sequence[Array]:
    """Index an array of positions as the value's node does. Out of bounds gives -1."""
    assert value.node
    changes = {"fill_value": -1} if value.node.name == "gather" else {}
    return walker.bind(value.node.params["equation"], *operands, **changes)


class RowReader:
    """Passes requests back through a graph. A subclass says where they end."""

    def __init__(self) -> None:
        self._found: dict[object, Value] = {}

    def rows(self, value: Value, rows: Rows) -> Value:
        key = value, rows.shape, rows.first.tobytes(), rows.stride.tobytes(), rows.active
        if key not in self._found:
            self._found[key] = self._at_an_end(value, rows) or self._through(value, rows)
        return self._found[key]

    def _at_an_end(self, value: Value, rows: Rows) -> Value | None:
        raise NotImplementedError

    def _stuck(self, value: Value, rows: Rows) -> Value:
        """Give the rows of a value that cannot be made from rows of its operands."""
        raise NotImplementedError

    def _through(self, value: Value, rows: Rows) -> Value:
        found = None
        if (node := value.node) and "equation" in node.params:
            pattern = row_of(node).pattern
            if node.name == MARK:
                found = self._draw(node, rows)
            elif pattern == "entrywise" and len(node.outputs) == 1:
                operands = self._broadcast(node.inputs, value, rows)
                found = operands and graph.with_inputs(node, operands, rows.shape).outputs[0]
            elif (data := data_of(node)) is not None:
                found = self._moved(value, data, rows)
            elif pattern in ("reduces", "contracts"):
                found = self._reduced(node, rows)
            elif node.name == "random_split":
                found = self._split(node, rows)
            elif node.name == "gather":
                found = self._looked_up(node, rows)
            elif walker.bodies(node.params["equation"]):
                found = self._called(node, rows)
        return found or self._stuck(value, rows)

    def _mapped(self, value: Value, table: np.ndarray, rows: Rows) -> Value | None:
        """Give the rows of an operand, of which `table` has the positions for each entry wanted."""
        mapped = Rows.fitted(table[rows.listed()], rows.active)
        return mapped and self.rows(value, mapped)

    def _broadcast(self, operands: Sequence[Value], result: Value, rows: Rows) -> Any:
        def one(operand: Value) -> Value | None:
            if operand.shape == result.shape:
                return self.rows(operand, rows)
            if operand.size == 1:
                return self.rows(operand, Rows(np.array(0), np.array(0), rows.active))
            table = np.broadcast_to(every_position(operand), result.shape)
            return self._mapped(operand, table.ravel(), rows)

        found = list(map(one, operands))
        return all(found) and found

    def _moved(self, value: Value, data: list[int], rows: Rows) -> Value | None:
        node = value.node
        assert node
        operands = [node.inputs[place] for place in data]
        is_transposed = node.name == "reshape" and node.params["dimensions"]
        if node.name in _SAME_ORDER and operands[0].size == value.size and not is_transposed:
            return self.rows(operands[0], rows)
        if operands[0].size == 1 and node.name == "broadcast_in_dim":
            return self.rows(operands[0], rows.map(np.zeros_like))
        if max(value.size, *(operand.size for operand in operands)) > _MOST_POSITIONS:
            return None
        table = moved_positions(value, data).ravel()
        if len(operands) == 1:
            return self._mapped(operands[0], table, rows)
        return self._joined(operands, table[rows.listed()].reshape(len(rows.active), -1), rows)

    def _joined(self, operands: list[Value], positions: np.ndarray, rows: Rows) -> Value | None:
        """Give rows of a concatenation, if each entry comes from one operand in every round."""
        starts = np.cumsum([0, *(operand.size for operand in operands)])
        owners = np.searchsorted(starts, positions, side="right") - 1
        parts = []
        for owner in np.unique(owners[0]):
            own = Rows.fitted(positions[:, owners[0] == owner] - starts[owner], rows.active)
            if not own or (owners != owners[0]).any():
                return None
            parts.append(self.rows(operands[owner], own))
        order = np.argsort(np.argsort(owners[0], kind="stable")).reshape(rows.shape)
        return picked(graph.emit(lambda *each: jnp.concatenate(each), *parts), order)

    def _reduced(self, node: Node, rows: Rows) -> Value | None:
        """Give rows of a reduction. Each entry asks for all that is reduced into it."""
        (result,) = node.outputs
        inner = node.params["dimension_numbers"][0][0] if node.name == "dot_general" else ()
        if result.size * math.prod(node.inputs[0].shape[axis] for axis in inner) > _MOST_POSITIONS:
            return None
        pairs = zip(node.inputs, _terms(node), strict=True)
        operands = [self._mapped(value, table, rows) for value, table in pairs]
        if not all(operands):
            return None

        def reduce(*terms: Array) -> Array:
            if node.name == "dot_general":
                return (terms[0] * terms[1]).sum(-1).astype(result.dtype)
            return walker.bind(node.params["equation"], *terms, axes=(len(rows.shape),))[0]

        return graph.emit(reduce, *filter(None, operands), at=node)

    def _looked_up(self, node: Node, rows: Rows) -> Value | None:
        """Give rows of `table[indices]`, where each result is one entry of a table."""
        (table, indices), numbers = node.inputs, node.params["dimension_numbers"]
        if numbers.offset_dims or numbers.operand_batching_dims:
            return None
        whole = Rows.fixed(every_position(table))._replace(active=rows.active)
        own = self._mapped(indices, every_position(indices).reshape(-1, indices.shape[-1]), rows)
        return (
            own and graph.with_inputs(node, [self.rows(table, whole), own], rows.shape).outputs[0]
        )

    def _split(self, node: Node, rows: Rows) -> Value | None:
        """Give rows of a split key. The i-th key of a split is the parent with i folded in."""
        (key,), (keys,) = node.inputs, node.outputs
        if key.shape or not jax.threefry_partitionable.value or "fry" not in str(key.dtype):
            return None
        numbers = self.rows(graph.constant(every_position(keys).astype(np.uint32)), rows)
        fold = jax.vmap(jax.random.fold_in, (None, 0))
        parent = self.rows(key, Rows(np.array(0), np.array(0), rows.active))
        return graph.emit(lambda key, i: fold(key, i.ravel()).reshape(i.shape), parent, numbers)

    def _called(self, node: Node, rows: Rows) -> Value | None:
        equation = node.params["equation"]
        name, body = graph.called_function(equation), walker.bodies(equation)[0]
        function, operands, result = _named(name), node.inputs, node.outputs[0]
        whole: list[Value] = []
        if name == "polyval" and len(operands[0].shape) == 1:
            every = Rows.fixed(every_position(operands[0]))._replace(active=rows.active)
            function, whole, operands = jnp.polyval, [self.rows(operands[0], every)], operands[1:]
        is_entrywise = all(operand.shape in ((), result.shape) for operand in operands)
        if not (function and is_library_function(body) and is_entrywise and len(node.outputs) == 1):
            return None
        if walker.uses(body.jaxpr, "transpose"):
            return None
        if not (own := self._broadcast(operands, result, rows)):
            return None
        return graph.emit(lambda *x: function(*x).astype(result.dtype), *whole, *own, at=node)

    def _draw(self, node: Node, rows: Rows) -> Value | None:
        """Give rows of a marked draw, if its law's parameters are as large as the draw."""
        (x, u, *leaves), structure = node.inputs, node.params["structure"]
        if any(value.shape[: len(x.shape)] != x.shape for value in (u, *leaves)):
            return None

        def own(value: Value) -> Value:
            inner = np.arange(value.size // x.size).reshape(value.shape[len(x.shape) :])
            first, stride = (
                np.multiply.outer(p, np.full_like(inner, inner.size)) for p in rows[:2]
            )
            return self.rows(value, Rows(first + inner, stride, rows.active))

        def draw(u: Array, *leaves: Array) -> Array:
            law = structure.unflatten(leaves)
            return marked(law.icdf(u), u, law)

        is_entrywise = leaves and structure.unflatten(leaves)._is_plain
        return graph.emit(draw, *map(own, (u, *leaves))) if is_entrywise else None


def _named(name: str) -> Callable[..., Array] | None:
    return next((each for each in _ENTRYWISE if each.__name__.lstrip("_") == name), None)


def _terms(node: Node) -> list[np.ndarray]:
    """Give the positions that each result reads in each operand of a reduction or a product."""
    count = node.outputs[0].size
    if node.name != "dot_general":
        axes, positions = node.params["axes"], every_position(node.inputs[0])
        return [np.moveaxis(positions, axes, range(-len(axes), 0)).reshape(count, -1)]
    contracted, batched = node.params["dimension_numbers"]
    tables = []
    for side, free in enumerate([(-1, 1), (1, -1)]):
        positions, first = every_position(node.inputs[side]), [*batched[side], *contracted[side]]
        batch = math.prod(positions.shape[axis] for axis in batched[side])
        inner = math.prod(positions.shape[axis] for axis in contracted[side])
        tables.append(np.moveaxis(positions, first, range(len(first))).reshape(batch, inner, *free))
    return [np.moveaxis(table, 1, -1).reshape(count, -1) for table in np.broadcast_arrays(*tables)]

"""What becomes of the paths that a loop returns: each use of one is accumulated round by round.

A sum over the rounds is a total. A maximum, or the row of one round, is kept in the state. Whatever
acts on each row before that moves into the step. So `((path - data) ** 2).mean()` needs no path.
Any other use gets the whole path, as a total to which each round adds its own row.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph
from jaxgrad._transforms.cutting import Cutter
from jaxgrad._transforms.rows import Obstacle, Rows, data_of, every_position

_LONGEST_KEPT = 256  # A path of up to so many rounds is held whole.
Combine = Callable[[Array, Array], Array]
_COMBINE: dict[str, Combine] = {
    "reduce_sum": jnp.add,
    "dot_general": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_or": jnp.bitwise_or,
    "reduce_and": jnp.bitwise_and,
}


class Accumulator(NamedTuple):
    """A value after the loop: `first`, combined with `increment` in each `active` round."""

    result: Value
    first: Value
    increment: Value
    active: range
    combine: Combine = jnp.add


def accumulators(outputs: Sequence[Value], loop: Node, cutter: Cutter) -> list[Accumulator]:
    """Find the accumulators from which the outputs can be computed without any whole path."""
    found: dict[Value, Accumulator] = {}
    paths = set(cutter.stacked)
    for node in graph.ordered(outputs):
        if node is not loop and not paths.isdisjoint(node.inputs):
            for result in node.outputs:
                if accumulator := _accumulated(result, node, loop, cutter):
                    found[result] = accumulator
                else:
                    paths.add(result)
    stand_ins = {result: graph.like(result) for result in found}
    for path in graph.needed(outputs, stand_ins) & cutter.stacked.keys():
        if loop.params["length"] > _LONGEST_KEPT:
            readers = (n for n in graph.ordered(outputs, stand_ins) if path in n.inputs)
            raise Obstacle("its whole path is needed", next(readers, loop))
        found[path] = _whole(path, loop, cutter)
    return sorted(found.values(), key=lambda accumulator: accumulator.result.serial)


def _accumulated(result: Value, node: Node, loop: Node, cutter: Cutter) -> Accumulator | None:
    for requests in _reductions(node, loop):
        with contextlib.suppress(Obstacle):
            rows, active = cutter.aligned(requests)
            increment = graph.with_inputs(node, rows).outputs[0]
            first = graph.constant(_neutral(node.name, result))
            return Accumulator(result, first, increment, active, _COMBINE[node.name])
    largest = max(row.size for row in cutter.stacked.values())
    if data_of(node) and result.size <= largest:  # This may be the row of one round.
        with contextlib.suppress(Obstacle):
            (row,), active = cutter.aligned([(result, Rows.fixed(every_position(result)))])
            first = graph.zeros_like(result)
            return Accumulator(result, first, row, range(active.stop), lambda old, new: new)
    return None


def _reductions(node: Node, loop: Node) -> Iterator[list[tuple[Value, Rows]]]:
    """List the slices of a reduction's operands, for each reduced axis that may be the loop's."""
    if node.name == "dot_general":
        axes = zip(*node.params["dimension_numbers"][0], strict=True)
    else:
        axes = zip(node.params["axes"] if node.name in _COMBINE else (), strict=True)
    for own in axes:
        if 1 < node.inputs[0].shape[own[0]] <= loop.params["length"]:
            pairs = zip(node.inputs, own, strict=True)
            yield [(v, Rows.along(v.shape, axis, loop.params["reverse"])) for v, axis in pairs]


def _neutral(name: str, result: Value) -> np.ndarray:
    """Give the value that a reduction starts from."""
    if result.dtype == bool:
        return np.full(result.shape, name in ("reduce_min", "reduce_and"))
    least, most = (-np.inf, np.inf) if result.is_real else _limits(result.dtype)
    starts = {"reduce_max": least, "reduce_min": most, "reduce_prod": 1, "reduce_and": -1}
    return np.full(result.shape, starts.get(name, 0)).astype(result.dtype)


def _limits(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _whole(path: Value, loop: Node, cutter: Cutter) -> Accumulator:
    length, row = loop.params["length"], cutter.stacked[path]
    rounds = np.arange(length, dtype=np.int32)[:: -1 if loop.params["reverse"] else 1]

    def placed(row: Array, t: Array) -> Array:
        return jnp.where(rounds.reshape(-1, *(1,) * row.ndim) == t, row, jnp.zeros_like(row))

    if graph.is_key(path):
        raise Obstacle("it returns keys", loop)
    increment = graph.emit(placed, row, cutter.round)
    return Accumulator(path, graph.zeros_like(path), increment, range(length))

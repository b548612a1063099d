"""Rewrites a value as the smooth pieces among which it chooses.

A maximum, a `where`, a sort and a random index all *choose*: each entry of the result equals one of
a few alternatives. So does any function of such a result. For example, `maximum(a, b) + c - theta`
always equals one of its pieces `a + c - theta` and `b + c - theta`.

A piece has the shape of its value, perhaps with more leading axes that run over alternatives. Only
the choice that is nearest to the value is opened, so a piece may have pieces of its own.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._ir.builder import Builder
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.primitives import is_idle, is_mask, row_of
from jaxgrad._ir.program import Node, Program, Value

_FARTHEST = 24  # A choice is looked for up to so many operations before a value.
_TRANSPARENT = "gate", "custom_derivative"  # These give their first operand as it is.


class PieceBuilder:
    """Adds the operations that compute pieces to the end of a program.

    Equal operations on equal operands give the same `Value`, so a piece that comes up twice is
    known for the same one.

    Args:
        dense: The values that have a slope in a continuous input. Only their choices matter.
    """

    def __init__(self, program: Program, dense: set[Value]) -> None:
        self._builder, self._dense = Builder(program.inputs), set(dense)
        self._builder.program = program
        self._made: dict[Hashable, Node] = {}
        self._note(program.nodes)

    def pieces(self, value: Value) -> list[Value]:
        """Give the pieces of a value, or none if no choice can be reached from it."""
        if (path := self._path_to_a_choice(value)) is None:
            return []
        pieces = self._alternatives(path[0])
        for operand, result in itertools.pairwise(path):
            assert result.node
            pieces = [self._passed_on(piece, operand, result) for piece in pieces]
        return pieces

    def substituted(self, value: Value, replacements: dict[Value, Value]) -> Value | None:
        """Compute a value again from other inputs, or give None if it reads a draw or a loop."""

        @functools.cache
        def again(value: Value) -> Value | None:
            if (node := value.node) is None:
                return replacements.get(value, value)
            if node.name in _TRANSPARENT:
                return again(node.inputs[0])
            operands = [x for x in map(again, node.inputs) if x]
            if node.name == "draw" or node.loop or len(operands) < len(node.inputs):
                return None
            return self._copy(node, operands)[node.outputs.index(value)]

        return again(value)

    # Finding a choice

    def _path_to_a_choice(self, value: Value) -> list[Value] | None:
        """List the values from the nearest choice to this one, each an operand of the next."""
        paths, seen = [[value]], {value}
        while paths and len(path := paths.pop(0)) <= _FARTHEST:
            if (node := path[0].node) is None or is_idle(node):
                continue
            if self._alternatives(path[0]):
                return path
            unseen = [x for x in _passing_operands(node) if x in self._dense and x not in seen]
            seen.update(unseen)
            paths += [[operand, *path] for operand in unseen]
        return None

    def _alternatives(self, value: Value) -> list[Value]:
        """List what a value chooses among. A choice among choices counts as one."""
        node = value.node
        if node is None or value not in self._dense or is_idle(node):
            return []
        row, first = row_of(node), node.inputs[0] if node.inputs else value
        if operands := self._chosen_operands(node):
            return [self._spread(x, of, value) for of in operands for x in self._opened(of)]
        if row.effect == "extreme" and row.pattern == "reduces":
            axes = node.params["axes"]
            ahead = functools.partial(jnp.moveaxis, source=axes, destination=range(len(axes)))
            return [self._mapped(ahead, x, first) for x in self._opened(first)]
        if (row.effect == "extreme" and row.pattern == "accumulates") or row.permutes:
            return self._along_an_axis(node, value)
        if node.name == "reduce_sum" and len(node.params["axes"]) == 1:
            return self._of_a_sum(first, node.params["axes"][0])
        if any(constant_of(index) is None for index in node.inputs[row.indices]):
            return self._at_any_index(node, value)
        return []

    def _opened(self, value: Value) -> list[Value]:
        return self._alternatives(value) or [value]

    def _chosen_operands(self, node: Node) -> Sequence[Value]:
        """Give the values of which an entrywise operation takes one."""
        row = row_of(node)
        if row.pattern == "entrywise" and row.effect in ("extreme", "choice"):
            return node.inputs[1:] if row.effect == "choice" else node.inputs
        if node.name == "abs":
            return node.inputs[0], self._traced(jnp.negative, node.inputs[0])
        if node.name == "mul" and any(map(is_mask, node.inputs)):
            kept = node.inputs[is_mask(node.inputs[0])]
            return kept, self._traced(jnp.zeros_like, kept)
        return ()

    def _along_an_axis(self, node: Node, result: Value) -> list[Value]:
        """Give the alternatives of a sort or a running maximum: all the entries along its axis."""
        axis = node.params.get("dimension", node.params.get("axis", -1))

        def each(x: Array) -> Array:
            entries = jnp.expand_dims(jnp.moveaxis(x, axis, 0), axis % x.ndim + 1)
            return jnp.broadcast_to(entries, (len(entries), *result.shape))

        return [self._traced(each, node.inputs[node.outputs.index(result)])]

    def _at_any_index(self, node: Node, result: Value) -> list[Value]:
        """Give the alternatives of a read or an update at an index that is not a constant."""
        row, array = row_of(node), node.inputs[0]

        def each(x: Array) -> Array:
            entries = x.reshape(-1, *(1,) * len(result.shape))
            return jnp.broadcast_to(entries, (x.size, *result.shape))

        updates = [x for x in node.inputs[1:] if x not in node.inputs[row.indices]]
        if not updates:
            fill = node.params.get("fill_value")
            return [self._traced(each, array)] if fill is None or np.isnan(fill) else []
        if row.effect == "sum":  # Two updates must never add to one entry.
            is_single = node.params["unique_indices"] or math.prod(node.inputs[1].shape[:-1]) == 1
            added = self._traced(lambda x, more: x + each(more), array, *updates)
            return [array, added] if is_single else []
        return [] if node.params.get("update_jaxpr") else [array, self._traced(each, *updates)]

    def _of_a_sum(self, terms: Value, axis: int) -> list[Value]:
        """Give the alternatives of a sum of terms that choose, by its last term that has a slope.

        For example, `sum(maximum(x, 0))` is 0, or else `x[k] + sum(maximum(x[:k], 0))` for some k.
        """
        alternatives, count = self._alternatives(terms), terms.shape[axis]
        flat = [x for x in alternatives if x not in self._dense]
        if len(flat) > 1 or any(x.shape != terms.shape for x in flat):
            return []
        lasts = np.arange(0 if flat else count - 1, count)[:, None]

        def sums(sloped: Array, whole: Array, rest: Array) -> Array:
            last, before, after = (
                jnp.moveaxis(x, axis, -1)[..., None, :] for x in (sloped, whole, rest)
            )
            others = jnp.where(np.arange(count) < lasts, before, after)
            return jnp.moveaxis(jnp.where(np.arange(count) == lasts, last, others).sum(-1), -1, 0)

        rest = flat[0] if flat else terms
        return [
            self._traced(lambda x: x.sum(axis), x)
            if x in flat
            else self._mapped(sums, x, terms, terms, rest)
            for x in alternatives
        ]

    # Adding operations

    def _passed_on(self, piece: Value, operand: Value, result: Value) -> Value:
        """Compute a result again, with a piece in the place of one of its operands."""
        node = result.node
        assert node
        place, which = node.inputs.index(operand), node.outputs.index(result)
        others = [*node.inputs[:place], *node.inputs[place + 1 :]]
        if node.name in _TRANSPARENT:
            return piece
        if piece.shape == operand.shape:
            return self._copy(node, [*others[:place], piece, *others[place:]])[which]
        if row_of(node).pattern == "moves":

            def moved(x: Array, *rest: Array) -> Array:
                return node.apply(*rest[:place], x, *rest[place:])[which]

            return self._mapped(moved, piece, operand, *others)
        piece = self._spread(piece, operand, result)
        spread = functools.partial(jnp.broadcast_to, shape=piece.shape)
        others = [self._traced(spread, x) if x.shape else x for x in others]
        shape = Value(piece.shape, result.dtype)
        return self._copy(node, [*others[:place], piece, *others[place:]], [shape])[0]

    def _copy(
        self, node: Node, operands: Sequence[Value], results: Sequence[Value] = ()
    ) -> Sequence[Value]:
        if (key := (node.apply, *operands)) not in self._made:
            copy = dataclasses.replace(node, inputs=operands)
            self._builder.add(copy, results or node.outputs)
            self._note([copy])
        return self._made[key].outputs

    def _spread(self, piece: Value, operand: Value, result: Value) -> Value:
        """Broadcast a piece of an operand as the operand itself is broadcast to its result."""
        if operand.shape == result.shape:
            return piece
        return self._mapped(lambda x: jnp.broadcast_to(x, result.shape), piece, operand)

    def _mapped(
        self, function: Callable[..., Array], piece: Value, of: Value, *rest: Value
    ) -> Value:
        """Apply a function of the value `of` to each alternative in a piece of it."""
        for _ in range(len(piece.shape) - len(of.shape)):
            function = jax.vmap(function, (0, *[None] * len(rest)))
        return self._traced(function, piece, *rest)

    def _traced(self, function: Callable[..., Array], *operands: Value) -> Value:
        count = len((program := self._builder.program).lines)
        (result,) = self._builder.trace(function, *operands, decides=False)
        self._note([line for line in program.lines[count:] if isinstance(line, Node)])
        return result

    def _note(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            self._made.setdefault((node.apply, *node.inputs), node)
            if not (self._dense.isdisjoint(node.inputs) or row_of(node).is_flat):
                self._dense.update(value for value in node.outputs if value.is_real)


def _passing_operands(node: Node) -> Sequence[Value]:
    """Give the operands whose pieces become pieces of a node's result, entry by entry."""
    row = row_of(node)
    if node.name in _TRANSPARENT:
        return node.inputs[:1]
    is_call = "keeps_axes" in node.params  # A call takes operands of fixed shapes.
    is_entrywise = row.pattern == "entrywise" and len(node.outputs) == 1 and not is_call
    is_move = row.pattern == "moves" and not node.params.get("update_jaxpr")
    return node.inputs if is_entrywise or is_move else ()

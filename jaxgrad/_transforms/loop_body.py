"""A scan's body as a graph, and the reads in it whose positions follow from the round alone."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, Packed
from jaxgrad._ir import walker
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph
from jaxgrad._transforms.rows import every_position, with_a_mark_for_filling
from jaxgrad.engine.compiling import compiled_without_optimising


class LoopBody:
    """One round of a scan.

    Attributes:
        firsts, carried, followings: The carry before the loop, before a round and after it.
        scanned, rows: The arrays that the loop runs over, and one round's row of each.
        results: The next carry, and then the rows that the round adds to the loop's outputs.
        stacked: For each stacked output of the loop, its row.
    """

    def __init__(self, loop: Node) -> None:
        consts, carries = walker.scan_counts(loop.params["equation"])
        self.loop, self.length = loop, loop.params["length"]
        self.firsts, self.scanned = loop.inputs[consts:][:carries], loop.inputs[consts + carries :]
        self.carried = list(map(graph.like, self.firsts))
        self.rows = [Value(value.shape[1:], value.dtype) for value in self.scanned]
        operands = [*loop.inputs[:consts], *self.carried, *self.rows]
        self.results = graph.read(walker.bodies(loop.params["equation"])[0], operands, loop).outputs
        self.followings = self.results[:carries]
        self.stacked = dict(zip(loop.outputs[carries:], self.results[carries:], strict=True))

    def reads_by_the_round(self) -> list[Node]:
        """Find reads of outer arrays, such as `u[2 * i + 1]`, whose indices are not random."""
        nodes = graph.ordered(self.results)
        varying = graph.following([*self.carried, *self.rows], nodes)
        reads = [
            node
            for node in nodes
            if node.name in ("dynamic_slice", "gather") and node.inputs[0] not in varying
            if node.outputs[0] in varying and node.inputs[0].size >= self.length
        ]
        known = self._counters() if reads else {}
        return [node for node in reads if _follows_only(node.inputs[1:], known)]

    def positions(self, reads: list[Node]) -> list[np.ndarray]:
        """Give the flat positions that each of those reads takes, with the rounds first."""
        if not reads:
            return []
        known = self._counters()
        carried = [value for value in self.carried if value in known]
        rows = [value for value in self.rows if value in known]
        followings = [self.followings[self.carried.index(value)] for value in carried]

        def once(carry: list[Array], row: list[Array]) -> Packed:
            given = dict(zip([*carried, *rows], [*carry, *row], strict=True))
            return graph.run(followings, given), [_positions_read(node, given) for node in reads]

        def every_round() -> list[Array]:
            start, scanned = (
                graph.run([known[v] for v in values], {}) for values in (carried, rows)
            )
            way = -1 if self.loop.params["reverse"] else 1
            return lax.scan(once, start, [array[::way] for array in scanned], self.length)[1]

        with jax.core.eval_context():
            found = compiled_without_optimising(every_round)()
        return [np.asarray(each, int) for each in found]

    def _counters(self) -> dict[Value, Value]:
        """List the carries and the rows that follow from constants alone, each with its origin."""
        pairs = zip([*self.carried, *self.rows], [*self.firsts, *self.scanned], strict=True)
        known = {value: origin for value, origin in pairs if _follows_only([origin], {})}
        while lost := [
            value
            for value, following in zip(self.carried, self.followings, strict=True)
            if value in known and not _follows_only([following], known)
        ]:
            del known[lost[0]]
        return known


def _follows_only(values: Sequence[Value], known: dict[Value, Value]) -> bool:
    leaves = (value for value in graph.needed(values) if not value.node)
    return all(value in known or isinstance(value.constant, np.ndarray) for value in leaves)


def _positions_read(node: Node, given: dict[Value, Array]) -> Array:
    positions = jnp.asarray(every_position(node.inputs[0]), jnp.int32)
    indices = graph.run(node.inputs[1:], given)
    return with_a_mark_for_filling(node.outputs[0], positions, *indices)[0]

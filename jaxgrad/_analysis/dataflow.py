"""Dataflow analysis: which values of a program can affect which, through its loops too.

The values are the vertices of a graph, with an edge from each operand to each result. A loop adds
an edge back from each carry's last value to its first. Every question is then one of reachability.
An edge is a *slope* if a derivative passes along it. So in `y = floor(x) * z`, both `x` and `z`
affect `y`, but only `z` moves it.

A path may stand for no real effect, as in `x - x`. But every real effect has a path.
"""

import collections
from collections.abc import Iterable, Sequence

from jaxgrad._ir.primitives import row_of
from jaxgrad._ir.program import Node, Program, Value


class Dataflow:
    """The graph of some programs' values. Each of `links` adds an edge, as from step to step."""

    def __init__(
        self, programs: Iterable[Program], links: Iterable[tuple[Value, Value]] = ()
    ) -> None:
        self._slopes: dict[Value, list[Value]] = collections.defaultdict(list)
        self._effects: dict[Value, list[Value]] = collections.defaultdict(list)
        self._causes: dict[Value, list[Value]] = collections.defaultdict(list)
        lines = (line for program in programs for _, line in program.nested())
        self.nodes = [line for line in lines if isinstance(line, Node)]
        for node in self.nodes:
            self._add(node)
        for source, target in links:
            self._join(source, target)

    def moved_by(self, sources: Iterable[Value]) -> set[Value]:
        """Give the values that have a derivative in any of the sources."""
        return _reach(self._slopes, sources)

    def affected_by(self, sources: Iterable[Value]) -> set[Value]:
        return _reach(self._effects, sources)

    def affecting(self, *targets: Value) -> set[Value]:
        return _reach(self._causes, targets)

    def _join(self, source: Value, target: Value, slope: bool = True) -> None:
        self._effects[source].append(target)
        self._causes[target].append(source)
        if slope and source.is_real and target.is_real:
            self._slopes[source].append(target)

    def _pair(self, sources: Sequence[Value], targets: Sequence[Value]) -> None:
        for source, target in zip(sources, targets, strict=False):
            self._join(source, target)

    def _add(self, node: Node) -> None:
        if loop := node.loop:
            self._pair(node.inputs, loop.body.inputs)
            self._pair(loop.body.outputs[: loop.carries], loop.body.inputs[loop.consts :])
            self._pair(loop.body.outputs, node.outputs)
            if not loop.length:  # It may run no round at all, and its test decides how many.
                self._pair(node.inputs[loop.consts :], node.outputs)
                for output in node.outputs:
                    self._join(loop.body.outputs[-1], output)
            return
        stops = row_of(node).is_flat or node.name == "stop_gradient"
        if node.name in ("swap", "addupdate"):  # These write to their first operand.
            self._join(node.inputs[1], node.inputs[0])
        for source in _operands_that_count(node):
            slope = source in node.params["slopes"] if node.name == "draw" else not stops
            for target in node.outputs:
                self._join(source, target, slope)


def _operands_that_count(node: Node) -> Sequence[Value]:
    if node.name == "custom_derivative":  # The others may set its slope, but not its value.
        return node.inputs[:1]
    if node.name == "custom_linear_solve":
        # The matrix and the right side count, but the factors do not.
        counts = node.params["const_lengths"]
        return [*node.inputs[: counts.matvec], *node.inputs[sum(counts) :]]
    return node.inputs


def _reach(edges: dict[Value, list[Value]], sources: Iterable[Value]) -> set[Value]:
    reached = set(sources)
    frontier = list(reached)
    while frontier:
        new = set(edges.get(frontier.pop(), ())) - reached
        reached |= new
        frontier.extend(new)
    return reached

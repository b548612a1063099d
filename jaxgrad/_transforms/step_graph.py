"""One step of a recursion as a graph: what lifting makes, and what becomes a `Recursion`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph
from jaxgrad._transforms.keyed_draws import NoiseSource


class Input(NamedTuple):
    """Noise that each step draws.

    Attributes:
        first, stride: Its flat positions in the source are `first + t * stride` at step t.
        when: Whether this step uses it, if not all do.
    """

    value: Value
    source: NoiseSource
    first: np.ndarray | None = None
    stride: np.ndarray | None = None
    when: Value | None = None


class Entry(NamedTuple):
    """An array of the state, with its first value and its next."""

    value: Value
    first: Value
    following: Value


@dataclasses.dataclass(frozen=True)
class StepGraph:
    """A function with no loop to lift is one step, with no state.

    Attributes:
        costs: Those of one step, for each output.
        final: Those at the end, from the last state and the last step's inputs.
        stop: Whether the run is over in this state, if it has no fixed length.
        is_steady: Whether every step is alike, and the output is the mean of their costs.
        indexes_theta: Whether each step reads a part of theta of its own.
    """

    theta: Sequence[Value]
    inputs: Sequence[Input]
    costs: Sequence[Value]
    effects: Sequence[Value] = ()
    state: Sequence[Entry] = ()
    final: Sequence[Value] = ()
    stop: Value | None = None
    horizon: int = 1
    warmup: int = 0
    is_steady: bool = False
    indexes_theta: bool = False

    @property
    def results(self) -> list[Value]:
        """List what one step computes: its effects, its costs and the next state."""
        return [*self.effects, *self.costs, *(entry.following for entry in self.state)]

    @property
    def roots(self) -> list[Value]:
        return [*self.results, *self.final]

    def readers(self) -> dict[Value, list[Node | None]]:
        """Map each value that is used to the nodes that read it, with None if it is a root."""
        found: dict[Value, list[Node | None]] = {root: [None] for root in self.roots}
        for node in graph.ordered(self.roots):
            for value in node.inputs:
                found.setdefault(value, []).append(node)
        return found

    def rewired(self, redirect: graph.Redirect, inputs: Sequence[Input]) -> "StepGraph":
        """Carry out a redirect, and keep those of these inputs that the step then uses."""
        roots = graph.rewired(self.roots, redirect)
        used, rest = graph.needed(roots), iter(roots)
        return dataclasses.replace(
            self,
            inputs=[each for each in inputs if each.value in used],
            effects=[next(rest) for _ in self.effects],
            costs=[next(rest) for _ in self.costs],
            state=[entry._replace(following=next(rest)) for entry in self.state],
            final=list(rest),
        )

"""Where requests for rows end: at an input of the step, in its state, or in the loop's body."""

from collections.abc import Collection, Sequence

import jax.numpy as jnp
import numpy as np

from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph
from jaxgrad._transforms.keyed_draws import NoiseSource
from jaxgrad._transforms.rows import Obstacle, RowReader, Rows, every_position, picked
from jaxgrad._transforms.step_graph import Input


class Columns:
    """The inputs that a function's sources are cut into. No entry of a source may be in two."""

    def __init__(self, sources: dict[Value, NoiseSource]) -> None:
        self.sources = sources
        self.inputs: list[Input] = []
        self._requests: dict[Value, list[Rows]] = {}
        self._places: dict[tuple[Value, int, int], tuple[Value, int]] = {}

    @property
    def cut(self) -> Collection[Value]:
        """Give the sources from which rows have been taken."""
        return self._requests.keys()

    def rows(self, source: Value, rows: Rows) -> Value:
        """Give some rows of a source as inputs, sharing those that earlier requests have made."""
        self._requests.setdefault(source, []).append(rows)
        wanted = _columns(source, rows)
        if new := [column for column in dict.fromkeys(wanted) if column not in self._places]:
            shape = rows.shape if len(new) == len(wanted) else (len(new),)
            value = Value(shape, source.dtype)
            first, stride = (np.reshape([column[k] for column in new], shape) for k in (1, 2))
            self.inputs.append(Input(value, self.sources[source], first, stride))
            self._places |= {column: (value, place) for place, column in enumerate(new)}
        found = [self._places[column] for column in wanted]
        parts = list(dict.fromkeys(value for value, _ in found))
        starts = dict(zip(parts, np.cumsum([0, *(part.size for part in parts)]), strict=False))
        positions = np.reshape([starts[value] + place for value, place in found], rows.shape)
        if len(parts) == 1:
            return picked(parts[0], positions)
        return picked(
            graph.emit(lambda *x: jnp.concatenate([*map(jnp.ravel, x)]), *parts), positions
        )

    def require_separate(self) -> None:
        for source, requests in self._requests.items():
            if len(requests) == 1 and _are_slices(requests[0]):
                continue
            owners = np.full(source.size, -1, np.int32)
            numbers = {column: number for number, column in enumerate(self._places)}
            for rows in requests:
                own = np.reshape([numbers[column] for column in _columns(source, rows)], rows.shape)
                before = owners[positions := rows.listed()]
                owners[positions] = own
                if ((before >= 0) & (before != own)).any() or (owners[positions] != own).any():
                    raise Obstacle("a draw is used in more than one of its rounds")


def _columns(source: Value, rows: Rows) -> list[tuple[Value, int, int]]:
    pairs = zip(rows.first.ravel().tolist(), rows.stride.ravel().tolist(), strict=True)
    return [(source, first, stride) for first, stride in pairs]


def _are_slices(rows: Rows) -> bool:
    """Tell whether the rounds take stretches that lie one after another."""
    return np.ptp(rows.stride) == 0 and np.ptp(rows.first) < np.abs(rows.stride).min()


class FirstRound(Exception):
    """Ends a trial request, with the round of the loop at which its rounds must start."""


class Cutter(RowReader):
    """Answers requests from within the loop.

    Attributes:
        round: The number of the round, from 0.
        kept: The random values from before the loop that the state must hold, by placeholder.
        stacked: For each path that the loop returns, its row in the body.
    """

    def __init__(
        self, nodes: Sequence[Node], loop: Node, theta: Sequence[Value], columns: Columns
    ) -> None:
        super().__init__()
        self._nodes, self._loop, self._theta, self.columns = nodes, loop, theta, columns
        self.random = graph.following(columns.sources, nodes)
        self.moving = graph.following(theta, nodes)
        self.after = graph.following(loop.outputs, nodes)
        self.round = Value((), np.dtype(np.int32))
        self.kept: dict[Value, tuple[Value, np.ndarray]] = {}
        self.stacked: dict[Value, Value] = {}
        self.indexes_theta = False
        self._is_a_trial = False

    def aligned(self, requests: Sequence[tuple[Value, Rows]]) -> tuple[list[Value], range]:
        """Give rows of values that follow the loop, and the rounds in which those rows are due."""
        trial = Cutter(self._nodes, self._loop, self._theta, Columns(self.columns.sources))
        trial.stacked, trial._is_a_trial = self.stacked, True
        try:
            for request in requests:
                trial.rows(*request)
        except FirstRound as found:
            requests = [(value, rows.delayed(found.args[0])) for value, rows in requests]
        return [self.rows(*request) for request in requests], requests[0][1].active

    def whole(self, value: Value) -> Value:
        """Give a value from before the loop, as every round sees it."""
        return (
            self.rows(value, Rows.fixed(every_position(value))) if value in self.random else value
        )

    def _at_an_end(self, value: Value, rows: Rows) -> Value | None:
        if value in self.stacked:
            return self._of_the_body(value, rows)
        if value in self.after:
            return None
        if not rows.stride.any():
            if value not in self.random:
                return picked(value, rows.first)
            self.kept[placeholder := Value(rows.shape, value.dtype)] = value, rows.first
            return placeholder
        if value in self.columns.sources:
            if not rows.stride.all():
                raise Obstacle("a draw is used in more than one of its rounds")
            return self.columns.rows(value, rows)
        is_spread = value.node and value.node.name == "broadcast_in_dim"
        is_constant = not (value in self.random or value in self.moving)
        return self._stuck(value, rows) if is_constant and not is_spread else None

    def _stuck(self, value: Value, rows: Rows) -> Value:
        if value in self.random or value in self.after:
            raise Obstacle("its rounds' draws or results are mixed", value.node)
        self.indexes_theta |= value in self.moving
        first, stride = (positions.astype(np.int32) for positions in rows[:2])
        return graph.emit(
            lambda x, t: x.ravel().at[first + t * stride].get(mode="clip"), value, self.round
        )

    def _of_the_body(self, value: Value, rows: Rows) -> Value:
        row, params = self.stacked[value], self._loop.params
        length, is_reversed = params["length"], params["reverse"]
        index, within = np.divmod(rows.first + rows.active.start * rows.stride, row.size)
        rounds, stride = (length - 1 - index, -row.size) if is_reversed else (index, row.size)
        if self._is_a_trial:
            raise FirstRound(int(rounds.max()))
        keeps_pace = len(rows.active) == 1 or (rows.stride == stride).all()
        if (rounds != rows.active.start).any() or not keeps_pace:
            raise Obstacle("its rounds' results are mixed", self._loop)
        return picked(row, np.asarray(within))


class OutsideReader(RowReader):
    """Answers requests from before or after the loop, without any draw that is not wanted."""

    def __init__(self, columns: Columns, nodes: Sequence[Node]) -> None:
        super().__init__()
        self._columns, self._shared = columns, graph.following(columns.cut, nodes)

    def whole(self, value: Value) -> Value:
        return (
            self.rows(value, Rows.fixed(every_position(value))) if value in self._shared else value
        )

    def _at_an_end(self, value: Value, rows: Rows) -> Value | None:
        if value not in self._shared:
            return picked(value, rows.first)
        return self._columns.rows(value, rows) if value in self._columns.sources else None

    def _stuck(self, value: Value, rows: Rows) -> Value:
        node = value.node
        assert node
        copy = graph.with_inputs(node, list(map(self.whole, node.inputs)))
        return picked(copy.outputs[list(node.outputs).index(value)], rows.first)

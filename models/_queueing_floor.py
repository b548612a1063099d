"""Where the jobs of a queueing network are, and the moves that they can make."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad.models._queueing_parts import MOST_PLACES, Plan
from jaxgrad.models._shared import Array, require_count

FREE, SERVED, PAUSED, BLOCKED = range(4)
_LAST = 2**30


def _first(free: Array, count: Array) -> Array:
    """The first `count` of the places that are free, along the last axis."""
    before = (free[..., None, :] & np.tri(free.shape[-1], k=-1, dtype=bool)).sum(-1)
    return free & (before < jnp.asarray(count)[..., None])


class Line(NamedTuple):
    """Jobs in order. Each keeps its place, where its clock is, as those ahead of it leave."""

    rank: Array  # from 1, and 0 for an empty place
    label: Array

    @classmethod
    def empty(cls, shape: int | tuple[int, ...]) -> "Line":
        return cls(np.zeros(shape, np.int32), np.zeros(shape, np.int32))

    def joined(self, place: Array, label: Array) -> "Line":
        return Line(
            jnp.where(place, self.rank.max() + 1, self.rank), jnp.where(place, label, self.label)
        )

    def without(self, gone: Array, are_neighbours: bool = True) -> "Line":
        if are_neighbours:
            ahead = gone.sum(dtype=jnp.int32) * (self.rank > (self.rank * gone).max())
        else:
            ahead = (gone & (self.rank < self.rank[:, None])).sum(-1, dtype=jnp.int32)
        return Line(jnp.where(gone, 0, self.rank - ahead), jnp.where(gone, 0, self.label))

    def holds(self, label: Array) -> Array:
        return (self.rank > 0) & (self.label == label)


class Floor(NamedTuple):
    """The state of a network."""

    waiting: Array  # by station and class
    started: Array  # by station, class and place: one of the phases above
    lines: dict[str, Line]  # labelled by class, at the stations that need one
    blocked: Line | None  # shaped like `started`, and labelled by destination
    shifts: dict[str, Array]

    @classmethod
    def empty(cls, plan: Plan, longest: int) -> "Floor":
        stations = plan.stations.items()
        places = {n: s.capacity or longest for n, s in stations if plan.has_line(s)}
        for name, count in places.items():
            require_count(f"The length of the line at {name!r}", count, most=MOST_PLACES)
        return cls(
            np.zeros(plan.shape[:2], np.int32),
            np.zeros(plan.shape, np.int32),
            {name: Line.empty(count) for name, count in places.items()},
            Line.empty(plan.shape) if plan.blocks.any() else None,
            {n: np.int32(0) for n, s in stations if len(s.staffing) > 1},
        )

    def count(self, *phases: int) -> Array:
        return sum((self.started == phase).sum(-1, dtype=jnp.int32) for phase in phases)

    @property
    def present(self) -> Array:
        return self.waiting + (self.started != FREE).sum(-1, dtype=jnp.int32)

    def on_duty(self, plan: Plan) -> Array:
        stations = plan.stations.items()
        if not self.shifts:
            return plan.column(lambda station: station.staffing[0])
        return jnp.stack([jnp.array(s.staffing)[self.shifts.get(name, 0)] for name, s in stations])

    def entered(self, plan: Plan, job: Array) -> "Floor":
        """`job` marks a station and a class, or nothing."""
        lines = dict(self.lines)
        for name, row in zip(plan.stations, job, strict=True):
            if name in lines:
                free = lines[name].rank == 0
                place = row.any() & free & (jnp.arange(len(free)) == free.argmax())
                lines[name] = lines[name].joined(place, row.argmax())
        return self._replace(waiting=self.waiting + job, lines=lines)

    def unblocked(self, plan: Plan) -> tuple["Floor", Array, Array]:
        """Move on the longest blocked of the jobs that now can, and say from and to where."""
        assert self.blocked
        has_room, (rank, target) = self.present.sum(1) < plan.capacities, self.blocked
        stations = np.arange(len(has_room))
        turn = jnp.where(
            (rank > 0) & ((target[..., None] == stations) & has_room).any(-1), rank, _LAST
        )
        moves = (turn == turn.min()) & (turn < _LAST)
        job = (stations == jnp.where(moves, target, -1).max())[:, None] & moves.any((0, 2))
        started, blocked = jnp.where(moves, FREE, self.started), self.blocked.without(moves)
        return (
            self._replace(started=started, blocked=blocked).entered(plan, job),
            moves.any(-1),
            job,
        )

    def deadlocked(self, plan: Plan) -> Array:
        """The stations that can never move again, for all their blocked jobs wait on each other."""
        assert self.blocked
        (rank, target), stations = self.blocked, np.arange(len(self.waiting))
        waits_on = ((rank > 0)[..., None] & (target[..., None] == stations)).any((1, 2))
        are_held = self.count(BLOCKED).sum(1) >= plan.column(lambda s: max(s.staffing))
        will_stay = are_held & plan.column(lambda s: s.patience is None)
        is_idle = (self.count(SERVED, PAUSED).sum(1) == 0) & (will_stay | ~self.waiting.any(1))
        stuck = waits_on.any(1) & is_idle
        for _ in stations:
            stuck &= ~(waits_on & ~stuck).any(1)
        return stuck

    def staffed(self, plan: Plan) -> "Floor":
        """Give the servers to the jobs that should have them."""
        higher, on_duty = plan.priorities < plan.priorities[:, None], self.on_duty(plan)[:, None]

        def share(servers: Array, wanted: Array) -> Array:
            return jnp.clip(servers - (wanted[:, None] * higher).sum(-1), 0, wanted)

        started, spare = self.started, on_duty - self.count(SERVED, BLOCKED).sum(1, keepdims=True)
        starts = share(spare, self.waiting)
        if plan.preemptive.any():
            begun = self.count(SERVED, PAUSED)
            given = share(on_duty - self.count(BLOCKED).sum(1, keepdims=True), begun + self.waiting)
            starts = jnp.where(plan.preemptive[:, None], jnp.maximum(given - begun, 0), starts)
            open_ = ((started == SERVED) | (started == PAUSED)) & plan.preemptive[:, None, None]
            started = jnp.where(open_, jnp.where(_first(open_, given), SERVED, PAUSED), started)
        lines = dict(self.lines)
        for number, name in enumerate(plan.stations):
            if name in lines:
                lines[name], own = _called(plan, lines[name], starts[number], spare[number])
                starts = starts.at[number].set(own)
        started = jnp.where(_first(started == FREE, starts), SERVED, started)
        return self._replace(waiting=self.waiting - starts, started=started, lines=lines)


def _called(plan: Plan, line: Line, starts: Array, spare: Array) -> tuple[Line, Array]:
    """The line without the jobs that start, and their number in each class."""
    of_class = line.holds(np.arange(len(starts))[:, None])
    turn, as_they_came = line.rank, len(set(plan.priorities)) == 1
    if not as_they_came:
        later = (of_class * plan.priorities[:, None]).sum(0) * len(turn) + turn
        turn = ((line.rank > 0) & (later <= later[:, None])).sum(-1)
    called = (line.rank > 0) & (turn <= (starts.sum() if plan.are_distinct else spare))
    return line.without(called, as_they_came), (of_class & called).sum(-1, dtype=starts.dtype)

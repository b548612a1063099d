"""Where the jobs of a queueing network are, and the moves that they can make."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.models._queueing_late import Recent
from jaxgrad.models._queueing_plan import Plan
from jaxgrad.models._shared import Array

FREE, SERVED, PAUSED, BLOCKED = range(4)
_LAST = 2**30


def _before(free: Array) -> Array:
    """Give for each place along the last axis, the number of free ones before it.

    It counts the bits of a word for each 32 places, which on a CPU is far quicker than `cumsum`.
    """
    counts: list[Array] = [np.zeros((*free.shape[:-1], 0), np.uint32)]
    earlier: Array = np.uint32(0)
    for start in range(0, free.shape[-1], 32):
        some = free[..., start : start + 32]
        bits = np.uint32(1) << np.arange(some.shape[-1], dtype=np.uint32)
        word = (some * bits).sum(-1, keepdims=True, dtype=jnp.uint32)
        counts.append(earlier + lax.population_count(word & (bits - 1)))
        earlier += lax.population_count(word)
    return jnp.concatenate(counts, -1).astype(jnp.int32)


def _first(free: Array, count: Array) -> Array:
    """Give the first `count` of the places that are free."""
    return free & (_before(free) < jnp.asarray(count)[..., None])


class Line(NamedTuple):
    """Jobs in order. Each keeps its place, where its clock is, as those ahead of it leave."""

    rank: Array  # Ranks count from 1, and 0 marks an empty place.
    label: Array

    @classmethod
    def empty(cls, shape: int | tuple[int, ...]) -> "Line":
        return cls(np.zeros(shape, np.int32), np.zeros(shape, np.int32))

    def joined(self, place: Array, label: Array, behind: Array = 0) -> "Line":
        rank = self.rank.max() + 1 + behind
        return Line(jnp.where(place, rank, self.rank), jnp.where(place, label, self.label))

    def lengthened(self, jobs: Array) -> "Line":
        """Add jobs to the line.

        `jobs` counts those of one class, or is boolean if there is at most one.
        """
        free, label = self.rank == 0, jobs.argmax().astype(jnp.int32)
        if jobs.dtype == bool:
            return self.joined(jobs.any() & free & (jnp.arange(len(free)) == free.argmax()), label)
        return self.joined(_first(free, jobs.sum()), label, _before(free))

    def without(self, gone: Array, are_neighbours: bool = True) -> "Line":
        if are_neighbours:
            ahead = gone.sum(dtype=jnp.int32) * (self.rank > (self.rank * gone).max())
        else:
            ahead = (gone & (self.rank < self.rank[:, None])).sum(-1, dtype=jnp.int32)
        return Line(jnp.where(gone, 0, self.rank - ahead), jnp.where(gone, 0, self.label))

    def holds(self, label: Array) -> Array:
        return (self.rank > 0) & (self.label == label)


class Floor(NamedTuple):
    """The state of a network. A part that it does not need is None."""

    waiting: Array  # So many jobs wait, by station and class.
    started: Array  # Each place has one of the phases above, by station, class and place.
    lines: dict[str, Line]  # The stations that need a line have one, labelled by class.
    blocked: Line | None  # This is shaped like `started`, and labelled by destination.
    shifts: dict[str, Array]
    # So many jobs are in service, by station and class, where they have no places.
    serving: Array = None
    paused: Array = None  # So many of those jobs are pre-empted.
    recent: Any = None  # These jobs may yet be late, in dicts by station and class.
    # This tells for each source whether its law has given something that is no count.
    odd_batches: Any = None

    @classmethod
    def opening(cls, plan: Plan, counts_late: bool) -> "Floor":
        stations, none = plan.stations.items(), np.zeros(plan.shape[:2], np.int32)
        floor = cls(
            none,
            np.zeros(plan.shape, np.int32),
            {name: Line.empty(plan.room(name)) for name, s in stations if plan.has_line(s)},
            Line.empty(plan.shape) if plan.may_be_blocked.any() else None,
            {n: np.int32(0) for n, s in stations if len(s.staffing) > 1},
            serving=none if plan.is_pooled.any() else None,
            paused=none if (plan.is_pooled & plan.preemptive).any() else None,
            recent={
                name: {source: Recent.empty(plan.room(name)) for source in deadlines}
                for name, deadlines in (plan.deadlines if counts_late else {}).items()
            },
            odd_batches=dict.fromkeys(plan.batch_laws, np.False_),
        )
        if not plan.initial.any():
            return floor
        for kind in np.flatnonzero(plan.initial.any(0)):
            floor = floor.entered(plan, plan.initial * (np.arange(len(plan.sources)) == kind))
        return floor.staffed(plan).timed(plan, plan.initial)

    def count(self, *phases: int) -> Array:
        pools = ({SERVED: self.serving, PAUSED: self.paused}.get(phase) for phase in phases)
        placed = sum((self.started == phase).sum(-1, dtype=jnp.int32) for phase in phases)
        return sum((pool for pool in pools if pool is not None), placed)

    @property
    def present(self) -> Array:
        pools = (pool for pool in (self.serving, self.paused) if pool is not None)
        return sum(pools, self.waiting + (self.started != FREE).sum(-1, dtype=jnp.int32))

    def on_duty(self, plan: Plan) -> Array:
        if not self.shifts:
            return plan.servers
        return jnp.stack(
            [
                jnp.array(station.staffing)[self.shifts[name]] if name in self.shifts else most
                for (name, station), most in zip(plan.stations.items(), plan.servers, strict=True)
            ]
        )

    def entered(self, plan: Plan, jobs: Array) -> "Floor":
        """Admit jobs.

        `jobs` marks a station and a class, or nothing, or counts those of a batch.
        """
        lines = {
            name: self.lines[name].lengthened(row)
            for name, row in zip(plan.stations, jobs, strict=True)
            if name in self.lines
        }
        return self._replace(waiting=self.waiting + jobs, lines=lines)

    def timed(self, plan: Plan, joined: Array, earlier: Any = None) -> "Floor":
        """Set a deadline for the jobs that have `joined` and still wait, and none for those served.

        Args:
            earlier: `recent` as it was before the event.
        """

        def updated(name: str, source: str) -> Recent:
            place, taken = plan.place(name, source), (earlier or self.recent)[name][source].size > 0
            return self.recent[name][source].joined(joined[place], taken).cut(self.waiting[place])

        return self._replace(
            recent={name: {s: updated(name, s) for s in row} for name, row in self.recent.items()}
        )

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
        """Give the stations that are deadlocked, as all their blocked jobs wait on each other."""
        assert self.blocked
        (rank, target), stations = self.blocked, np.arange(len(self.waiting))
        waits_on = ((rank > 0)[..., None] & (target[..., None] == stations)).any((1, 2))
        are_held = self.count(BLOCKED).sum(1) >= plan.servers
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
        starts, serving, paused = share(spare, self.waiting), self.serving, self.paused
        if plan.preemptive.any():
            begun = self.count(SERVED, PAUSED)
            given = share(on_duty - self.count(BLOCKED).sum(1, keepdims=True), begun + self.waiting)
            starts = jnp.where(plan.preemptive[:, None], jnp.maximum(given - begun, 0), starts)
            open_ = ((started == SERVED) | (started == PAUSED)) & plan.preemptive[:, None, None]
            started = jnp.where(open_, jnp.where(_first(open_, given), SERVED, PAUSED), started)
            if paused is not None:
                paused = jnp.maximum(begun - given, 0) * (plan.is_pooled & plan.preemptive)[:, None]
                serving += self.paused - paused
        lines = dict(self.lines)
        for number, name in enumerate(plan.stations):
            if name in lines:
                lines[name], own = _called(plan, lines[name], starts[number], spare[number])
                starts = starts.at[number].set(own)
        pooled = starts * plan.is_pooled[:, None]
        return self._replace(
            waiting=self.waiting - starts,
            started=jnp.where(_first(started == FREE, starts - pooled), SERVED, started),
            lines=lines,
            serving=None if serving is None else serving + pooled,
            paused=paused,
        )


def _called(plan: Plan, line: Line, starts: Array, spare: Array) -> tuple[Line, Array]:
    """Give the line without the jobs that start, and their number in each class."""
    of_class = line.holds(np.arange(len(starts))[:, None])
    turn, as_they_came = line.rank, len(set(plan.priorities)) == 1
    if not as_they_came:
        later = (of_class * plan.priorities[:, None]).sum(0) * len(turn) + turn
        turn = ((line.rank > 0) & (later <= later[:, None])).sum(-1)
    called = (line.rank > 0) & (turn <= (starts.sum() if plan.are_distinct else spare))
    return line.without(called, as_they_came), (of_class & called).sum(-1, dtype=starts.dtype)

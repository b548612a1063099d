"""The clocks of a queueing network, and what happens when one fires."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad import Clock, Deadline, dist
from jaxgrad.models._queueing_floor import BLOCKED, FREE, PAUSED, SERVED, Floor
from jaxgrad.models._queueing_parts import timer
from jaxgrad.models._queueing_plan import Plan
from jaxgrad.models._shared import Array

COUNTED = ("admitted", "throughput", "lost", "balked", "reneged", "late")


def clocks(plan: Plan, floor: Floor) -> dict[str, Clock]:
    """Give the network's clocks. In a tie, shifts change first, and deadlines fire last."""
    found: dict[str, Clock] = {}
    for name, shift in floor.shifts.items():
        spans = jnp.array(plan.stations[name].spans, float)
        found[f"{name} changes shift"] = Clock(spans[shift])
    for number, name in enumerate(plan.stations):
        found.update(_station_clocks(plan, floor, number, name))
    for name, source in plan.sources.items():
        found |= {} if source.gap is None else {f"{name} arrives": _arrivals(name, source.gap)}
    for name, row in floor.recent.items():
        for source, recent in row.items():
            found[f"{name} is late for {source}"] = Deadline(
                plan.deadlines[name][source], recent.size > 0
            )
    # A clock with no sound rate is an error if it is ever active, and its name says why.
    return found | {title: Clock(rate=np.nan, active=bad) for title, bad in _faults(plan, floor)}


def _arrivals(name: str, gap: Any) -> Clock:
    if math.prod((clock := timer(gap)).shape) != 1:
        raise ValueError(
            f"The gap of {name!r} has the shape {clock.shape}. Give each stream a Source of its "
            "own, or for rates by the hour use Rate.table."
        )
    return clock


def _station_clocks(
    plan: Plan, floor: Floor, number: int, name: str
) -> Iterator[tuple[str, Clock]]:
    station = plan.stations[name]
    times = map(plan.by_class, (station.service, station.patience))
    for kind, (source, service, patience) in enumerate(zip(plan.sources, *times, strict=True)):
        # A class with no service time should never come, and is an error if it does.
        service = dist.Exponential(rate=jnp.full((), np.nan)) if service is None else service
        if plan.is_pooled[number]:
            busy = floor.serving[number, kind]
            yield f"{name} serves {source}", timer(service, busy > 0, speed=busy)
        else:
            phase = floor.started[number, kind, : plan.servers[number]]
            speed = {"speed": phase == SERVED} if station.preemptive else {}
            is_begun = (phase == SERVED) | (phase == PAUSED)
            yield f"{name} serves {source}", timer(service, is_begun, **speed)
        if patience is not None and name in floor.lines:
            yield f"{name} loses {source}", timer(patience, floor.lines[name].holds(kind))
        elif patience is not None and not plan.is_delay[number]:
            yield f"{name} loses {source}", timer(patience, speed=floor.waiting[number, kind])


def _faults(plan: Plan, floor: Floor) -> Iterator[tuple[str, Array]]:
    for number, name in enumerate(plan.stations):
        outgrown = [(recent.size > 0).all() for recent in floor.recent.get(name, {}).values()]
        if name in floor.lines:
            outgrown.append(floor.waiting[number].sum() > (floor.lines[name].rank > 0).sum())
        if plan.is_delay[number] and not plan.is_pooled[number]:
            outgrown.append(floor.waiting[number].any())
        if outgrown and plan.may_outgrow(name):
            title = f"{name} has more jobs than it can tell apart (raise longest=)"
            yield title, functools.reduce(operator.or_, outgrown)
    for (name, station), present in zip(plan.stations.items(), floor.present, strict=True):
        if rules := list(filter(None, plan.by_class(station.balking))):
            chances = jnp.array([rule(present.sum()) for rule in rules], float)
            yield f"{name} balks (its probability must not be NaN)", jnp.isnan(chances).any()
    for name, is_unsound in plan.unsound_routes().items():
        yield (
            f"{name} routes (probabilities must be 0 or more, and add up to 1 at most)",
            is_unsound,
        )
    for name, is_odd in floor.odd_batches.items():
        yield f"{name} brings a batch (its law must give whole numbers of 0 or more)", is_odd


def inputs(plan: Plan, floor: Floor) -> dict[str, dist.Distribution]:
    """Give the laws of the uniforms that an event may need, such as one to choose a route."""
    timed = {name: plan.stations[name] for name in floor.recent if name not in floor.lines}
    needed = {
        "route": plan.has_choices(),
        "balk": plan.column(lambda s: bool(s.balking)).any(),
        "leaver": any(station.patience is not None for station in timed.values()),
    }
    batches = {f"{name} brings": law for name, law in plan.batch_laws.items()}
    return {name: dist.Uniform() for name, is_needed in needed.items() if is_needed} | batches


def fire(plan: Plan, floor: Floor, event: Any) -> tuple[Floor, dict[str, Array]]:
    """Give the floor after an event, and the jobs that it counts."""
    earlier = floor.recent
    floor, late = _past_deadlines(plan, floor, event)
    floor, reneged = _without_the_impatient(plan, floor, event)
    floor, done, left = _without_the_served(plan, floor, event)
    floor = floor._replace(
        shifts={
            name: (shift + event[f"{name} changes shift"]) % len(plan.stations[name].staffing)
            for name, shift in floor.shifts.items()
        },
        odd_batches={
            name: is_odd | ~_is_count(event[f"{name} brings"])
            for name, is_odd in floor.odd_batches.items()
        },
    )

    come = jnp.array([event.get(f"{source} arrives", False) for source in plan.sources])
    present = floor.present.sum(1)
    target = plan.destination(jnp.append(come, left), present, event.get("route"))
    job = (np.arange(len(present)) == target)[:, None] & (come | left.any(0))
    balked = job & (event["balk"] < _balking(plan, job, present) if "balk" in event else False)
    size, room = _batch(plan, come, event), (plan.capacities - present)[:, None]
    if size is None:
        admitted, refused = job & ~balked & (room > 0), job & ~balked & (room <= 0)
    else:
        wanted, balked = size * (job & ~balked), size * balked
        admitted = jnp.minimum(wanted, room).astype(jnp.int32)
        refused = wanted - admitted
    floor = floor.entered(plan, admitted)

    if floor.blocked:
        is_stuck = (refused.any(1) & plan.blocks).any() & ~come.any()
        stays, left, refused = done & is_stuck, left & ~is_stuck, refused * ~is_stuck
        floor = floor._replace(
            started=jnp.where(stays, BLOCKED, floor.started),
            blocked=floor.blocked.joined(stays, target),
        )
        for _ in range(plan.blocks.sum()):  # Each move frees a place further upstream.
            floor, moved, entered = floor.unblocked(plan)
            left, admitted = left + 1 * moved, admitted + 1 * entered
    counted = admitted, left, refused, balked, reneged, late
    floor = floor.staffed(plan).timed(plan, admitted, earlier)
    return floor, dict(zip(COUNTED, counted, strict=True))


def _firings(plan: Plan, event: Any, verb: str) -> list[list[Array]]:
    """Give the flags of the clocks of one kind that fired, by station and class."""
    names = ([f"{name} {verb} {source}" for source in plan.sources] for name in plan.stations)
    return [[event.get(title, np.False_) for title in row] for row in names]


def _past_deadlines(plan: Plan, floor: Floor, event: Any) -> tuple[Floor, Array]:
    late = [[0] * len(plan.sources) for _ in plan.stations]
    recent = {name: dict(row) for name, row in floor.recent.items()}
    for name, row in recent.items():
        for source in row:
            (number, kind), fired = plan.place(name, source), event[f"{name} is late for {source}"]
            row[source], late[number][kind] = row[source].without_overdue(fired)
    return floor._replace(recent=recent), jnp.array(late)


def _without_the_impatient(plan: Plan, floor: Floor, event: Any) -> tuple[Floor, Array]:
    firings = _firings(plan, event, "loses")
    reneged = jnp.array([[fired.any() for fired in row] for row in firings])

    def position(name: str, source: str) -> Array:
        """Give the position of the job that leaves, counted from the back of its class."""
        number, kind = plan.place(name, source)
        if name in floor.lines:
            line = floor.lines[name]
            own = (
                line.holds(kind) & (line.rank >= (line.rank * firings[number][kind]).max())
            ).sum()
        else:  # Each is as likely as any other.
            own = jnp.ceil(event.get("leaver", 0) * floor.waiting[number, kind])
        return own.astype(jnp.int32) * reneged[number, kind]

    gone = {name: sum(row) > 0 for name, row in zip(plan.stations, firings, strict=True)}
    floor = floor._replace(
        waiting=floor.waiting - reneged,
        lines={n: line.without(gone[n] & (line.rank > 0)) for n, line in floor.lines.items()},
        recent={
            name: {s: recent.without_job(position(name, s)) for s, recent in row.items()}
            for name, row in floor.recent.items()
        },
    )
    return floor, reneged


def _without_the_served(plan: Plan, floor: Floor, event: Any) -> tuple[Floor, Array, Array]:
    """Remove the job whose service has ended, and give its place, and its station and class."""
    firings, width = _firings(plan, event, "serves"), plan.shape[2]

    def by_place(fired: Array) -> Array:
        return jnp.pad(fired, (0, width - len(fired))) if fired.ndim else np.zeros(width, bool)

    done = jnp.array([list(map(by_place, row)) for row in firings])
    left = jnp.array([[fired.any() for fired in row] for row in firings])
    serving = None if floor.serving is None else floor.serving - (left & plan.is_pooled[:, None])
    return floor._replace(started=jnp.where(done, FREE, floor.started), serving=serving), done, left


def _is_count(size: Array) -> Array:
    return (size >= 0) & (size == jnp.int32(size))


def _batch(plan: Plan, come: Array, event: Any) -> Array | None:
    """Give the number of jobs that move together, or None if that is always 1."""
    sizes = [event.get(f"{name} brings", source.batch) for name, source in plan.sources.items()]
    if not plan.batch_laws and set(map(int, sizes)) == {1}:
        return None
    return jnp.where(
        come.any(), (jnp.array(sizes).astype(jnp.int32) * come).sum(dtype=jnp.int32), 1
    )


def _balking(plan: Plan, job: Array, present: Array) -> Array:
    chances = [
        [balking(n) if balking else 0.0 for balking in plan.by_class(station.balking)]
        for station, n in zip(plan.stations.values(), present, strict=True)
    ]
    return jnp.where(job, jnp.array(chances, float), 0).sum()

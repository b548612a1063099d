"""A network of queues, as an event model."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad import Clock, Events, dist
from jaxgrad.models._queueing_floor import BLOCKED, FREE, PAUSED, SERVED, Floor
from jaxgrad.models._queueing_parts import Plan, Source, Station, timer
from jaxgrad.models._shared import Array, Theta, choose, require_count

_COUNTED = ("admitted", "throughput", "lost", "balked", "reneged")
_TIMED = ("waiting", "present", "blocked", "utilisation")


def queueing_network(
    network: Callable[[Theta], Mapping[str, Source | Station]],
    until: Any,
    *,
    report: Sequence[str] = _COUNTED + _TIMED,
    longest: int = 32,
    **options: Any,
) -> Events:
    """A network that starts empty. Its output is `output[measure][station][source]`.

    The measures `admitted`, `throughput`, `lost`, `balked` and `reneged` are jobs for each unit of
    time. `waiting` (pre-empted jobs included), `present` and `blocked` are mean numbers of jobs,
    and `utilisation` is the mean share of the servers on duty that are serving. For the mean
    waits, use `estimate(...).apply(mean_waits)`. Stations that block each other for good draw a
    warning, for the output then depends on `until`.

    Args:
        network: `network(theta)`, a dict from names to `Source`s and `Station`s.
        until: The end.
        report: The measures to give. Fewer are quicker.
        longest: The most that can wait at a station with no `capacity`, if it must tell them
            apart: for a patience that is not exponential, or classes of equal priority. More is an
            error.
        options: For `Events`, such as `warmup` or `bounds`.
    """
    require_count("longest", longest)
    for measure in report:
        choose("Each measure in report", measure, dict.fromkeys(_COUNTED + _TIMED))

    def named(plan: Plan, measures: dict[str, Array]) -> dict[str, Any]:
        def by_name(table: Array) -> Any:
            rows = (dict(zip(plan.sources, row, strict=True)) for row in table)
            return dict(zip(plan.stations, rows, strict=True))

        return {name: by_name(table) for name, table in measures.items() if name in report}

    def fire(theta: Theta, floor: Floor, event: Any) -> tuple[Floor, Any]:
        floor, counted = _fire(plan := Plan(network(theta)), floor, event)
        return floor, named(plan, dict(zip(_COUNTED, counted, strict=True)))

    def cost_rate(theta: Theta, floor: Floor) -> Any:
        plan = Plan(network(theta))
        serving = floor.count(SERVED)
        staff = jnp.maximum(jnp.maximum(floor.on_duty(plan), serving.sum(1)), 1)[:, None]
        timed = (
            floor.waiting + floor.count(PAUSED),
            floor.present,
            floor.count(BLOCKED),
            serving / staff,
        )
        return named(plan, dict(zip(_TIMED, timed, strict=True)))

    def inputs(theta: Theta, floor: Floor) -> dict[str, dist.Distribution]:
        plan = Plan(network(theta))
        needed = {"route": plan.has_choices(), "balk": plan.column(lambda s: bool(s.balking)).any()}
        return {name: dist.Uniform() for name, is_needed in needed.items() if is_needed}

    def alerts(theta: Theta, floor: Floor) -> dict[str, Array]:
        if not (plan := Plan(network(theta))).may_deadlock():
            return {}
        stuck = zip(plan.stations, floor.deadlocked(plan), strict=True)
        return {f"the station {name!r} is in a deadlock": flag for name, flag in stuck}

    return Events(
        lambda theta, floor: _clocks(Plan(network(theta)), floor),
        lambda theta: Floor.empty(Plan(network(theta)), longest),
        fire,
        until=until,
        cost_rate=cost_rate,
        inputs=inputs,
        alerts=alerts,
        reduce=options.pop("reduce", "mean"),
        **options,
    )


def mean_waits(mean: Mapping[str, Any]) -> dict[str, Any]:
    """By station and class, from a network's mean output by Little's law. 0 where no job comes."""
    return jax.tree.map(
        lambda waiting, admitted: waiting / jnp.where(admitted > 0, admitted, np.inf),
        mean["waiting"],
        mean["admitted"],
    )


def _clocks(plan: Plan, floor: Floor) -> dict[str, Clock]:
    """Shifts change first, in a tie."""
    clocks = {}
    for name, shift in floor.shifts.items():
        shifts: Any = plan.stations[name].servers
        clocks[f"{name} changes shift"] = Clock(
            jnp.array([span for span, _ in shifts], float)[shift]
        )
    for number, (name, station) in enumerate(plan.stations.items()):
        times = map(plan.by_class, (station.service, station.patience))
        for kind, (source, service, patience) in enumerate(zip(plan.sources, *times, strict=True)):
            phase = floor.started[number, kind, : max(station.staffing)]
            speed = {"speed": phase == SERVED} if station.preemptive else {}
            # A class with no service time should never come, and is an error if it does.
            clocks[f"{name} serves {source}"] = timer(
                np.nan if service is None else service,
                (phase == SERVED) | (phase == PAUSED),
                **speed,
            )
            if patience is not None and name in floor.lines:
                clocks[f"{name} loses {source}"] = timer(patience, floor.lines[name].holds(kind))
            elif patience is not None:
                clocks[f"{name} loses {source}"] = timer(
                    patience, speed=floor.waiting[number, kind]
                )
        if name in floor.lines and station.capacity is None:
            overflows = floor.waiting[number].sum() > len(floor.lines[name].rank)
            clocks[f"{name} has too long a line (raise longest=)"] = Clock(
                rate=np.nan, active=overflows
            )
    clocks |= {f"{name} arrives": timer(s.gap) for name, s in plan.sources.items()}
    for name, is_unsound in plan.unsound_routes().items():
        title = f"{name} routes (probabilities must be 0 or more, and add up to 1 at most)"
        clocks[title] = Clock(rate=np.nan, active=is_unsound)
    return clocks


def _fire(plan: Plan, floor: Floor, event: Any) -> tuple[Floor, tuple[Array, ...]]:
    """The floor after an event, and the jobs that it counts."""

    def rung(verb: str, shaped: Callable[[Array], Array]) -> Array:
        names = ([f"{s} {verb} {source}" for source in plan.sources] for s in plan.stations)
        return jnp.array([[shaped(event.get(name, np.False_)) for name in row] for row in names])

    done = rung("serves", lambda rang: jnp.pad(rang, (0, plan.shape[2] - len(rang))))
    come = jnp.array([event[f"{source} arrives"] for source in plan.sources])
    reneged = rung("loses", jnp.any)
    floor = _without_the_impatient(plan, floor, event)._replace(
        waiting=floor.waiting - reneged,
        started=jnp.where(done, FREE, floor.started),
        shifts={
            name: (shift + event[f"{name} changes shift"]) % len(plan.stations[name].staffing)
            for name, shift in floor.shifts.items()
        },
    )
    present, left = floor.present.sum(1), done.any(-1)
    target = plan.destination(jnp.append(come, left), present, event.get("route"))
    job = (np.arange(len(present)) == target)[:, None] & (come | left.any(0))
    balked = job & (event["balk"] < _balking(plan, job, present) if "balk" in event else False)
    refused = job & ~balked & (present >= plan.capacities)[:, None]
    stuck = refused & plan.blocks[:, None] & ~come.any()
    admitted = job & ~balked & ~refused
    floor = floor.entered(plan, admitted)
    if floor.blocked:
        stays, left = done & stuck.any(), left & ~stuck.any()
        floor = floor._replace(
            started=jnp.where(stays, BLOCKED, floor.started),
            blocked=floor.blocked.joined(stays, target),
        )
        for _ in range(plan.blocks.sum()):  # each move frees a place further upstream
            floor, moved, entered = floor.unblocked(plan)
            left, admitted = left + 1 * moved, admitted + 1 * entered
    return floor.staffed(plan), (admitted, left, refused & ~stuck, balked, reneged)


def _without_the_impatient(plan: Plan, floor: Floor, event: Any) -> Floor:
    def gone(name: str) -> Array:
        rang = (event.get(f"{name} loses {source}", False) for source in plan.sources)
        return functools.reduce(operator.or_, rang, np.zeros(len(floor.lines[name].rank), bool))

    return floor._replace(
        lines={name: line.without(gone(name)) for name, line in floor.lines.items()}
    )


def _balking(plan: Plan, job: Array, present: Array) -> Array:
    chances = [
        [balking(n) if balking else 0.0 for balking in plan.by_class(station.balking)]
        for station, n in zip(plan.stations.values(), present, strict=True)
    ]
    return jnp.where(job, jnp.array(chances, float), 0).sum()

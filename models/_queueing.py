"""A network of queues, as an event model."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad import Events
from jaxgrad.models import _queueing_events as events
from jaxgrad.models._queueing_floor import BLOCKED, PAUSED, SERVED, Floor
from jaxgrad.models._queueing_parts import Source, Station, mean_servers
from jaxgrad.models._queueing_plan import Plan
from jaxgrad.models._shared import Array, Theta, choose, require_count

_TIMED = ("waiting", "present", "blocked", "utilisation")


class _OverWindow(functools.partial):
    """A cost rate that takes the warm-up and the end as its first argument."""


class _Network(Events):
    """Tells its cost rate over which hours it is averaged, also after `replace`."""

    def __init__(self, *functions: Any, **options: Any) -> None:
        if isinstance(rate := options["cost_rate"], _OverWindow):
            options["cost_rate"] = _OverWindow(
                rate.func, (options.get("warmup", 0), options["until"])
            )
        super().__init__(*functions, **options)


def queueing_network(
    network: Callable[[Theta], Mapping[str, Source | Station]],
    until: Any,
    *,
    report: Sequence[str] | None = None,
    longest: int = 32,
    **options: Any,
) -> Events:
    """Build a network of queues. Its output is `output[measure][station][source]`.

    The measures `admitted`, `throughput`, `lost`, `balked` and `reneged` are jobs for each unit of
    time, as is `late` if a station has `within`. `waiting` (pre-empted jobs included), `present`
    and `blocked` are mean numbers of jobs, and `utilisation` is the servers' busy hours over their
    hours on duty. For the mean waits, use `estimate(...).apply(mean_waits)`. Stations that
    block each other for good draw a warning, for the output then depends on `until`.

    Args:
        network: `network(theta)`, a dict from names to `Source`s and `Station`s.
        until: The end.
        report: The measures to give, by default all. Fewer are quicker.
        longest: The most jobs that a station with no `capacity` can tell apart, besides those that
            the network starts with. It must do so with those that are not yet late; that wait
            with a patience that is not exponential, or in classes of equal priority; or that are
            in a pure delay that is not exponential. More is an error, and less is quicker.
        options: For `Events`, such as `warmup` or `bounds`.
    """
    require_count("longest", longest)
    for measure in report or ():
        choose("Each measure in report", measure, dict.fromkeys(events.COUNTED + _TIMED))

    def plan_at(theta: Theta) -> Plan:
        return Plan(network(theta), longest)

    def is_reported(plan: Plan, measure: str) -> bool:
        if report is None:
            return measure != "late" or bool(plan.deadlines)
        return measure in report

    def named(plan: Plan, measures: dict[str, Array]) -> dict[str, Any]:
        def by_name(table: Array) -> Any:
            rows = (dict(zip(plan.sources, row, strict=True)) for row in table)
            return dict(zip(plan.stations, rows, strict=True))

        return {name: by_name(table) for name, table in measures.items() if is_reported(plan, name)}

    def init(theta: Theta) -> Floor:
        counts_late = is_reported(plan := plan_at(theta), "late")
        if counts_late and not plan.deadlines:
            raise ValueError("report= asks for 'late', but no Station has within=. Give one that.")
        return Floor.opening(plan, counts_late)

    def fire(theta: Theta, floor: Floor, event: Any) -> tuple[Floor, Any]:
        floor, counted = events.fire(plan := plan_at(theta), floor, event)
        return floor, named(plan, counted)

    def cost_rate(window: tuple[float, Any], theta: Theta, floor: Floor) -> Any:
        plan, serving = plan_at(theta), floor.count(SERVED)
        start, end = window[0], window[1](theta) if callable(window[1]) else np.max(window[1])
        staff = jnp.array([mean_servers(s, start, end) for s in plan.stations.values()])
        timed = (
            floor.waiting + floor.count(PAUSED),
            floor.present,
            floor.count(BLOCKED),
            serving / jnp.where(staff > 0, staff, np.inf)[:, None],
        )
        return named(plan, dict(zip(_TIMED, timed, strict=True)))

    def alerts(theta: Theta, floor: Floor) -> dict[str, Array]:
        if not (plan := plan_at(theta)).may_deadlock():
            return {}
        stuck = zip(plan.stations, floor.deadlocked(plan), strict=True)
        return {f"the station {name!r} is in a deadlock": flag for name, flag in stuck}

    def rotas(theta: Theta) -> list[Array]:
        return [sum(s.spans) for s in plan_at(theta).stations.values() if len(s.spans) > 1]

    return _Network(
        lambda theta, floor: events.clocks(plan_at(theta), floor),
        init,
        fire,
        until=until,
        cost_rate=_OverWindow(cost_rate),
        inputs=lambda theta, floor: events.inputs(plan_at(theta), floor),
        alerts=alerts,
        period=options.pop("period", rotas),
        reduce=options.pop("reduce", "mean"),
        **options,
    )


def mean_waits(mean: Mapping[str, Any]) -> dict[str, Any]:
    """Compute the mean waits by station and class, by Little's law, with 0 where no job comes."""
    return jax.tree.map(
        lambda waiting, admitted: waiting / jnp.where(admitted > 0, admitted, np.inf),
        mean["waiting"],
        mean["admitted"],
    )

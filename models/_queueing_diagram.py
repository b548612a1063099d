"""What a picture of a queueing network shows, and where."""

import collections
import math
from collections.abc import Iterator, Mapping

from jaxgrad import Rate, dist
from jaxgrad.models._queueing_parts import Route, Source, Station, targets_of
from jaxgrad.models._queueing_plan import Plan


def arrows(plan: Plan) -> dict[tuple[str, str], str]:
    """Label each route. A label names a class only where that class has a route of its own."""
    labels: dict[tuple[str, str], list[str]] = collections.defaultdict(list)
    for name, part in (plan.sources | plan.stations).items():
        routes = plan.by_class(part.to) if name in plan.stations else [part.to]
        is_shared = all(route is part.to for route in routes)
        for source, route in (
            [("", part.to)] if is_shared else zip(plan.sources, routes, strict=True)
        ):
            for target in targets_of(route):
                labels[name, target].append(f"{source} {_rule(route, target)}".strip())
    return {ends: ", ".join(words) for ends, words in labels.items()}


def _rule(route: Route, target: str) -> str:
    if isinstance(route, Mapping):
        return f"{float(route[target]):.0%}"
    return "" if isinstance(route, str) else "if shortest"


def places(plan: Plan) -> dict[str, tuple[float, float]]:
    """Place the parts. A part's column is the fewest moves that reach it from a source."""
    columns, seen, ends = [list(plan.sources)], set(plan.sources), list(arrows(plan))
    while unseen := [name for name in plan.stations if name not in seen]:
        reached = [name for name in unseen if any((last, name) in ends for last in columns[-1])]
        columns.append(reached or unseen)
        seen.update(columns[-1])
    return {
        name: (x, 0.6 * ((len(column) - 1) / 2 - y))
        for x, column in enumerate(columns)
        for y, name in enumerate(column)
    }


def caption(name: str, part: Source | Station) -> str:
    """Write the text that a diagram shows for a source or a station."""
    return "\n".join([name, *(_of_source(part) if isinstance(part, Source) else _of_station(part))])


def _of_source(source: Source) -> Iterator[str]:
    if isinstance(source.gap, Rate):
        yield "varying rate"
    if source.initial:
        yield f"{source.initial} at the start" + ", closed" * (source.gap is None)
    if isinstance(source.batch, dist.Distribution) or source.batch != 1:
        yield "in batches"
    if source.priority:
        yield f"priority {source.priority}"


def _of_station(station: Station) -> Iterator[str]:
    fewest, most = min(station.staffing), max(station.staffing)
    count = str(most) if fewest == most else f"{fewest} to {most}"
    yield "delay" if most == math.inf else f"{count} server{'s' * (most > 1)}"
    if station.capacity:
        yield f"room for {station.capacity}" + ", blocks" * station.blocks
    if station.patience is not None:
        yield "jobs renege"

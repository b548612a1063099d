"""A queueing network at one theta, checked, and turned into tables."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxgrad import Rate, dist
from jaxgrad.models._queueing_parts import (
    MOST_PLACES,
    Route,
    Source,
    Station,
    is_memoryless,
    targets_of,
    timer,
)
from jaxgrad.models._shared import Array, require_count

LEAVE = -1
_MOST_PARTS = 1000
_MOST_JOBS = 10**9


class Plan:
    """A plan is a checked network at one theta, as arrays over stations, classes and servers."""

    def __init__(self, parts: Mapping[str, Source | Station], longest: int) -> None:
        listed = parts.items() if isinstance(parts, Mapping) else ()
        self.sources = {name: part for name, part in listed if isinstance(part, Source)}
        self.stations = {name: part for name, part in listed if isinstance(part, Station)}
        if not self.sources or not self.stations or len(self.sources | self.stations) < len(parts):
            raise TypeError(
                "network must return a dict from names to parts, with a Source and a Station at "
                f"least, not {parts!r}."
            )
        require_count("The number of sources and stations", len(parts), most=_MOST_PARTS)
        self.longest = longest
        self.priorities = np.array([source.priority for source in self.sources.values()])
        self.are_distinct = len(set(self.priorities)) == len(self.sources)
        self.capacities = self.column(lambda s: s.capacity or np.iinfo(np.int32).max)
        self.blocks = self.column(lambda s: s.blocks and s.capacity is not None)
        self.preemptive = self.column(lambda s: s.preemptive)
        self.is_delay = self.column(lambda s: s.servers == math.inf)
        if self.preemptive.any() and not self.are_distinct:
            raise ValueError("With a preemptive station, each Source needs a priority of its own.")
        for name, source in self.sources.items():
            self._check_source(name, source)
        for (name, station), jobs in zip(self.stations.items(), self.initial, strict=True):
            self._check_station(name, station, jobs.sum())

    @functools.cached_property
    def initial(self) -> np.ndarray:
        """Give the jobs that are there at time 0."""
        table = np.zeros((len(self.stations), len(self.sources)), np.int32)
        for kind, source in enumerate(self.sources.values()):
            if source.initial:
                table[self._number(source.to), kind] = source.initial
        return table

    @functools.cached_property
    def leads(self) -> np.ndarray:
        """Tell for each class whether a route leads from one station to another."""
        leads = np.zeros((len(self.sources), *(len(self.stations),) * 2), bool)
        for number, station in enumerate(self.stations.values()):
            for kind, route in enumerate(self.by_class(station.to)):
                leads[kind, number, list(map(self._number, targets_of(route)))] = True
        return leads

    @functools.cached_property
    def may_be_blocked(self) -> np.ndarray:
        return (self.leads & self.blocks).any((0, 2))

    @functools.cached_property
    def is_pooled(self) -> np.ndarray:
        """Tell whether it is enough to count a station's jobs in service, and not place each."""

        def can_be_counted(service: Any) -> bool:
            return service is None or (is_memoryless(service) and not timer(service).shape)

        are_alike = self.column(lambda s: all(map(can_be_counted, self.by_class(s.service))))
        return are_alike & ~self.may_be_blocked

    @functools.cached_property
    def servers(self) -> np.ndarray:
        """Give the most servers of each station.

        A delay that keeps places has one for each place.
        """
        return np.array(
            [
                max(s.staffing) if s.servers != math.inf else _MOST_JOBS if pooled else self.room(n)
                for (n, s), pooled in zip(self.stations.items(), self.is_pooled, strict=True)
            ]
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.stations), len(self.sources), (self.servers * ~self.is_pooled).max()

    @property
    def is_open(self) -> bool:
        return any(source.gap is not None for source in self.sources.values())

    @property
    def batch_laws(self) -> dict[str, dist.Distribution]:
        batches = {name: source.batch for name, source in self.sources.items()}
        return {name: b for name, b in batches.items() if isinstance(b, dist.Distribution)}

    @property
    def deadlines(self) -> dict[str, dict[str, Array]]:
        """Give each `within` that is set, by station and class."""
        rows = {
            name: dict(zip(self.sources, self.by_class(station.within), strict=True))
            for name, station in self.stations.items()
            if station.within is not None
        }
        return {n: {s: w for s, w in row.items() if w is not None} for n, row in rows.items()}

    def place(self, name: str, source: str) -> tuple[int, int]:
        """Give that of a station and a class in the tables."""
        return self._number(name), list(self.sources).index(source)

    def room(self, name: str) -> int:
        """Give the places that a station keeps for jobs that it must tell apart."""
        capacity, initial = self.stations[name].capacity, int(self.initial.sum())
        if self.is_open:
            places = capacity or initial + self.longest
        else:
            places = min(capacity or initial, initial)
        require_count(f"The number of jobs that {name!r} must tell apart", places, most=MOST_PLACES)
        return places

    def may_outgrow(self, name: str) -> bool:
        return self.is_open and self.stations[name].capacity is None

    def column(self, read: Callable[[Station], Any]) -> np.ndarray:
        return np.array([read(station) for station in self.stations.values()])

    def by_class(self, value: Any) -> list[Any]:
        """Give a station's argument for each class. A class that a dict leaves out gets None."""
        if isinstance(value, Mapping) and value and set(value) <= set(self.sources):
            return [value.get(name) for name in self.sources]
        return [value] * len(self.sources)

    def has_line(self, station: Station) -> bool:
        """Tell whether it matters who waits where, and not only how many of each class."""
        timed = (p is not None and not is_memoryless(p) for p in self.by_class(station.patience))
        return station.servers != math.inf and (any(timed) or not self.are_distinct)

    def destination(self, origin: Array, present: Array, u: Array) -> Array:
        """Choose a job's next station.

        `origin` marks a row of a table of the sources, and then of each station's classes.
        """
        routes = [route for _, route in self.routes]
        width = max(len(route) if isinstance(route, Mapping) else 0 for route in routes)
        ends, targets = zip(
            *(self._branches(route, present, width) for route in routes), strict=True
        )
        branch = sum(
            u > jnp.where(origin, jnp.array(end), 0).sum() for end in zip(*ends, strict=True)
        )
        chosen = origin[:, None] & (jnp.arange(width + 1) == branch)
        return jnp.where(chosen, jnp.array(targets), LEAVE).max()

    @property
    def routes(self) -> list[tuple[str, Route]]:
        """Give the route out of each source, and then of each station's classes."""
        onward = ((n, route) for n, s in self.stations.items() for route in self.by_class(s.to))
        return [*((name, source.to) for name, source in self.sources.items()), *onward]

    def has_choices(self) -> bool:
        return any(isinstance(route, Mapping) for _, route in self.routes)

    def unsound_routes(self) -> dict[str, Array]:
        """Tell for each part with traced probabilities whether those are impossible."""
        found: dict[str, Array] = {}
        for name, route in self.routes:
            chances = list(route.values()) if isinstance(route, Mapping) else []
            if not all(isinstance(p, numbers.Real) for p in chances):
                table = jnp.array(chances)
                is_sound = (table >= -1e-6).all() & (table.sum() <= 1 + 1e-6)
                found[name] = found.get(name, False) | ~is_sound
        return found

    def may_deadlock(self) -> bool:
        """Tell whether some routes lead round in a circle of stations that block."""
        graph = self.leads.any(0) & self.blocks & ~np.eye(len(self.stations), dtype=bool)
        return connected_components(graph, connection="strong")[0] < len(graph)

    def _branches(self, route: Route, present: Array, width: int) -> tuple[list[Any], list[Any]]:
        """Give the cumulative probabilities, and the station that follows each and the last."""
        ends: list[Any] = []
        targets: list[Any]
        if isinstance(route, Mapping):
            ends = list(itertools.accumulate(route.values()))
            targets = list(map(self._number, route))
            known = [float(p) for p in route.values() if isinstance(p, numbers.Real)]
            if min(known, default=0) < 0 or sum(known) > 1 + 1e-6:
                raise ValueError(
                    f"Probabilities must be 0 or more, and add up to 1 at most: {route}."
                )
        elif route is None or isinstance(route, str):
            targets = [LEAVE if route is None else self._number(route)]
        else:
            among = np.array(list(map(self._number, route)))
            targets = [jnp.where(jnp.arange(len(among)) == present[among].argmin(), among, 0).sum()]
        return ends + [2.0] * (width - len(ends)), targets + [LEAVE] * (width + 1 - len(targets))

    def _number(self, name: Any) -> int:
        if name not in self.stations:
            raise ValueError(
                f"A route leads to {name!r}, but the stations are {list(self.stations)}."
            )
        return list(self.stations).index(name)

    def _check_source(self, name: str, source: Source) -> None:
        require_count(f"The initial jobs of {name!r}", source.initial, 0, _MOST_JOBS)
        if not isinstance(source.batch, dist.Distribution):
            require_count(f"The batch of {name!r}", source.batch, 1, _MOST_JOBS)
        elif source.batch.shape:
            raise ValueError(f"The batch of {name!r} must be the law of one count.")
        if source.gap is None and not source.initial:
            raise ValueError(f"The source {name!r} has no jobs. Give it a gap, or initial=.")
        if source.initial and not isinstance(source.to, str):
            where = "nowhere to go" if source.to is None else "no one place to start"
            raise ValueError(
                f"The initial jobs of {name!r} have {where}. Give that Source a station's name "
                "as to=."
            )
        if source.gap is None:
            self._require_closed(name, source)

    def _require_closed(self, name: str, source: Source) -> None:
        if source.batch != 1:
            raise ValueError(f"The source {name!r} has no arrivals, so it takes no batch=.")
        kind, names = list(self.sources).index(name), list(self.stations)
        for number in breadth_first_order(self.leads[kind], self._number(source.to))[0]:
            if self.by_class(self.stations[names[number]].to)[kind] is None:
                raise ValueError(
                    f"The closed class {name!r} has nowhere to go from {names[number]!r}. Give "
                    "that Station a route as to=, or to={} to let the jobs leave."
                )

    def _check_station(self, name: str, station: Station, initial: int) -> None:
        if initial > (station.capacity or initial):
            raise ValueError(
                f"{initial} jobs start at {name!r}, whose capacity is {station.capacity}. Raise "
                "that, or lower initial=."
            )
        for argument in ("service", "patience", "balking"):
            given = getattr(station, argument)
            if isinstance(given, Mapping) and (unknown := set(given) - set(self.sources)):
                raise ValueError(
                    f"The {argument} of {name!r} names the class {unknown.pop()!r}, but the "
                    f"sources are {list(self.sources)}."
                )
        for within in self.by_class(station.within):
            is_law = isinstance(within, Mapping | dist.Distribution | Rate)
            is_negative = isinstance(within, numbers.Real) and not float(within) >= 0
            if is_law or np.ndim(within) or is_negative:
                raise ValueError(
                    f"The within of {name!r} must be a time of 0 or more, or a dict of them by "
                    f"class, not {within!r}."
                )

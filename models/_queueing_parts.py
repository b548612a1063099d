"""The parts that a queueing network is described with, and the tables that they become."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxgrad import Clock, dist
from jaxgrad.models._shared import Array, require_count

Route = str | Mapping[str, Any] | Sequence[str] | None
LEAVE = -1
MOST_PLACES = 10_000  # servers of a station, or places in a line whose jobs are told apart
_MOST_PARTS = 1000


@dataclasses.dataclass(frozen=True)
class Source:
    """A stream of jobs, which are a class of their own.

    Args:
        gap: The time between arrivals: a law, or a fixed number.
        to: A station's name; a dict from names to probabilities, of which any rest leaves; or a
            list of names, for the one with the fewest jobs, and in a tie the first.
        priority: Lower numbers are served first. Equal ones are served as they came.
    """

    gap: Any
    to: Route
    priority: int = 0


@dataclasses.dataclass(frozen=True)
class Station:
    """Servers, and a queue. `service`, `to`, `patience` and `balking` may be dicts by class.

    Args:
        service: A law, or a fixed time.
        to: Where jobs go next, as for `Source`. None leaves the network.
        servers: Their number. For shifts, a list of `(duration, servers)` that repeats.
        capacity: The most jobs present, those in service included.
        blocks: Whether a job from another station that finds it full waits on its server there.
            Otherwise it is lost.
        preemptive: Whether a job gives up its server to a higher priority, and when a shift ends.
            It resumes later. Otherwise it is finished first.
        patience: The time after which a job whose service has not begun leaves the network.
        balking: `balking(n)`, the probability that a job leaves at the sight of n present.
    """

    service: Any
    to: Route = None
    servers: int | Sequence[tuple[Any, int]] = 1
    capacity: int | None = None
    blocks: bool = False
    preemptive: bool = False
    patience: Any = None
    balking: Callable[[Array], Array] | Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for count in self.staffing:
            require_count("The number of servers", count, least=0, most=MOST_PLACES)
        require_count("The number of servers", max(self.staffing))
        if self.capacity is not None:
            require_count("capacity", self.capacity, most=2 * 10**9)

    @property
    def staffing(self) -> list[int]:
        """The servers of each shift."""
        if isinstance(self.servers, Sequence):
            return [count for _, count in self.servers]
        return [self.servers]


def timer(time: Any, active: Array = True, **options: Any) -> Clock:
    """An exponential time makes a memoryless clock, which is quicker and less noisy."""
    if isinstance(time, dist.Exponential):
        return Clock(rate=1 / time.mean, active=active, **options)
    return Clock(time, active=active, **options)


class Plan:
    """A network at one theta. Arrays run over stations, then classes, then servers."""

    def __init__(self, parts: Mapping[str, Source | Station]) -> None:
        listed = parts.items() if isinstance(parts, Mapping) else ()
        self.sources = {name: part for name, part in listed if isinstance(part, Source)}
        self.stations = {name: part for name, part in listed if isinstance(part, Station)}
        if not self.sources or not self.stations or len(self.sources | self.stations) < len(parts):
            raise TypeError(
                "network must return a dict from names to parts, with a Source and a Station at "
                f"least, not {parts!r}."
            )
        require_count("The number of sources and stations", len(parts), most=_MOST_PARTS)
        self.priorities = np.array([source.priority for source in self.sources.values()])
        self.are_distinct = len(set(self.priorities)) == len(self.sources)
        self.capacities = self.column(lambda s: s.capacity or np.iinfo(np.int32).max)
        self.blocks, self.preemptive = (
            self.column(lambda s: s.blocks),
            self.column(lambda s: s.preemptive),
        )
        self.shape = (
            len(self.stations),
            len(self.sources),
            self.column(lambda s: max(s.staffing)).max(),
        )
        if self.preemptive.any() and not self.are_distinct:
            raise ValueError("With a preemptive station, each Source needs a priority of its own.")

    def column(self, read: Callable[[Station], Any]) -> np.ndarray:
        return np.array([read(station) for station in self.stations.values()])

    def by_class(self, value: Any) -> list[Any]:
        """A station's argument for each class. One that a dict leaves out gets None."""
        if isinstance(value, Mapping) and value and set(value) <= set(self.sources):
            return [value.get(name) for name in self.sources]
        return [value] * len(self.sources)

    def has_line(self, station: Station) -> bool:
        """Whether it matters who waits where, and not only how many of each class."""
        timed = (
            p is not None and not isinstance(p, dist.Exponential)
            for p in self.by_class(station.patience)
        )
        return any(timed) or not self.are_distinct

    def destination(self, origin: Array, present: Array, u: Array) -> Array:
        """`origin` marks a row of a table of the sources, and then of each station's classes."""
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
        """The route out of each source, and then of each station's classes."""
        onward = ((n, route) for n, s in self.stations.items() for route in self.by_class(s.to))
        return [*((name, source.to) for name, source in self.sources.items()), *onward]

    def has_choices(self) -> bool:
        return any(isinstance(route, Mapping) for _, route in self.routes)

    def unsound_routes(self) -> dict[str, Array]:
        """For each part whose probabilities are not plain numbers, whether they are impossible."""
        found: dict[str, Array] = {}
        for name, route in self.routes:
            chances = list(route.values()) if isinstance(route, Mapping) else []
            if not all(isinstance(p, numbers.Real) for p in chances):
                table = jnp.array(chances)
                is_sound = (table >= -1e-6).all() & (table.sum() <= 1 + 1e-6)
                found[name] = found.get(name, False) | ~is_sound
        return found

    def may_deadlock(self) -> bool:
        """Whether some routes lead round in a circle of stations that block."""
        leads = np.zeros((len(self.stations),) * 2, int)
        for name, route in self.routes[len(self.sources) :]:
            for target in [route] if isinstance(route, str) else route or ():
                leads[self._number(name), self._number(target)] = target != name
        graph = leads * (self.blocks & self.column(lambda s: s.capacity is not None))
        return connected_components(graph, connection="strong")[0] < len(graph)

    def _branches(self, route: Route, present: Array, width: int) -> tuple[list[Any], list[Any]]:
        """The cumulative probabilities, and the station that follows each and the last."""
        ends: list[Any] = []
        targets: list[Any]
        if isinstance(route, Mapping):
            ends, targets = (
                list(itertools.accumulate(route.values())),
                list(map(self._number, route)),
            )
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

    def _number(self, name: str) -> int:
        if name not in self.stations:
            raise ValueError(
                f"A route leads to {name!r}, but the stations are {list(self.stations)}."
            )
        return list(self.stations).index(name)

"""The parts that a queueing network is described with."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad import Clock, Rate, dist
from jaxgrad.models._shared import Array, require_count

Route = str | Mapping[str, Any] | Sequence[str] | None
# A station has at most so many servers, or places in a line whose jobs are told apart.
MOST_PLACES = 10_000


@dataclasses.dataclass(frozen=True)
class Source:
    """A stream of jobs, which are a class of their own.

    Args:
        gap: The time between arrivals: a law, or a fixed number. A `Rate` gives Poisson arrivals
            that vary with time, and None a closed class, which has no arrivals.
        to: A station's name; a dict from names to probabilities, of which any rest leaves; or a
            list of names, for the one with the fewest jobs, and in a tie the first.
        priority: Lower numbers are served first. Equal ones are served as they came.
        initial: The jobs that are at the station `to` at time 0. They do not count as admitted.
        batch: The jobs of each arrival: a whole number, or a law of counts. They take one route,
            and balk as one. Those that do not fit are lost.
    """

    gap: Any
    to: Route
    priority: int = 0
    initial: int = 0
    batch: Any = 1


@dataclasses.dataclass(frozen=True)
class Station:
    """Servers, and a queue.

    `service`, `to`, `patience`, `balking` and `within` may be dicts by class.

    Args:
        service: A law, a fixed time, or a `Rate` for each server. An array has one for each.
        to: Where jobs go next, as for `Source`. None leaves the network.
        servers: Their number, or `math.inf` for a pure delay. For shifts, a list of
            `(duration, servers)` that repeats.
        capacity: The most jobs present, those in service included.
        blocks: Whether a job from another station that finds it full waits on its server there.
            Otherwise it is lost.
        preemptive: Whether a job gives up its server to a higher priority, and when a shift ends.
            It resumes later. Otherwise it is finished first.
        patience: The time after which a job whose service has not begun leaves the network.
        balking: `balking(n)`, the probability that a job leaves at the sight of n present.
        within: A job counts as `late` once it has waited this long for its service to begin.
    """

    service: Any
    to: Route = None
    servers: float | Sequence[tuple[Any, int]] = 1
    capacity: int | None = None
    blocks: bool = False
    preemptive: bool = False
    patience: Any = None
    balking: Callable[[Array], Array] | Mapping[str, Any] | None = None
    within: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.servers, Sequence) and not (
            self.servers and all(isinstance(s, Sequence) and len(s) == 2 for s in self.servers)
        ):
            raise TypeError(
                "servers must be a number, or a list of shifts such as [(8.0, 2), (16.0, 1)], "
                f"each a duration and its servers, not {self.servers!r}."
            )
        rules = self.balking.values() if isinstance(self.balking, Mapping) else [self.balking]
        if not all(rule is None or callable(rule) for rule in rules):
            raise TypeError(
                "balking must be a function of the number present, such as lambda n: 0.3, or a "
                f"dict of them by class, not {self.balking!r}."
            )
        if self.servers != math.inf:
            for count in self.staffing:
                require_count("The number of servers", count, least=0, most=MOST_PLACES)
            require_count("The number of servers", max(self.staffing))
        if self.capacity is not None:
            require_count("capacity", self.capacity, most=2 * 10**9)

    @property
    def staffing(self) -> list[Any]:
        """Give the servers of each shift."""
        if isinstance(self.servers, Sequence):
            return [count for _, count in self.servers]
        return [self.servers]

    @property
    def spans(self) -> list[Any]:
        """Give the duration of each shift."""
        if isinstance(self.servers, Sequence):
            return [span for span, _ in self.servers]
        return [math.inf]


def mean_servers(station: Station, start: float, end: Any) -> Any:
    """Give the mean number on duty between two times, or in the long run if there is no end."""
    if len(station.staffing) == 1:
        return station.staffing[0]
    xp: Any = np if all(isinstance(x, numbers.Real) for x in (*station.spans, end)) else jnp
    spans, counts = xp.array(station.spans, float), np.array(station.staffing)
    period, starts = spans.sum(), xp.cumsum(spans) - spans
    if isinstance(end, numbers.Real) and math.isinf(end):
        return spans @ counts / period

    def hours_until(time: Any) -> Any:
        rounds = xp.floor(time / period)
        return (rounds * spans + xp.clip(time - rounds * period - starts, 0, spans)) @ counts

    return (hours_until(end) - hours_until(start)) / (end - start)


def targets_of(route: Route) -> list[str]:
    """List the stations that a route may lead to."""
    return [route] if isinstance(route, str) else list(route or ())


def is_memoryless(time: Any) -> bool:
    """Tell whether a time is exponential or given by a `Rate`, so that it needs no lifetime."""
    return isinstance(time, dist.Exponential | Rate)


def timer(time: Any, active: Array = True, **options: Any) -> Clock:
    """Make the clock of a time. An exponential gives a memoryless one, quicker and less noisy."""
    if is_memoryless(time):
        rate = time if isinstance(time, Rate) else 1 / time.mean
        return Clock(rate=rate, active=active, **options)
    return Clock(time, active=active, **options)

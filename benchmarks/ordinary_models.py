"""Event models as people build them, chosen with no regard for which estimator they suit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from benchmarks import as_written
from jaxgrad import Clock, dist, models
from jaxgrad.models import Source, Station


class Case(NamedTuple):
    """A model, and how to measure it."""

    build: Callable[[], Any]
    theta: Any
    n: int
    regenerates: bool = True  # many times in a run
    step: float = 0.02  # of `FDC`, as a share of each parameter


def single_server(arrival: Any, service: Any, room: int, until: float, **options: Any) -> jg.Events:
    """Its output is the jobs lost, unless there is a `cost_rate`."""

    def clocks(theta: Any, n: Any) -> Any:
        return {"arrival": arrival(theta, n), "service": Clock(service(theta), active=n > 0)}

    def fire(theta: Any, n: Any, event: Any) -> Any:
        lost = event["arrival"] & (n == room)
        cost = None if "cost_rate" in options else lost
        return n + event["arrival"] - lost - event["service"], cost

    return jg.Events(clocks, lambda theta: 0, fire, until=until, **options)


def poisson_arrivals(theta: Any, n: Any) -> Clock:
    return Clock(rate=theta[0])


def weibull_queue(until: float, **options: Any) -> jg.Events:
    def service(theta: Any) -> Any:
        return dist.Weibull(concentration=2.0, scale=theta[1])

    return single_server(poisson_arrivals, service, 4, until, **options)


def open_queue() -> jg.Events:
    def service(theta: Any) -> Any:
        return dist.LogNormal(jnp.log(theta[1]), 0.5)

    return single_server(poisson_arrivals, service, 10**6, 500.0, cost_rate=lambda theta, n: n)


def priced_queue(places: int) -> jg.Events:
    """Each length of the line has an arrival rate of its own."""
    return single_server(
        lambda theta, n: Clock(rate=theta[n % places]),
        lambda theta: dist.Weibull(concentration=2.0, scale=1.0),
        9,
        100.0,
        cost_rate=lambda theta, n: n,
    )


def two_stations() -> jg.Events:
    def parts(theta: Any) -> Any:
        return {
            "job": Source(dist.Exponential(rate=theta[0]), "a"),
            "a": Station(dist.LogNormal(jnp.log(theta[1]), 0.5), "b", servers=2, capacity=6),
            "b": Station(dist.LogNormal(jnp.log(theta[2]), 0.5), capacity=4),
        }

    return models.queueing_network(parts, 100.0, report=["present"])


def priorities() -> jg.Events:
    def parts(theta: Any) -> Any:
        service = dist.Weibull(concentration=1.5, scale=theta[2])
        return {
            "urgent": Source(dist.Exponential(rate=theta[0]), "desk"),
            "routine": Source(dist.Exponential(rate=theta[1]), "desk", priority=1),
            "desk": Station(service, capacity=6, preemptive=True),
        }

    return models.queueing_network(parts, 200.0, report=["waiting"])


def rework_line() -> jg.Events:
    """The first machine is blocked when the second is full, which sends some jobs round again."""

    def parts(theta: Any) -> Any:
        return {
            "part": Source(dist.Exponential(rate=1.0), "cut"),
            "cut": Station(dist.Weibull(concentration=2.0, scale=theta[0]), "check", capacity=4),
            "check": Station(
                dist.Exponential(mean=theta[1]), {"mend": theta[2]}, capacity=2, blocks=True
            ),
            "mend": Station(dist.Exponential(mean=1.5), capacity=2, blocks=True),
        }

    return models.queueing_network(parts, 200.0, report=["lost"])


def repair_shop() -> jg.Events:
    """Five machines with exponential lifetimes, written as an array of clocks, and one mechanic."""

    def clocks(theta: Any, up: Any) -> Any:
        return {
            "failure": Clock(dist.Exponential(mean=theta[0]), active=up),
            "repair": Clock(dist.Weibull(concentration=2.0, scale=theta[1]), active=~up.all()),
        }

    def fire(theta: Any, up: Any, event: Any) -> Any:
        first_down = ~up & (np.tri(5) @ ~up == 1)
        return (up & ~event["failure"]) | (first_down & event["repair"]), None

    return jg.Events(
        clocks, lambda theta: np.ones(5, bool), fire, until=200.0, cost_rate=lambda t, up: up.sum()
    )


def births_and_deaths(times: Any) -> jg.Events:
    return models.reaction_network({"X": 100}, {"X -> 2 X": "birth", "X ->": "death"}, times)


_QUEUE, _VITAL = np.array([1.2, 1.0]), {"birth": 0.1, "death": 0.11}
CASES = {
    "Weibull queue to time 20": Case(lambda: weibull_queue(20.0), _QUEUE, 2**16),
    "Weibull queue to time 500": Case(lambda: weibull_queue(500.0), _QUEUE, 2**12),
    "Lognormal queue with no limit": Case(open_queue, np.array([1.0, 0.6]), 2**12),
    "A queue with 50 arrival rates": Case(lambda: priced_queue(50), np.ones(50), 2**12),
    "Two lognormal stations": Case(two_stations, np.array([1.0, 1.4, 0.7]), 2**12),
    "Pre-emptive priorities": Case(priorities, np.array([0.3, 0.5, 1.0]), 2**12),
    "Blocking and routing": Case(rework_line, np.array([0.8, 0.6, 0.3]), 2**12),
    "Repair shop": Case(repair_shop, np.array([6.0, 1.0]), 2**12),
    "Births and deaths": Case(lambda: births_and_deaths(50.0), _VITAL, 2**13, False),
    "The same, read 50 times": Case(
        lambda: births_and_deaths(np.arange(1.0, 51)), _VITAL, 2**13, False
    ),
    "Branching chain": Case(lambda: as_written.TWINS["offspring"], 1.02, 2**14, False, 0.005),
}

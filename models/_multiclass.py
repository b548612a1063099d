"""A queueing network whose servers are scheduled by a policy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgrad import Clock, Events

_BARRED = -1e30  # This logit gives a class no effort.


def multiclass_network(
    policy: Callable[[Any, Array], Array],
    *,
    arrivals: Any,
    rates: Any,
    servers: Sequence[int],
    routes: Mapping[int, int] | Any,
    holding: Any,
    until: float,
    warmup: float = 0.0,
) -> Events:
    """Make a multiclass queueing network, whose output is the mean holding cost from empty.

    Each server shares its effort among its classes that have a job, by the softmax of their logits.

    Args:
        policy: `policy(theta, queues)`, a logit for each class, from its number of jobs as a float.
        arrivals: The rate of each class's Poisson arrivals.
        rates: Each class's exponential service rate, with its server's whole effort.
        servers: The server of each class.
        routes: `{class: next class}`, or a matrix of probabilities. Other jobs leave.
        holding: The cost of a job of each class, for a unit of time.
        until, warmup: The end of the run, and the time up to which no cost counts.

    `arrivals`, `rates` and `holding` may each be one number for all, or a function of theta.

    >>> line = multiclass_network(lambda theta, queues: theta * queues, arrivals=[0.5, 0],
    ...                           rates=2.0, servers=[0, 0], routes={0: 1}, holding=1, until=100)
    >>> line
    Events(until=100.0, warmup=0.0, reduce='mean')
    """
    if np.ndim(servers) != 1 or not len(servers):
        raise ValueError(f"servers must list the server of each class, not {servers!r}.")
    count, server_of = len(servers), np.unique(servers, return_inverse=True)[1]
    arrival, rate, cost = (
        _per_class(name, value, count)
        for name, value in [("arrivals", arrivals), ("rates", rates), ("holding", holding)]
    )
    is_entry = np.ones(count) if callable(arrivals) else np.broadcast_to(arrivals, count)
    entries, routing = np.flatnonzero(is_entry), _routing(routes, count)
    if not len(entries):
        raise ValueError("No class has arrivals, so the network would stay empty.")
    # A service clock stands for a class and the place that its job goes to, in its server's row.
    classes, is_class = _in_rows(np.arange(count), server_of)
    moves, is_move = _in_rows(np.argwhere(routing), server_of[np.nonzero(routing)[0]])
    served, target = moves[..., 0], moves[..., 1]
    chances = routing[served, target] * is_move
    places = np.argmax(classes[:, None, :] == served[..., None], axis=-1)

    def clocks(theta: Any, queues: Array) -> dict[str, Clock]:
        logits = jnp.asarray(policy(theta, queues.astype(float)))
        if logits.shape != (count,):
            raise ValueError(
                f"policy must give a logit for each of the {count} classes, but it gives the "
                f"shape {logits.shape}."
            )
        has_job = is_class & (queues[classes] > 0)
        effort = has_job * jax.nn.softmax(jnp.where(has_job, logits[classes], _BARRED))
        effort = effort[np.arange(len(classes))[:, None], places]
        return {
            "arrival": Clock(rate=arrival(theta)[entries]),
            "service": Clock(rate=effort * rate(theta)[served] * chances, competing=True),
        }

    def fire(theta: Any, queues: Array, event: Any) -> tuple[Array, None]:
        def among(numbers: np.ndarray, fired: Array) -> Array:
            return np.arange(count) == jnp.where(fired, numbers, -1).max()

        joins = among(entries, event["arrival"]) | among(target, event["service"])
        return queues + joins - among(served, event["service"]), None

    return Events(
        clocks,
        lambda theta: jnp.zeros(count, jnp.int32),
        fire,
        cost_rate=lambda theta, queues: (cost(theta) * queues).sum(),
        until=until,
        warmup=warmup,
        reduce="mean",
        max_events=10**9,
    )


def _per_class(name: str, value: Any, count: int) -> Callable[[Any], Array]:
    """Make a function of theta that gives a number for each class."""

    def checked(numbers: Any) -> Array:
        if (numbers := jnp.asarray(numbers, float)).shape not in ((), (count,)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {count} classes, but it has "
                f"the shape {numbers.shape}."
            )
        return jnp.broadcast_to(numbers, count)

    if callable(value):
        return lambda theta: checked(value(theta))
    if name != "holding" and not (checked(value) >= 0).all():
        raise ValueError(f"{name} must be 0 or more, not {value!r}.")
    return lambda theta: checked(value)


def _routing(routes: Any, count: int) -> np.ndarray:
    """Give the chance of going from each class to each other, with a last column for leaving."""
    if isinstance(routes, Mapping):
        if not {*routes, *routes.values()} <= set(range(count)):
            raise ValueError(f"routes must name classes from 0 to {count - 1}, not {routes!r}.")
        return np.eye(count + 1)[[routes.get(k, count) for k in range(count)]]
    matrix = np.asarray(routes, float)
    if matrix.shape != (count, count) or not (matrix >= 0).all() or matrix.sum(1).max() > 1 + 1e-6:
        raise ValueError(
            f"routes must be a dict, or a {count} by {count} matrix of probabilities whose rows "
            "add up to 1 at most."
        )
    leaving = 1 - matrix.sum(1)
    return np.column_stack([matrix, np.where(leaving > 1e-6, leaving, 0)])


def _in_rows(items: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Arrange items in their rows, padded with repeats, and mark those that are not padding."""
    sizes = np.bincount(rows)
    places = [np.resize(np.flatnonzero(rows == row), sizes.max()) for row in range(len(sizes))]
    return items[np.array(places)], np.arange(sizes.max()) < sizes[:, None]

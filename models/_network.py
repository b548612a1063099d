"""Activity networks: a project's length, its critical activities, and its risk of being late."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad import Model, dist
from jaxgrad.models._graph import Edges, Graph
from jaxgrad.models._shared import POSITIVE, Array, Theta, choose

Durations = Callable[[Array], dist.Distribution]
Path = Literal["longest", "shortest"]

_BRIDGE = (("start", "a"), ("start", "b"), ("a", "b"), ("a", "end"), ("b", "end"))
_SIGN = {"longest": 1, "shortest": -1}  # The shortest path is the longest in negated durations.


def _exponential(means: Array) -> dist.Distribution:
    return dist.Exponential(mean=means)


def _inputs(graph: Graph, durations: Durations, means: Array) -> dict[str, dist.Distribution]:
    if np.shape(means) not in [(), (graph.size,)]:
        raise ValueError(
            f"The network has {graph.size} arcs, but the means have shape {np.shape(means)}."
        )
    return {"duration": durations(jnp.asarray(means)).expand(graph.size)}


def activity_network(
    edges: Edges = _BRIDGE, *, durations: Durations = _exponential, path: Path = "longest"
) -> Model:
    """Length of the longest or shortest path. Theta is the vector of the arcs' mean durations.

    Args:
        edges: The activities, as (from, to) pairs of any hashable nodes.
        durations: From the vector of means to the arcs' laws.
    """
    graph, sign = Graph(edges), choose("path", path, _SIGN)
    return Model(
        inputs=lambda theta: _inputs(graph, durations, theta),
        output=lambda theta, x: jnp.where(
            graph.critical(sign * x["duration"]), x["duration"], 0
        ).sum(),
        jumps=False,  # Two paths are equally long where one takes over from the other.
        bounds=POSITIVE,
        theta=np.ones(graph.size),
    )


def criticality(edges: Edges = _BRIDGE, *, durations: Durations = _exponential) -> Model:
    """Probability that each arc is on the longest path. See `activity_network` for arguments."""
    graph = Graph(edges)

    def level(time: Array, arc: Array) -> Array:
        """Give the duration at which the path switches to this arc.

        Only the first that differs counts.
        """
        far = 2 * jnp.abs(time).sum() + 1
        through, around = (graph.critical(time.at[arc].set(extreme)) for extreme in (far, -far))
        switch = jnp.where(around, time, 0).sum() - jnp.where(through, time.at[arc].set(0), 0).sum()
        return jnp.where(((through != around).argmax() == arc) & ~around[arc], switch, jnp.nan)

    return activity_network(edges, durations=durations).replace(
        output=lambda theta, x: graph.critical(x["duration"]),
        jumps=lambda theta, x: {
            "duration": jax.vmap(level, (None, 0))(x["duration"], jnp.arange(graph.size))
        },
    )


def deadline_risk(
    edges: Edges = _BRIDGE,
    *,
    durations: Durations = _exponential,
    path: Path = "longest",
    smoothing: Literal["conditioning", "push-out"] | None = None,
) -> Model:
    """Probability that the path is longer than a deadline. Theta has "means" and "deadline".

    Args:
        smoothing: "conditioning" integrates out the first arcs, for `IPA`. "push-out" measures
            time in deadlines, so that `LR` gives the derivative in the deadline too; the durations
            must then be a scale family.
        edges, durations, path: As for `activity_network`.
    """
    graph, sign = Graph(edges), choose("path", path, _SIGN)
    pushed = choose("smoothing", smoothing, {None: False, "conditioning": False, "push-out": True})

    def inputs(theta: Theta) -> dict[str, dist.Distribution]:
        return _inputs(
            graph, durations, jnp.asarray(theta["means"]) / (theta["deadline"] if pushed else 1)
        )

    def allowed(theta: Theta, x: dict[str, Array]) -> Array:
        """Give the time that each arc may take, for the path that starts with it to be in time."""
        return (1 if pushed else theta["deadline"]) - sign * graph.after(sign * x["duration"])

    def late(theta: Theta, x: dict[str, Array]) -> Array:
        if smoothing == "conditioning":
            overruns = inputs(theta)["duration"].sf(allowed(theta, x))[graph.first]
        else:
            overruns = (x["duration"] > allowed(theta, x))[graph.first]
        return 1 - jnp.prod(1 - overruns) if path == "longest" else jnp.prod(overruns)

    return Model(
        inputs,
        late,
        bounds=POSITIVE,
        theta={"means": np.ones(graph.size), "deadline": 3.0 if path == "longest" else 1.5},
    )

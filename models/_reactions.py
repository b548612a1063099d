"""A network of reactions among counts of molecules, or of anything else."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad import Clock, Events
from jaxgrad.models._shared import Array, Theta

Counts = dict[str, Array]
Rate = float | str | Callable[[Theta, Counts], Array]


def reaction_network(
    species: Mapping[str, int],
    reactions: Mapping[str, Rate],
    times: float | Sequence[float],
    *,
    output: Callable[[Counts], Any] | None = None,
    **options: Any,
) -> Events:
    """The counts of some species, at the end or at several times.

    Args:
        species: The count of each at time 0.
        reactions: From an equation, such as `"2 A + B -> C"` or `"-> A"`, to its rate. A number or
            the name of an entry of theta is a mass-action constant, which multiplies `A (A - 1) B`.
            A function `rate(theta, counts)` is the whole rate. No reaction takes what is not there.
        times: When to read the counts. With a list, each output has a leading axis.
        output: `output(counts)`, what to read in place of the counts.
        options: For `Events`, such as `max_events` or `bounds`.
    """
    if not all(float(count).is_integer() and count >= 0 for count in species.values()):
        raise ValueError(f"The counts in species must be whole numbers of 0 or more: {species}.")
    readings = np.atleast_1d(np.asarray(times, float))
    if (
        readings.ndim != 1
        or not readings.size
        or not (np.diff(readings, prepend=-1e-300) > 0).all()
    ):
        raise ValueError(f"times must be a time, or a list of rising ones, not {times!r}.")
    sides = {equation: _sides(equation, species) for equation in reactions}

    def clock(theta: Theta, counts: Counts, equation: str) -> Clock:
        rate, taken = reactions[equation], sides[equation][0]
        reals = {name: count.astype(float) for name, count in counts.items()}
        if callable(rate):
            possible = jnp.array([counts[name] >= need for name, need in taken.items()]).all()
            return Clock(rate=rate(theta, reals), active=possible)
        ways = math.prod(jnp.maximum(reals[n] - k, 0) for n in taken for k in range(taken[n]))
        return Clock(rate=(theta[rate] if isinstance(rate, str) else rate) * ways)

    def clocks(theta: Theta, state: Any) -> dict[str, Clock]:
        timers = (
            {"reading": Clock(readings[:-1], active=state["unread"])} if "unread" in state else {}
        )
        return {
            equation: clock(theta, state["counts"], equation) for equation in reactions
        } | timers

    def read(counts: Counts, when: Array) -> Any:
        seen = (
            output({name: count.astype(float) for name, count in counts.items()})
            if output
            else counts
        )
        if np.ndim(times) == 0:
            return seen
        return jax.tree.map(
            lambda x: jnp.moveaxis(jnp.where(when, jnp.asarray(x)[..., None], 0), -1, 0), seen
        )

    def fire(theta: Theta, state: Any, event: Any) -> tuple[Any, Any]:
        counts = dict(state["counts"])
        for equation, (taken, made) in sides.items():
            for name in taken | made:
                counts[name] += (made.get(name, 0) - taken.get(name, 0)) * event[equation]
        if "unread" not in state:
            return {"counts": counts}, None
        state = {"counts": counts, "unread": state["unread"] & ~event["reading"]}
        return state, read(counts, jnp.append(event["reading"], False))

    first: dict[str, Any] = {"counts": {name: np.int32(count) for name, count in species.items()}}
    first |= {"unread": np.ones(len(readings) - 1, bool)} if len(readings) > 1 else {}
    return Events(
        clocks,
        lambda theta: first,
        fire,
        until=readings[-1],
        final=lambda theta, state: read(state["counts"], readings == readings[-1]),
        **options,
    )


def _sides(equation: str, species: Mapping[str, int]) -> list[dict[str, int]]:
    """How many of each species it takes, and how many it makes."""
    sides: list[dict[str, int]] = []
    for text in equation.split("->"):
        sides.append({})
        for term in text.split("+") if text.strip() not in ("", "0") else ():
            number, name = re.findall(r"^\s*(\d*)\s*(.*?)\s*$", term)[0]
            if name not in species:
                raise ValueError(
                    f"{equation!r} names {name!r}, but the species are {list(species)}."
                )
            sides[-1][name] = sides[-1].get(name, 0) + int(number or 1)
    if len(sides) != 2:
        raise ValueError(f"A reaction is written like '2 A + B -> C', not {equation!r}.")
    return sides

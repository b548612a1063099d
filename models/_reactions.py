"""A network of reactions among counts of molecules, or of anything else."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad import Clock, Events, Rate
from jaxgrad.models._equations import Counts, Reaction, Reactions, read_reactions
from jaxgrad.models._shared import Theta, require_count

_MOST_LISTED = 10_000  # A network may have so many species, reactions or reading times.


def reaction_network(
    species: Mapping[str, int],
    reactions: Reactions,
    times: float | Sequence[float],
    *,
    output: Callable[[Counts], Any] | None = None,
    **options: Any,
) -> Events:
    """Build a reaction network, whose output is the species' counts at the end or at several times.

    Args:
        species: The count of each at time 0.
        reactions: From an equation, such as `"2 A + B -> C"` or `"-> A"`, to its rate. A number, a
            `Rate` or the name of an entry of theta is a mass-action constant, which multiplies
            `A (A - 1) B`. A function `rate(theta, counts)` gives the whole rate, which may be a
            `Rate`. No reaction takes what is not there.
            `"A <-> B"` takes a pair of rates. A list of `(equation, rate)` may repeat an equation.
        times: When to read the counts. With a list, each output has a leading axis.
        output: `output(counts)`, what to read in place of the counts.
        options: For `Events`, such as `max_events` or `bounds`.
    """
    if not all(float(count).is_integer() and count >= 0 for count in species.values()):
        raise ValueError(f"The counts in species must be whole numbers of 0 or more: {species}.")
    for name in {"warmup", "reduce"} & set(options):
        raise ValueError(f"A reaction network reads counts at given times, so it takes no {name}=.")
    require_count("The number of species", len(species), 0, _MOST_LISTED)
    require_count("The largest count", int(max(species.values(), default=0)), 0, 2 * 10**9)
    require_count("The number of reading times", np.size(times), 0, _MOST_LISTED)
    readings = np.atleast_1d(np.asarray(times, float))
    is_a_list = readings.ndim == 1 and readings.size
    if not (is_a_list and (np.diff(readings, prepend=-1e-300) > 0).all()):
        raise ValueError(f"times must be a time, or a list of rising ones, not {times!r}.")
    named = read_reactions(reactions, species)
    require_count("The number of reactions", len(named), 0, _MOST_LISTED)

    def clock(theta: Theta, counts: Counts, reaction: Reaction) -> Clock:
        taken, _, rate = reaction
        reals = {name: count.astype(float) for name, count in counts.items()}
        if callable(rate) and not isinstance(rate, Rate):
            possible = jnp.array([counts[name] >= need for name, need in taken.items()]).all()
            return Clock(rate=rate(theta, reals), active=possible)
        ways = math.prod(jnp.maximum(reals[n] - k, 0) for n in taken for k in range(taken[n]))
        if isinstance(rate, Rate):
            return Clock(rate=rate, speed=ways)
        return Clock(rate=(theta[rate] if isinstance(rate, str) else rate) * ways)

    def clocks(theta: Theta, state: Any) -> dict[str, Clock]:
        return {name: clock(theta, state["counts"], r) for name, r in named.items()}

    def fire(theta: Theta, state: Any, event: Any) -> tuple[Any, Any]:
        counts = dict(state["counts"])
        for title, reaction in named.items():
            for name, change in reaction.changes.items():
                counts[name] += change * event[title]
        return {"counts": counts}, None

    def init(theta: Theta) -> dict[str, Any]:
        _require_exact(species, named.values(), output)
        return {"counts": {name: np.int32(count) for name, count in species.items()}}

    def read(theta: Theta, state: Any) -> Any:
        counts = state["counts"]
        return output({name: n.astype(float) for name, n in counts.items()}) if output else counts

    return Events(clocks, init, fire, until=times, final=read, **options)


def _require_exact(
    species: Mapping[str, int], reactions: Iterable[Reaction], output: Callable | None
) -> None:
    """Refuse to read a count that changes, if one more would make no difference to its float."""
    changing = {name for reaction in reactions for name, n in reaction.changes.items() if n}
    large = [name for name in species if name in changing and species[name] > 2**24]
    if not large or jax.enable_x64.value:
        return
    trace = jax.make_jaxpr(output or dict)(dict.fromkeys(species, 0.0)).jaxpr
    used = [*trace.outvars, *(operand for line in trace.eqns for operand in line.invars)]
    for name, count in zip(sorted(species), trace.invars, strict=True):
        if name in large and any(count is operand for operand in used):
            raise ValueError(
                f"The count of {name} is {species[name]:,.0f}, and float32 cannot tell counts "
                "apart beyond 16,777,216. Turn on float64 with jax_enable_x64."
            )

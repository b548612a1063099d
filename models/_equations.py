"""Reads chemical equations, such as `2 A + B -> C` and `A <-> B`."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxgrad import Rate
from jaxgrad.models._shared import Array, Theta, require_count

Counts = dict[str, Array]
Reactions = Mapping[str, Any] | Iterable[tuple[str, Any]]

_ARROW = re.compile(r"(<-+>|<=+>|⇌|↔|-+>|=+>|→)")
_HIGHEST_ORDER = 100  # A mass-action rate has at most this order in one species.


class Reaction(NamedTuple):
    """How many of each species it takes, how many it makes, and its rate."""

    taken: dict[str, int]
    made: dict[str, int]
    rate: float | str | Rate | Callable[[Theta, Counts], Array]

    @property
    def changes(self) -> dict[str, int]:
        return {n: self.made.get(n, 0) - self.taken.get(n, 0) for n in self.taken | self.made}


def read_reactions(reactions: Reactions, species: Collection[str]) -> dict[str, Reaction]:
    """Give the one-way reactions, each under a name of its own."""
    named: dict[str, Reaction] = {}
    for entry in reactions.items() if isinstance(reactions, Mapping) else reactions:
        if isinstance(entry, str) or len(entry) != 2:
            raise TypeError(f"Each reaction must be a pair (equation, rate), not {entry!r}.")
        for title, reaction in _directions(entry[0], entry[1], species):
            named[f"{title} ({len(named) + 1})" if title in named else title] = reaction
            for name, count in () if callable(reaction.rate) else reaction.taken.items():
                require_count(f"The order in {name} of {title!r}", count, 0, _HIGHEST_ORDER)
    return named


def _directions(
    equation: str, rate: Any, species: Collection[str]
) -> Iterator[tuple[str, Reaction]]:
    if len(parts := _ARROW.split(equation)) != 3:
        raise ValueError(f"A reaction is written like '2 A + B -> C', not {equation!r}.")
    left, right = (_side(text, equation, species) for text in parts[::2])
    is_reversible, is_pair = parts[1][0] in "<⇌↔", isinstance(rate, tuple | list)
    if is_reversible != is_pair or (is_pair and len(rate) != 2):
        need = "a pair of rates, forward and back" if is_reversible else "one rate"
        raise ValueError(f"{equation!r} needs {need}, not {rate!r}.")
    if is_reversible:
        yield f"{parts[0]}->{parts[2]}", Reaction(left, right, rate[0])
        yield f"{parts[2].strip()} -> {parts[0].strip()}".strip(), Reaction(right, left, rate[1])
    else:
        yield equation, Reaction(left, right, rate)


def _side(text: str, equation: str, species: Collection[str]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for term in text.split("+") if text.strip() not in ("", "0", "∅") else ():
        number, name = re.findall(r"^\s*(\d*)\s*(.*?)\s*$", term)[0]
        if name not in species:
            raise ValueError(f"{equation!r} names {name!r}, but the species are {list(species)}.")
        counts[name] = counts.get(name, 0) + int(number or 1)
        require_count(f"The number of {name} in {equation!r}", counts[name], 0, 2 * 10**9)
    return counts

"""A step's inputs, drawn in stages: the law of one may follow the draws of others.

For `{"risk": Gamma(a), "count": lambda x: Poisson(x["risk"])}`, the risk is drawn first. Each input
keeps its own uniforms, so a perturbation of the risk draws the count again from the same ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxgrad._common.trees import Array
from jaxgrad.dist import Distribution
from jaxgrad.dist._foreign import as_distribution

Laws = dict[str, Distribution]
Inputs = dict[str, Array]


class Drawn(NamedTuple):
    """This holds the laws, the values and the held outcomes of one step's inputs."""

    laws: Laws
    x: Inputs
    outcomes: Inputs  # These are the outcomes of the inputs that are held.


def is_staged(entry: Any) -> bool:
    """Tell whether an entry is a function that returns a law, and not a law that is callable."""
    return callable(entry) and not is_law(entry) and not isinstance(entry, type)


def is_law(x: Any) -> bool:
    """Tell whether an object is a distribution, of this library or of another."""
    has_methods = any(hasattr(x, name) for name in ("icdf", "quantile", "log_prob"))
    return has_methods and not isinstance(x, type)


def law_of(name: str, entry: Any, x: Inputs) -> Distribution:
    """Give an input's law, which may follow the inputs `x` that were drawn before it."""
    return as_distribution(name, entry(x) if is_staged(entry) else entry)


def draw_in_stages(entries: Any, pick: Callable[[str, Distribution], Array]) -> tuple[Laws, Inputs]:
    """Draw the entries that `inputs` returned, and give the laws and the draws in that order."""
    if not isinstance(entries, dict) or not all(isinstance(name, str) for name in entries):
        raise TypeError(
            "inputs must return a dict from names to distributions, such as "
            f"{{'x': dist.Normal(0, 1)}}, not a {type(entries).__name__}."
        )
    x = _DrawnSoFar(entries, pick)
    for name in entries:
        x[name]
    return x.laws, dict(x)


class _DrawnSoFar(dict):
    """Draws an input when it is first read."""

    def __init__(self, entries: dict[str, Any], pick: Callable[[str, Distribution], Array]) -> None:
        self._entries, self._pick = entries, pick
        self._begun: set[str] = set()
        self.laws: Laws = {}

    def __missing__(self, name: str) -> Array:
        if name in self._begun or name not in self._entries:
            raise ValueError(
                f"The law of an input reads x[{name!r}], but the draws before it are {list(self)}."
            )
        self._begun.add(name)
        self.laws[name] = law_of(name, self._entries[name], self)
        self[name] = self._pick(name, self.laws[name])
        return self[name]

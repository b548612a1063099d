"""Type names and checks that the models have in common."""

from collections.abc import Callable
from typing import Any

import jax

from jaxgrad import dist

Array = Any
Theta = Any
Law = Callable[[Theta], dist.Distribution]

POSITIVE = (1e-9, None)
"""Bounds for a parameter such as a mean, which may come near zero but not reach it."""


def choose(name: str, choice: Any, options: dict[Any, Any]) -> Any:
    """Look up an argument among its options, or raise with the list of them."""
    if choice not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {choice!r}.")
    return options[choice]


def require_count(name: str, value: Any, least: int = 1, most: int = 10**6) -> None:
    """Raise unless an argument is a plain whole number within these limits."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} must be a plain whole number, which does not depend on theta.")
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} is {value:,}, above the limit of {most:,}.")

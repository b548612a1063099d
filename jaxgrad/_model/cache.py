"""Keeps what is worked out or compiled from a problem, for as long as the problem lifetimes."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar, cast

from jaxgrad.engine.compiling import Outermost, compiled_without_optimising

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_MOST_KEPT = 256  # A loop may pass new functions for ever.


class Cache:
    """Forgets its oldest entry when it is full."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = build()
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
        return self._kept[key]


class Owner(Protocol):
    """Anything that keeps a cache, as a problem does."""

    cache: Cache


def remembered(function: F) -> F:
    """Make `function(owner, *details)` run only once for each owner and details."""

    @functools.wraps(function)
    def recall(owner: Owner, *details: Hashable) -> Any:
        return owner.cache.get((function, *details), lambda: function(owner, *details))

    return cast(F, recall)


def jitted(
    function: Callable[..., T], owner: Owner, *static: Hashable, is_brief: bool = False
) -> Callable[..., T]:
    """Compile `function(owner, *static, ...)` once, as a function of its other arguments.

    Args:
        is_brief: Whether it runs too briefly to repay the code generator's optimisations.
    """
    compile_ = compiled_without_optimising if is_brief else Outermost
    return owner.cache.get(
        (function, *static), lambda: compile_(functools.partial(function, owner, *static))
    )

"""The caller's JAX settings: kept in other threads, and kept for the caller's own functions.

The library itself computes under JAX's standard rules of promotion, whatever strict modes are on.
"""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])
Settings = tuple[tuple[Any, Any], ...]  # Each pair is one of JAX's context managers, and its value.

_EVERY = tuple({s for s in vars(jax).values() if type(s) is type(jax.numpy_rank_promotion)})
_STANDARD = (jax.numpy_rank_promotion, "allow"), (jax.numpy_dtype_promotion, "standard")
_MEANINGFUL = tuple(
    name
    for name in jax.config.values
    if re.search("enable_x64|matmul_precision|prng|threefry|random_seed|gumbel|custom_jvp", name)
)
_CALLERS: contextvars.ContextVar[Settings | None] = contextvars.ContextVar("callers", default=None)


def current() -> Settings:
    """Read JAX's settings, which JAX keeps separately for each thread."""
    return tuple((setting, setting.value) for setting in _EVERY)


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Run a block under the settings of JAX that another thread had."""
    with contextlib.ExitStack() as stack:
        for setting, value in settings:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def meaning() -> tuple[Any, ...]:
    """Give the values of the settings that can change what a function computes."""
    return tuple([getattr(jax.config, name) for name in _MEANINGFUL])


def callers_modes() -> Settings:
    """Give the rules of promotion that held when the library was entered."""
    return _CALLERS.get() or tuple((setting, setting.value) for setting, _ in _STANDARD)


def lenient(function: F) -> F:
    """Make an entry point of the library compile, and compute under the standard rules.

    `jax.disable_jit()` would have it run each step of each chunk from Python, which takes hours.
    """

    @functools.wraps(function)
    def enter(*positional: Any, **named: Any) -> Any:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with jax.disable_jit(False):
                return enter(*positional, **named)
        if all(setting.value == value for setting, value in _STANDARD):
            return function(*positional, **named)
        token = _CALLERS.set(callers_modes())
        try:
            with applied(_STANDARD):
                return function(*positional, **named)
        finally:
            _CALLERS.reset(token)

    return cast(F, enter)


def as_the_caller(function: Any) -> Any:
    """Make one of the caller's functions compute under the caller's rules, wherever it is run."""
    modes, module = callers_modes(), getattr(function, "__module__", None) or ""
    if modes == _STANDARD or not callable(function) or module.startswith("jaxgrad."):
        return function
    return applied(modes)(function)

"""The size of a model's inputs, when it has never been given a theta."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp

from jaxgrad._common.trees import Array, Layout, OwnTree, PyTree
from jaxgrad._model.problem import Problem, Recursion


class _AnyTheta:
    """A dict, a sequence or a named tuple, each of whose entries is the same."""

    def __init__(self, entry: PyTree) -> None:
        self._entry = entry

    def __getitem__(self, key: Any) -> PyTree:
        return self._entry

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._entry

    __iter__ = None  # Without this, unpacking it would never end.


def _guesses() -> Iterator[Callable[[Array], OwnTree]]:
    """Make stand-ins for theta from a traced number, so that no law checks their values."""
    yield lambda number: number
    yield _AnyTheta
    yield lambda number: _AnyTheta(_AnyTheta(number))
    for size in range(1, 9):
        yield functools.partial(jnp.full, size)


def _per_step(recursion: Recursion, guess: Callable[[Array], OwnTree]) -> int:
    inputs_alone = Recursion(
        inputs=lambda number, state: recursion.inputs(guess(number), state),
        init=lambda number: recursion.init(guess(number)),
        step=lambda number, state, x: (state, 0.0),
    )
    return Problem(inputs_alone, Layout.of(0.0)).per_step


def guess_per_step(recursion: Recursion) -> int:
    """Count the uniforms of a step, at the first stand-in for theta that its inputs accept."""
    for guess in _guesses():
        with contextlib.suppress(TypeError, ValueError, IndexError, AttributeError):
            return _per_step(recursion, guess)
    raise ValueError(
        "The shape of this model's inputs cannot be found without a theta. Use "
        "model.shape_at(theta), or give the model an example with theta=."
    )

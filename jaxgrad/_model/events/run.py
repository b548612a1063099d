"""Where a replication of an event model stands, and the faults that can stop it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, OwnTree, Tree
from jaxgrad._ir.fusion import each_computed_once
from jaxgrad.engine import splitmix
from jaxgrad.engine.splitmix import Word

NOTHING = -1  # This is the number of no event. The clocks count from 0, and the end comes last.
RUNNING, ENDED, FIRST_FAULT = range(3)
# The seed of a time in the wait for an event has this place among the event's children.
_MEANWHILE = 2**30 + 2


class Run(NamedTuple):
    """All that a replication's future depends on."""

    time: Array
    lost: Array  # This is what rounding has taken off the time, as in Kahan's compensated sum.
    state: OwnTree
    lives: dict[str, Any]  # Each is a `Life` or a `Countdown`.
    seed: Word  # This seeds the stream of the memoryless clocks.
    # They have used up this much of their unit exponential, if other events can come first.
    used: Any
    is_counting: Any  # This tells whether the warm-up is over, and is None if there is none.
    status: Array
    events: Array
    # So many events have happened since time last moved. It is None with no lifetimes.
    at_once: Any
    total: Any  # This is the total of the costs, if they are all paid at the end.
    end: Any = None  # The present stretch ends then, if the run has several.
    # If it is watched, this is each memoryless clock's largest share of the total rate.
    shares: Any = None


class Event(NamedTuple):
    """An event: its time, the number of its clock, and its seed."""

    time: Array
    which: Any
    seed: Word
    lost: ArrayLike = 0.0  # This is what rounding has taken off its time.

    def since(self, run: Run) -> Array:
        """Give the time from the run's last event, even if it is lost in the run's time."""
        return (self.time - run.time) + (self.lost - run.lost)

    def meanwhile(self, run: Run) -> Array:
        """Draw a uniform time in the wait for the event.

        A rate there estimates its mean over that.
        """
        share = splitmix.to_uniform(child(self.seed, np.array(_MEANWHILE)))
        return jax.lax.stop_gradient(run.time + share * (self.time - run.time))


def later(time: Array, span: Array) -> tuple[Array, Array]:
    """Give the time after a span, and what rounding takes off it."""
    after = time + span
    return after, jax.lax.stop_gradient(jnp.where(after < np.inf, span - (after - time), 0))


class Faults:
    """Gives each complaint a status when it is first looked for, and puts a status into words."""

    def __init__(self) -> None:
        self._statuses: dict[str, int] = {}

    def __getitem__(self, status: int) -> str:
        return list(self._statuses)[status - FIRST_FAULT]

    def first(self, status: Array, complaints: Sequence[tuple[str, Array]]) -> Array:
        """Give the status of the first complaint that applies, unless there is a fault already."""
        found = status
        for words, applies in reversed(complaints):
            own = self._statuses.setdefault(words, FIRST_FAULT + len(self._statuses))
            found = jnp.where(applies & (status < FIRST_FAULT), own, found)
        return found


def nan_if_faulty(run: Run) -> Array:
    """Give 1, or NaN for a run that has met a fault."""
    return jnp.where(run.status >= FIRST_FAULT, jnp.nan, 1)


def picked(mask: Array, tree: Tree) -> Tree:
    """Pick from each array the element at which `mask` is true. A scalar mask picks the array."""
    if not np.ndim(mask):
        return tree
    return jax.tree.map(lambda x: jnp.where(mask, x, 0).sum(dtype=x.dtype), tree)


@jax.jit
def child(seed: Word, place: np.ndarray) -> Word:
    """Give the seed of the lifetime or the draw that an event sets at this place."""
    return each_computed_once(splitmix.mix(splitmix.advance(seed, place + 1)))

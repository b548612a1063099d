"""A clock with a lifetime, as a run keeps it.

An inactive one is blank, so that runs which agree are equal. `numbers` are those of the clocks.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax import stop_gradient

from jaxgrad._common.trees import Array, ArrayLike, PyTree, select
from jaxgrad._ir.fusion import computed_once
from jaxgrad._model.events.clock import Clock, Deadline
from jaxgrad._model.events.run import Event, Run, child, later, picked
from jaxgrad.engine import splitmix
from jaxgrad.engine.lockstep import most_of_any_lane
from jaxgrad.engine.splitmix import Word

_MANY = 16  # From so many clocks, an array draws one lifetime at a time.


class Life(NamedTuple):
    """The lifetime of a `Clock`."""

    active: Array
    length: Array
    since: Array  # The clock was set, or last changed its speed, at this time.
    # The seed gives the length, and the seeds of the lifetimes that the clock's firing sets.
    seed: Word
    # So much was used up by then. This and `speed` are None for a clock with no speed.
    worked: Any = None
    speed: Array | None = None
    # Rounding took this off `since`. It is kept for a fixed lifetime with no speed.
    lost: Any = None

    @property
    def pace(self) -> ArrayLike:
        return 1.0 if self.speed is None else self.speed

    @property
    def is_running(self) -> Array:
        return self.active & (self.pace > 0)

    @property
    def span(self) -> Array:
        """Give the time from `since` until the clock fires, if it is running."""
        if self.speed is None:
            return self.length if self.lost is None else self.length + self.lost
        left = (self.length - self.worked) / self.speed
        return jnp.where(left < 0, 0, left)

    @property
    def due(self) -> Array:
        return jnp.where(self.is_running, self.since + self.span, np.inf)

    def age(self, time: Array) -> Array:
        elapsed = time - self.since
        return elapsed if self.speed is None else self.worked + self.speed * elapsed

    def seeds(self, numbers: Any) -> Word:
        """Give the seed of the event that each clock produces when it fires."""
        return self.seed

    def has_seed(self, seed: PyTree) -> Array:
        are_equal = jax.tree.leaves(jax.tree.map(jnp.equal, self.seed, seed))
        return functools.reduce(jnp.logical_and, are_equal)

    def is_still(self, earlier: "Life") -> Array:
        """Tell whether the lifetime has neither begun nor ended since the previous event."""
        return self.has_seed(earlier.seed)

    def may_fire(self, event: Event) -> Array:
        """Tell whether the clock still runs, with the very lifetime that this event ends."""
        return self.is_running & self.has_seed(event.seed)

    def first_to_fire(self, numbers: np.ndarray, rival: Array) -> Event:
        """Give the event of the first of these clocks to fire.

        A fixed lifetime ties with the `rival` time to within rounding, so 30 lifetimes of 0.3 end
        at 9.
        """
        is_first = _is_first(self.due, numbers)
        event = Event(*picked(is_first, (self.due, numbers, self.seed)))
        if self.lost is None:
            return event
        since, span = picked(is_first, (self.since, self.span))
        return _tied(event._replace(lost=later(since, span)[1]), span, rival)

    def spent(self, where: Array, time: Array) -> "Life":
        """Cut some lifetimes short, so that nothing is left of them at `time`."""
        if self.speed is None:
            lost = None if self.lost is None else 0.0
            return select(where, self._replace(length=jnp.zeros(()), since=time, lost=lost), self)
        return self._replace(length=jnp.where(where, self.age(time), self.length))

    def renewed(
        self, clock: Clock, run: Run, fresh: Array, parent: Word, numbers: np.ndarray
    ) -> "Life":
        """Give the lifetimes after the event whose seed is `parent`, with new ones where `fresh`.

        Of many clocks, an event seldom sets more than one, and then one draw is enough.
        """

        def with_draws_for(numbers: Any) -> Life:
            return self._with_draws(clock, run, fresh, child(parent, numbers))

        if numbers.size < _MANY or clock._kind != "random":
            return with_draws_for(numbers)
        last = jnp.where(fresh, numbers, 0).max()
        return lax.cond(
            most_of_any_lane(fresh & (numbers < last)),
            lambda: with_draws_for(numbers),
            lambda: with_draws_for(last),
        )

    def _with_draws(self, clock: Clock, run: Run, fresh: Array, seed: Word) -> "Life":
        time = run.time
        length = clock._draw(computed_once(splitmix.to_uniform(seed)))
        kept, new = self, Life(clock.active, length, time, seed)
        if self.lost is not None:
            new = new._replace(lost=run.lost)
        if clock.speed is not None:
            # Even at an unchanged speed the age is carried forward, for its derivative may change.
            kept = self._replace(since=time, worked=self.age(time), speed=clock.speed)
            new = new._replace(worked=0.0, speed=clock.speed)
        return select(clock.active, select(fresh, new, kept), blank(clock))


class Countdown(NamedTuple):
    """The lifetime of a `Deadline`. Every event rewrites it, so it has only one array."""

    due: Array
    length: Array  # This is the length of the deadline that was set last.
    seed: Word  # The event that set that deadline had this seed.

    @property
    def active(self) -> Array:
        return self.due < np.inf

    @property
    def is_running(self) -> Array:
        return self.active

    @property
    def pace(self) -> float:
        return 1.0

    def seeds(self, numbers: Any) -> Word:
        return child(self.seed, numbers)

    def is_still(self, earlier: "Countdown") -> Array:
        return self.active == earlier.active

    def may_fire(self, event: Event) -> Array:
        return self.active

    def first_to_fire(self, numbers: np.ndarray, rival: Array) -> Event:
        time, number = picked(_is_first(self.due, numbers), (self.due, numbers))
        return _tied(Event(time, number, self.seeds(number)), self.length, rival)

    def spent(self, where: Array, time: Array) -> "Countdown":
        return self._replace(due=jnp.where(where, time, self.due))

    def renewed(
        self, clock: Clock, run: Run, fresh: Array, parent: Word, numbers: np.ndarray
    ) -> "Countdown":
        due = jnp.minimum(run.time + (clock.life + run.lost), jnp.finfo(self.due.dtype).max)
        last = select(jnp.any(fresh), (clock.life, parent), self[1:])
        return Countdown(
            jnp.where(clock.active, jnp.where(fresh, due, self.due), np.inf),
            *select(jnp.any(clock.active), last, blank(clock)[1:]),
        )


def blank(clock: Clock) -> Any:
    """Make the record of a clock's lifetimes before any has been set."""
    if isinstance(clock, Deadline):
        return Countdown(jnp.full(clock.shape, np.inf), jnp.zeros(()), splitmix.word(0))
    zero = jnp.zeros(clock.shape)
    life = Life(jnp.zeros(clock.shape, bool), zero, zero, splitmix.word(zero))
    if clock.speed is not None:
        return life._replace(worked=zero, speed=zero)
    return life._replace(lost=zero) if clock._kind == "fixed" else life


def _is_first(due: Array, numbers: np.ndarray) -> Any:
    """Mark the clock that fires first. A tie goes to the lowest number."""
    if not numbers.ndim:
        return True
    return numbers == jnp.where(due == stop_gradient(due).min(), numbers, numbers.max()).min()


def _tied(event: Event, span: Array, other: Array) -> Event:
    """Move an event to the other time, if it comes after that by no more than rounding."""
    rounding = jnp.minimum(2 * jnp.finfo(span.dtype).eps * other, span / 64)
    excess = stop_gradient(event.time - other)
    excess = jnp.where((excess > 0) & (excess <= rounding), excess, 0)
    return event._replace(time=event.time - excess, lost=event.lost + excess)

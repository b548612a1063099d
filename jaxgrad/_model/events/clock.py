"""A clock of an event model, as the model declares it and as a run keeps it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, ArrayLike, Numbers, select
from jaxgrad.dist import Distribution, Mixture
from jaxgrad.dist._finite import Atomic
from jaxgrad.dist._foreign import as_distribution
from jaxgrad.dist._special import real
from jaxgrad.engine import splitmix
from jaxgrad.engine.fusion import computed_once
from jaxgrad.engine.splitmix import Word

Kind = Literal["rate", "random", "fixed"]  # a life is "fixed" if it has no density
_MOST_CLOCKS = 10**6


def require_few_clocks(count: int) -> None:
    if count > _MOST_CLOCKS:
        raise ValueError(
            f"The model has {count:,} clocks, above the limit of {_MOST_CLOCKS:,}. Give like "
            "memoryless clocks one rate=, which is the sum of theirs."
        )


class Clock:
    """What makes an event happen. Broadcasting its arguments gives an array of clocks.

    It draws a life when it becomes active, or rings and stays so. It keeps that life until it
    rings, and is cancelled when it turns inactive.

    Args:
        life: A law, or a number for a fixed life.
        active: Whether it is set in this state.
        rate: In place of a life, for a memoryless clock. It is read afresh after each event, and
            may be 0.
        speed: How fast the life is used up: 0 for a pre-empted job, 1 / n for processor sharing.
        reset_by: The names of clocks whose ringing gives it a new life. One of its own shape does
            so element by element.
    """

    rate: Any  # an array, or None
    speed: Any

    @lenient
    def __init__(
        self,
        life: Any = None,
        active: Numbers = True,
        *,
        rate: Numbers | None = None,
        speed: Numbers | None = None,
        reset_by: str | Sequence[str] = (),
    ) -> None:
        if (life is None) == (rate is None):
            raise TypeError("Clock takes exactly one of a life and rate=.")
        for argument in (life, active, rate, speed):
            require_few_clocks(math.prod(getattr(argument, "shape", ())))
        if isinstance(life, list | tuple) or checks.is_numeric(life):
            life = real(life)
        elif life is not None:
            life = as_distribution("life", life)
            if life._event_axes and not isinstance(life, Atomic):
                raise TypeError(
                    "Clocks have lives of their own, which a joint law does not give. Draw it as "
                    "an input, keep it in the state, and give the Clock that."
                )
            if isinstance(life, Mixture) and any(isinstance(law, Atomic) for law in life.laws):
                raise TypeError(
                    "A Clock cannot follow a Mixture with a discrete part. Draw it as an input, "
                    "keep it in the state, and give the Clock that."
                )
        self.life, self.active = life, jnp.asarray(active, bool)
        self.rate, self.speed = (x if x is None else real(x) for x in (rate, speed))
        self.reset_by = (reset_by,) if isinstance(reset_by, str) else tuple(reset_by)
        shapes = [x.shape for x in (life, self.active, self.rate, self.speed) if x is not None]
        try:
            self.shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"A Clock's arguments have the shapes {shapes}, which do not broadcast."
            ) from None
        require_few_clocks(math.prod(self.shape))

    @property
    def _kind(self) -> Kind:
        if self.life is None:
            return "rate"
        has_density = isinstance(self.life, Distribution) and not isinstance(self.life, Atomic)
        return "random" if has_density else "fixed"

    @property
    def _pace(self) -> ArrayLike:
        return 1.0 if self.speed is None else self.speed

    def _flow(self) -> Array:
        """The rate of a memoryless clock, whatever its state."""
        return jnp.broadcast_to(jnp.where(self.active, self.rate * self._pace, 0), self.shape)

    def _as_rate(self) -> "Clock":
        """One whose life is exponential, as a memoryless clock."""
        return Clock(rate=1 / self.life.mean, active=self.active, speed=self.speed)

    def _draw(self, u: Array) -> Array:
        drawn = self.life
        if isinstance(self.life, Distribution):
            drawn = self.life._draw(u) if isinstance(self.life, Atomic) else self.life.icdf(u)
        return jnp.broadcast_to(real(drawn), self.shape)

    def _faults(self, life: "Life | None", fresh: Any) -> Iterator[tuple[str, Any]]:
        """What may be wrong with it, and where that is so."""
        if self.speed is not None:
            yield "its speed is negative or NaN", self.active & ~(self.speed >= 0)
        if life is None:
            sound = (self.rate >= 0) & (self.rate < np.inf)
            yield "its rate is negative, infinite or NaN", self.active & ~sound
            return
        for rule in self.life._rules() if isinstance(self.life, Distribution) else ():
            holds = rule.holds.all() if np.shape(rule.holds) != self.life.shape else rule.holds
            yield f"the {rule.name} of its law is not {rule.requirement}", fresh & ~holds
        yield "its life is negative or NaN", ~(life.length >= 0)


class Life(NamedTuple):
    """A clock that is set. An inactive one is blank, so that runs which agree are equal."""

    active: Array
    length: Array
    since: Array  # when it was set, or last changed its speed
    seed: Word  # which gives its length, and the seeds of the lives that its ring sets
    worked: Any = None  # by then. This and the next are None for a clock with no `speed`
    speed: Array | None = None
    lost: Any = None  # what rounding took off `since`, for a fixed life with no `speed`

    @classmethod
    def blank(cls, clock: Clock) -> "Life":
        zero = jnp.zeros(clock.shape)
        blank = cls(jnp.zeros(clock.shape, bool), zero, zero, splitmix.word(zero))
        if clock.speed is not None:
            return blank._replace(worked=zero, speed=zero)
        return blank._replace(lost=zero) if clock._kind == "fixed" else blank

    @property
    def pace(self) -> ArrayLike:
        return 1.0 if self.speed is None else self.speed

    @property
    def is_running(self) -> Array:
        return self.active & (self.pace > 0)

    @property
    def span(self) -> Array:
        """From `since` until it rings, if it is running."""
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

    def spent(self, where: Array, time: Array) -> "Life":
        """With nothing left at `time`."""
        if self.speed is None:
            lost = None if self.lost is None else 0.0
            return select(where, self._replace(length=jnp.zeros(()), since=time, lost=lost), self)
        return self._replace(length=jnp.where(where, self.age(time), self.length))

    def renewed(self, clock: Clock, time: Array, lost: Array, fresh: Array, seed: Word) -> "Life":
        """After an event at `time`, with a new life from `seed` where `fresh`."""
        length = clock._draw(computed_once(splitmix.to_uniform(seed)))
        kept, new = self, Life(clock.active, length, time, seed)
        if self.lost is not None:
            new = new._replace(lost=lost)
        if clock.speed is not None:
            # Even at an unchanged speed the age is carried forward, for its derivative may change.
            kept = self._replace(since=time, worked=self.age(time), speed=clock.speed)
            new = new._replace(worked=0.0, speed=clock.speed)
        return select(clock.active, select(fresh, new, kept), Life.blank(clock))

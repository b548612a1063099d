"""A clock of an event model, as the model declares it."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common import checks
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, ArrayLike, Numbers
from jaxgrad._model.events.rate import Rate
from jaxgrad.dist import Distribution, Mixture
from jaxgrad.dist._finite import Atomic
from jaxgrad.dist._foreign import as_distribution
from jaxgrad.dist._special import real

Kind = Literal["rate", "random", "fixed"]  # A lifetime is "fixed" if it has no density.
_MOST_CLOCKS = 10**6
_ROUNDING = 1e-5  # This is the share of its peak by which a rate may leave its range.


def require_few_clocks(count: int) -> None:
    """Raise if a model has more clocks than a run can sweep at each event."""
    if count > _MOST_CLOCKS:
        raise ValueError(
            f"The model has {count:,} clocks, above the limit of {_MOST_CLOCKS:,}. Give like "
            "memoryless clocks one rate=, which is the sum of theirs."
        )


class Clock:
    """A clock makes an event happen. Broadcasting its arguments gives an array of clocks.

    It draws a lifetime when it becomes active, or fires and stays so. It keeps that lifetime until
    it fires, and is cancelled when it turns inactive.

    Args:
        life: A law, or a number for a fixed lifetime.
        active: Whether it is set in this state.
        rate: In place of a lifetime, for a memoryless clock. It is read afresh after each event,
            and may be 0. A `Rate` also varies with time.
        speed: How fast the lifetime is used up: 0 for a pre-empted job, 1 / n for processor
            sharing.
        reset_by: The names of clocks whose firing gives it a new lifetime. One of its own shape
            does so element by element.
        competing: Whether the rates along the last axis share one resource, as the classes at a
            server do. This changes no law. Coupled runs then fire different clocks of a row at the
            same moments, which can make a policy's gradient far less noisy.
    """

    rate: Any  # The rate is an array, or None. For a `Rate`, it is the peak.
    speed: Any
    competing: bool = False

    @lenient
    def __init__(
        self,
        life: Any = None,
        active: Numbers = True,
        *,
        rate: Numbers | Rate | None = None,
        speed: Numbers | None = None,
        reset_by: str | Sequence[str] = (),
        competing: bool = False,
    ) -> None:
        if (life is None) == (rate is None):
            raise TypeError("Clock takes exactly one of a life and rate=.")
        if isinstance(life, Rate):
            raise TypeError("A Rate is not a life. Write Clock(rate=Rate(...)).")
        if competing and (isinstance(rate, Rate) or rate is None or not real(rate).ndim):
            raise TypeError("Competing clocks take an array as rate=, and no life or Rate.")
        self.competing = competing
        self._varying = rate if isinstance(rate, Rate) else None
        if isinstance(rate, Rate):
            rate = jnp.broadcast_to(lax.stop_gradient(rate.peak), rate._shape)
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

    def _at(self, time: Array) -> "Clock":
        """Give this clock with its rate frozen at its value at this time."""
        if self._varying is None:
            return self
        frozen = copy.copy(self)
        frozen.rate, frozen._varying = self._varying(time), None
        return frozen

    def _flow(self) -> Array:
        """Give the rate of a memoryless clock, whatever its state."""
        return jnp.broadcast_to(jnp.where(self.active, self.rate * self._pace, 0), self.shape)

    def _as_rate(self) -> "Clock":
        """Turn a clock whose lifetime is exponential into a memoryless clock with a rate."""
        return Clock(rate=1 / self.life.mean, active=self.active, speed=self.speed)

    def _draw(self, u: Array) -> Array:
        drawn = self.life
        if isinstance(self.life, Distribution):
            drawn = self.life._draw(u) if isinstance(self.life, Atomic) else self.life.icdf(u)
        return jnp.broadcast_to(real(drawn), self.shape)

    def _faults(self, length: Array | None, fresh: Any) -> Iterator[tuple[str, Any]]:
        """List the possible faults of the clock, each in words and with where it applies."""
        if self.speed is not None:
            yield "its speed is negative or NaN", self.active & ~(self.speed >= 0)
        if length is None:
            sound = (self.rate >= 0) & (self.rate < np.inf)
            yield "its rate is negative, infinite or NaN", self.active & ~sound
            return
        for rule in self.life._rules() if isinstance(self.life, Distribution) else ():
            holds = rule.holds.all() if np.shape(rule.holds) != self.life.shape else rule.holds
            yield f"the {rule.name} of its law is not {rule.requirement}", fresh & ~holds
        yield "its life is negative or NaN", ~(length >= 0)

    def _faults_at(self, time: Array, is_end: Array) -> Iterator[tuple[str, Array]]:
        """List the possible faults of a time-varying rate.

        It need have no value at the very end.
        """
        rate, slack = self._at(time).rate, _ROUNDING * self.rate
        yield "its rate is above its peak. Raise peak=", self.active & (rate > self.rate + slack)
        yield "its rate is negative or NaN", self.active & ~(rate >= -slack) & ~is_end


class Deadline(Clock):
    """A deadline is a fixed lifetime that fires once.

    Its firing must turn it inactive, and set no other fixed lifetime, which is checked as the model
    runs. If a model's only fixed lifetimes are deadlines, its gradient is exact, where that with
    `Clock(life)` would need a smoothing window.

    Args:
        life: One number, which may depend on theta.
        active: Whether it is set in this state. An array gives an array of deadlines.
    """

    def __init__(self, life: Numbers, active: Numbers = True) -> None:
        super().__init__(life, active)
        if isinstance(self.life, Distribution) or self.life.shape:
            raise TypeError(f"The life of a Deadline is one number, not {life!r}. Use a Clock.")

"""A rate that varies with time.

It is simulated by thinning (Lewis and Shedler, 1979): candidates come at the peak rate, and one at
time t fires with the probability `fn(t) / peak`. The law of the firings does not depend on the
peak, so the peak has no derivative, and the gradient's terms are those of `fn` itself.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.settings import as_the_caller, lenient
from jaxgrad._common.trees import Array, Numbers, is_traced, real_dtype
from jaxgrad.dist._special import real


class Rate:
    """A rate that varies with time, for `Clock(rate=)`, a `Source` or a reaction.

    Make it inside the function that takes theta, and it may depend on theta in any way.

    Args:
        fn: `fn(time)`, the rate at that time.
        peak: A number that the rate never exceeds, or else it is an error. The work is in
            proportion to it.

    >>> daily = Rate(lambda hour: 10 + 5 * jnp.sin(2 * jnp.pi * hour / 24), peak=15)
    >>> print(f"{daily(6.0):.0f}")
    15
    """

    @lenient
    def __init__(self, fn: Callable[[Array], Numbers], *, peak: Numbers) -> None:
        checks.function("The fn of a Rate", fn, "time")
        self.fn, self.peak = as_the_caller(fn), real(peak)
        if not is_traced(peak) and not np.all((np.asarray(peak) >= 0) & np.isfinite(peak)):
            raise ValueError(f"The peak of a Rate must be finite, and 0 or more, not {peak!r}.")

    @classmethod
    @lenient
    def table(cls, rates: Numbers, every: Numbers = 1.0) -> "Rate":
        """Make a rate that holds each of `rates` for the time `every`, and then starts again.

        >>> print(Rate.table([2.0, 9.0, 4.0], every=60)(100.0))
        9.0
        """
        table = real(rates)
        if table.ndim != 1 or not table.size:
            raise ValueError(f"A table is a list of rates, but this has the shape {table.shape}.")
        if not is_traced(every) and not (np.ndim(every) == 0 and 0 < float(np.sum(every)) < np.inf):
            raise ValueError(f"every must be a time above 0, not {every!r}.")

        def at(time: Array) -> Array:
            row = jnp.floor(time / real(every)).astype(jnp.int32) % len(table)
            return jnp.asarray(table)[row]

        return cls(at, peak=jnp.abs(table).max())

    @lenient
    def __call__(self, time: Numbers) -> Array:
        return real(self.fn(real(time)))

    @property
    def _shape(self) -> tuple[int, ...]:
        found = jax.eval_shape(lambda time: self(time), jax.ShapeDtypeStruct((), real_dtype()))
        return np.broadcast_shapes(found.shape, self.peak.shape)

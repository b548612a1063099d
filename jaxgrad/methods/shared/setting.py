"""What a method is told about a run."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, Record, is_traced


@dataclasses.dataclass(frozen=True)
class Setting(Record):
    """A setting holds what a method needs besides the model, the same in every replication."""

    n: ArrayLike  # A default step should suit this sample size.
    low: Array
    high: Array
    scale: Array | None = None  # Each parameter has this scale, if not its magnitude.
    # This multiplies any difference step. An optimiser lowers it as it goes.
    shrink: ArrayLike = 1.0
    baseline: Any = None  # A likelihood ratio subtracts this from the output.
    to_go: Any = None  # Each step's baseline adds this to the constant one.
    coefficients: Any = None  # These regress the outputs on the scores, for a control variate.
    # This multiplies the distance between a level's two sides, so that its effect can be tested.
    bandwidth: Array | None = None
    inset: Array | None = None  # This leads from a theta on a bound to where it is differentiated.
    objections: dict[str, Array] = dataclasses.field(default_factory=dict)
    """Refusals that depend on values: each message, and whether it applies."""

    def inside_bounds(self, theta: Array) -> "Setting":
        """Have a theta that lies on a bound differentiated a few floats inside it.

        Only that side exists, but at a tie such as `maximum(theta, 0)` JAX averages the two sides.
        """
        limits = self.low, self.high
        if not is_traced(limits) and not np.isfinite(limits).any():
            return self
        xp: Any = jnp if is_traced((theta, limits)) else np
        size = xp.maximum(xp.abs(theta), xp.minimum(self.high - self.low, 1))
        distance = xp.minimum(4 * np.finfo(theta.dtype).eps * size, (self.high - self.low) / 2)
        inset = xp.where(theta == self.low, distance, xp.where(theta == self.high, -distance, 0))
        return self._replace(inset=inset) if is_traced(inset) or inset.any() else self

    def separation(self) -> Array:
        """Give a move inward from the bounds that is long enough to part levels that tie there.

        The two ends of an outcome with probability 0 are such levels. The move must take them
        further apart than the two sides of one level, and so it is longer than the inset.
        """
        assert self.inset is not None
        eps, width = np.finfo(self.inset.dtype).eps, self.high - self.low
        distance = 32 * eps ** (2 / 3) * jnp.minimum(width, 1) + 16 * jnp.abs(self.inset)
        return jnp.sign(self.inset) * jnp.minimum(distance, width / 4)

    def scale_of(self, theta: Array) -> Array:
        if self.scale is not None:
            return self.scale
        xp: Any = jnp if is_traced((theta, self.low, self.high)) else np  # NumPy need not compile.
        return xp.minimum(xp.where(theta == 0, 1, xp.abs(theta)), self.high - self.low)

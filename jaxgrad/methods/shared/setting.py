"""What a method is told about a run."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, Record, is_traced


@dataclasses.dataclass(frozen=True)
class Setting(Record):
    """What a method may need besides the model, the same for every replication."""

    n: ArrayLike  # the sample size that a default step should suit
    low: Array
    high: Array
    scale: Array | None = None  # of each parameter, if not its magnitude
    shrink: ArrayLike = 1.0  # multiplies any step; an optimiser lowers it as it goes
    baseline: Any = None  # of a likelihood ratio
    to_go: Any = None  # what each step's baseline adds to that
    coefficients: Any = None  # of the outputs on the scores, for a control variate
    bandwidth: Array | None = (
        None  # multiplies the distance between a level's sides, to test its effect
    )
    objections: dict[str, Array] = dataclasses.field(default_factory=dict)
    """Refusals that depend on values: each message, and whether it applies."""

    def scale_of(self, theta: Array) -> Array:
        if self.scale is not None:
            return self.scale
        xp: Any = jnp if is_traced((theta, self.low, self.high)) else np  # which need not compile
        return xp.minimum(xp.where(theta == 0, 1, xp.abs(theta)), self.high - self.low)

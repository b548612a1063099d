"""The preconditioner check: whether the caller's optimiser and projection disagree.

A constrained optimum is where the gradient is normal to the boundary. Scaling each coordinate of a
step by its own factor turns it away from that normal, so the iterates settle somewhere else.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.errors import warn
from jaxgrad._common.tangents import dot
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._optimisation import feasible
from jaxgrad._optimisation.descent import update_by
from jaxgrad._optimisation.driver import Driver


def warn_if_preconditioned(driver: Driver, theta: Array) -> None:
    """Whether the caller's own steps turn the gradient, where a projection couples coordinates."""
    if not driver.projection or (driver.optimizer is None and driver.gain is None):
        return
    layout = driver.problem.parameters
    coupled = np.asarray(jitted(feasible.coupled, driver.problem, driver.projection)(theta))
    gains: Any = driver.gain
    if driver.optimizer:
        slope = np.linspace(1e4, 3e4, len(theta), dtype=theta.dtype)
        grad, tree = (layout.unflatten(jnp.asarray(flat)) for flat in (slope, theta))

        def plane(trial: PyTree) -> Array:
            return dot(slope, layout.flatten(trial) - theta)

        extras = {"value": 0.0, "grad": grad, "value_fn": plane, "grad_fn": lambda *_: grad}
        change = update_by(driver.optimizer, grad, driver.optimizer.init(tree), tree, extras)[0]
        gains = np.abs(layout.flatten(change) / slope)
    if coupled.any() and np.ptp(gains[coupled]) > 1e-2 * gains[coupled].max():
        warn(
            "This optimiser scales its steps coordinate by coordinate, but the projection is to "
            "the nearest point. Together they settle away from the optimum. Leave out "
            "optimizer= and gain=, or use optax.sgd."
        )

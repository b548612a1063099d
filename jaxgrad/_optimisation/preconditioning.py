"""Tells when the caller's own optimiser and projection disagree."""

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.errors import warn
from jaxgrad._common.tangents import dot
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._optimisation import feasible
from jaxgrad._optimisation.descent import update_by
from jaxgrad._optimisation.driver import Course


def warn_if_askew(course: Course, theta: Array) -> None:
    """Whether the caller's own steps turn the gradient, where a projection couples coordinates."""
    if not course.projection or (course.optimizer is None and course.gain is None):
        return
    layout = course.problem.parameters
    coupled = np.asarray(jitted(feasible.coupled, course.problem, course.projection)(theta))
    gains = course.gain
    if course.optimizer:
        slope = np.linspace(1e4, 3e4, len(theta), dtype=theta.dtype)
        grad, tree = (layout.unflatten(jnp.asarray(flat)) for flat in (slope, theta))

        def plane(trial: PyTree) -> Array:
            return dot(slope, layout.flatten(trial) - theta)

        extras = {"value": 0.0, "grad": grad, "value_fn": plane, "grad_fn": lambda *_: grad}
        change = update_by(course.optimizer, grad, course.optimizer.init(tree), tree, extras)[0]
        gains = np.abs(layout.flatten(change) / slope)
    if coupled.any() and np.ptp(gains[coupled]) > 1e-2 * gains[coupled].max():
        warn(
            "This optimiser scales its steps coordinate by coordinate, but the projection is to "
            "the nearest point. Together they settle away from the optimum. Leave out "
            "optimizer= and gain=, or use optax.sgd."
        )

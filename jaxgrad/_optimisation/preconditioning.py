"""The preconditioner check: whether the caller's optimiser and projection disagree.

A constrained optimum is where the gradient is normal to the boundary. Scaling each coordinate of a
step by its own factor turns it away from that normal, so the iterates settle somewhere else.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxgrad._common.errors import warn
from jaxgrad._common.tangents import dot
from jaxgrad._common.trees import Array, Layout, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation import feasible
from jaxgrad._optimisation.descent import update_by
from jaxgrad._optimisation.driver import Driver

# An optimiser is probed by so many updates at most, and by so many updates times parameters.
_MOST_PROBES, _MOST_WORK = 4096, 10**8


def warn_if_preconditioned(driver: Driver, theta: Array) -> None:
    """Warn if the caller's optimiser turns the gradient, where a projection couples coordinates."""
    if not driver.projection or (driver.optimizer is None and driver.gain is None):
        return
    coupled = np.asarray(jitted(feasible.coupled, driver.problem, driver.projection)(theta))
    if not coupled.any():
        return
    if driver.optimizer:
        turns = jitted(_ever_turns, driver.problem, driver.optimizer)(theta, coupled)
    else:
        turns = _are_unequal(driver.gain, coupled)
    if turns:
        warn(
            "This optimiser scales its steps coordinate by coordinate, but the projection is to "
            "the nearest point. Together they settle away from the optimum. Leave out "
            "optimizer= and gain=, or use optax.sgd."
        )


def searches_lines(driver: Driver, theta: Array) -> bool:
    """Tell whether the caller's optimiser evaluates the objective itself."""
    layout, optimizer = driver.problem.parameters, driver.optimizer
    calls: list[PyTree] = []
    if optimizer:
        state = optimizer.init(layout.unflatten(jnp.asarray(theta)))
        jax.eval_shape(lambda: _on_a_plane(layout, optimizer, theta, state, calls))
    return bool(calls)


def _are_unequal(gains: Any, coupled: Array) -> Array:
    least, most = jnp.where(coupled, gains, np.inf).min(), jnp.where(coupled, gains, 0).max()
    return jnp.asarray(most - least > 1e-2 * most)


def _ever_turns(
    problem: Problem, optimizer: optax.GradientTransformation, theta: Array, coupled: Array
) -> Array:
    """Tell whether any of many updates turns the gradient. A schedule may make the first zero."""

    def probe(state: PyTree, _: None) -> tuple[PyTree, Array]:
        gains, following = _on_a_plane(problem.parameters, optimizer, theta, state, [])
        typed = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
        return typed, _are_unequal(gains, coupled)

    first = jax.tree.map(jnp.asarray, optimizer.init(problem.parameters.unflatten(theta)))
    count = int(np.clip(_MOST_WORK // len(theta), 2, _MOST_PROBES))
    return lax.scan(probe, first, length=count)[1].max()


def _on_a_plane(
    layout: Layout,
    optimizer: optax.GradientTransformation,
    theta: Array,
    state: PyTree,
    calls: list[PyTree],
) -> tuple[Array, PyTree]:
    """Probe one update on a linear objective, for each coordinate's gain and the next state.

    `calls` gains each point that the optimiser tries.
    """
    slope = np.linspace(1e4, 3e4, len(theta), dtype=theta.dtype)
    grad, tree = (layout.unflatten(jnp.asarray(flat)) for flat in (slope, theta))

    def plane(trial: PyTree) -> Array:
        calls.append(trial)
        return dot(slope, layout.flatten(trial) - theta)

    extras = {"value": 0.0, "grad": grad, "value_fn": plane, "grad_fn": lambda *_: grad}
    change, state = update_by(optimizer, grad, state, tree, extras)
    return jnp.abs(layout.flatten(change) / slope), state

"""Each lane's derivatives, in forward or reverse mode."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp

from jaxgrad._analysis.sites import classify_sites
from jaxgrad._analysis.traits import needs_reverse_mode
from jaxgrad._common.trees import Array, Tree
from jaxgrad._ir import strong_zeros, walker
from jaxgrad._ir.sparse_sums import adding_in_place
from jaxgrad._model.cache import remembered
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.problem import Problem

Mode = Literal["auto", "forward", "reverse"]
_MANY = 32  # With more parameters, a step must not touch them all to read a few.


def prefers_forward(problem: Problem) -> bool:
    """Tell whether forward mode is cheaper.

    A reverse pass costs about as much as four forward tangents, or eight through a scan.
    """
    if not problem.has_fixed_length:
        return True
    if needs_reverse_mode(problem):
        return False
    return problem.parameters.size <= (4 if problem.steps == 1 else 8) * problem.outputs.size


@remembered
def tangents_carried(problem: Problem) -> int:
    """Count the tangents that forward mode takes along a path.

    An event model whose state and lifetimes do not move is differentiated event by event instead.
    """
    size = problem.parameters.size
    if size <= _MANY or not isinstance(problem, EventProblem) or problem.process.transitions.lives:
        return size
    found = classify_sites(problem.deciding)
    return 0 if found.reach.moving.isdisjoint(found.step.following) else size


def differentiate(
    problem: Problem,
    function: Callable[[Array], Array],
    theta: Array,
    width: int,
    mode: Mode = "auto",
) -> tuple[Array, Array]:
    """Compute `function(theta)`, and each lane's derivatives of it along a new leading axis."""
    if mode == "reverse" or (mode == "auto" and not prefers_forward(problem)):
        try:
            return _reverse(problem, function, theta, width)
        except ValueError:  # JAX refuses a while_loop, if a derivative passes through it.
            if mode == "reverse" or not walker.uses(problem.trace, "while"):
                raise
    return forward(past_cusps(problem, function), theta)


def past_cusps(problem: Problem, function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Prepare a function that runs the model for forward mode, so that a tangent of 0 stays 0."""
    return strong_zeros.for_forward_mode(function) if _may_rest_on_a_cusp(problem) else function


@remembered
def _may_rest_on_a_cusp(problem: Problem) -> bool:
    return classify_sites(problem.core.deciding).reach.may_rest_on_a_cusp


def forward(function: Callable[[Array], Tree], theta: Array) -> tuple[Tree, Tree]:
    """Compute `function(theta)`, and by forward mode its derivatives along a new leading axis."""

    def along(direction: Array) -> tuple[Tree, Tree]:
        return jax.jvp(function, (theta,), (jnp.broadcast_to(direction, theta.T.shape).T,))

    if len(theta) == 1:  # A vmap would only add to the time to compile.
        value, slope = along(jnp.ones(1))
        return value, jax.tree.map(lambda leaf: leaf[None], slope)
    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(theta)))


def _reverse(
    problem: Problem, function: Callable[[Array], Array], theta: Array, width: int
) -> tuple[Array, Array]:
    columns = jnp.broadcast_to(theta.reshape(len(theta), -1), (len(theta), width))
    value, plain = jax.vjp(function, columns)
    pull_back = strong_zeros.for_reverse_mode(plain) if _may_rest_on_a_cusp(problem) else plain
    is_long = len(theta) > _MANY and problem.steps > 1
    if is_long and walker.uses(problem.trace, "gather", "dynamic_slice"):
        pull_back = adding_in_place(pull_back)

    def against(output: Array) -> Array:
        return pull_back(jnp.broadcast_to(output[:, None], value.shape))[0]

    if len(value) == 1:
        return value, against(jnp.ones(1))[:, None]
    return value, jax.vmap(against, out_axes=1)(jnp.eye(len(value)))

"""Each lane's derivatives, in forward or reverse mode."""

from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp

from jaxgrad._analysis.traits import needs_reverse_mode
from jaxgrad._common.trees import Array, PyTree, Tree
from jaxgrad._ir import walker
from jaxgrad._model.problem import Problem

Mode = Literal["auto", "forward", "reverse"]


def prefers_forward(problem: Problem) -> bool:
    """A reverse pass costs about as much as four forward tangents, or eight through a scan."""
    if not problem.has_reverse_mode:
        return True
    if needs_reverse_mode(problem):
        return False
    return problem.parameters.size <= (4 if problem.steps == 1 else 8) * problem.outputs.size


def differentiate(
    problem: Problem,
    function: Callable[[Array], Array],
    theta: Array,
    width: int,
    mode: Mode = "auto",
) -> tuple[Array, Array]:
    """`function(theta)`, and each lane's derivatives of it along a new leading axis."""
    if mode == "reverse" or (mode == "auto" and not prefers_forward(problem)):
        try:
            return _reverse(function, theta, width)
        except ValueError:  # JAX refuses a while_loop, if a derivative passes through it
            if mode == "reverse" or not walker.uses(problem.trace, "while"):
                raise
    return forward(function, theta)


def forward(function: Callable[[Array], Tree], theta: Array) -> tuple[Tree, Tree]:
    def along(direction: Array) -> tuple[Tree, Tree]:
        return jax.jvp(function, (theta,), (jnp.broadcast_to(direction, theta.T.shape).T,))

    if len(theta) == 1:  # a vmap would only add to the time to compile
        value, slope = along(jnp.ones(1))
        return value, jax.tree.map(lambda leaf: leaf[None], slope)
    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(theta)))


def _reverse(function: Callable[[Array], Array], theta: Array, width: int) -> tuple[Array, Array]:
    columns = jnp.broadcast_to(theta.reshape(len(theta), -1), (len(theta), width))
    value, pull_back = jax.vjp(function, columns)

    def against(output: Array) -> Array:
        return pull_back(jnp.broadcast_to(output[:, None], value.shape))[0]

    if len(value) == 1:
        return value, against(jnp.ones(1))[:, None]
    return value, jax.vmap(against, out_axes=1)(jnp.eye(len(value)))


def with_strong_zeros(pull_back: Callable[[PyTree], Tree], cotangent: PyTree) -> Tree:
    """`pull_back(cotangent)`, where 0 times anything is 0.

    So a NaN in the branch of a `where` that is not taken stays there, as it does in forward mode.
    """

    def rule(equation: walker.Equation, operands: list[Array]) -> Sequence[Array]:
        name = equation.primitive.name
        if name in walker.CALLS:
            return walker.interpret(walker.bodies(equation)[0], operands, rule)
        results = walker.bind(equation, *operands)
        for factor in {"mul": operands, "div": operands[:1]}.get(name, ()):
            results = [jnp.where(factor == 0, 0, results[0])]
        return results

    traced, shapes = jax.make_jaxpr(pull_back, return_shape=True)(cotangent)
    leaves = walker.interpret(walker.opened(traced), jax.tree.leaves(cotangent), rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

"""A chunk of replications on their way through a problem, and derivatives of their results."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._problem import Inputs, Problem
from jaxgrad._trees import Array, PyTree
from jaxgrad.engine.fusion import computed_once
from jaxgrad.engine.streams import Streams
from jaxgrad.engine.summation import Step, sum_batches, sum_steps

Mode = Literal["auto", "forward", "reverse"]

AT_ONCE = 32  # variants of a chunk that are run side by side


class Batch:
    """The lanes of `streams`, at a flat theta that they share or that has a column for each."""

    def __init__(self, problem: Problem, theta: Array, streams: Streams) -> None:
        self.problem, self.streams, self.width = problem, streams, streams.width
        self._theta = problem.parameters.unflatten(theta)
        self._per_lane = theta.ndim == 2

    def each(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(theta, *arguments)` in every lane."""
        axes = (-1 if self._per_lane else None, *(-1 for _ in arguments))
        return jax.vmap(function, axes, -1, axis_size=self.width)(self._theta, *arguments)

    def start(self) -> PyTree:
        return self.each(self.problem.start)

    def uniforms(self, t: Array, streams: Streams | None = None) -> Inputs:
        problem, streams = self.problem, streams or self.streams

        def draw(name: str, shape: tuple[int, ...]) -> Array:
            first = t * problem.per_step + problem.offsets[name]
            u = streams.block(first, math.prod(shape)).reshape(*shape, self.width)
            # An array is cheaper to make afresh in the layout that each of its uses wants.
            return u if shape else computed_once(u)

        return {name: draw(name, shape) for name, shape in problem.shapes.items()}

    def walk(self, step: Step, carry: PyTree) -> tuple[PyTree, Array]:
        """Run `step(carry, t)` over the horizon, and reduce its terms like the model's costs."""
        problem, recursion = self.problem, self.problem.recursion
        zero = jnp.zeros((problem.outputs.size, self.width))
        # Reverse mode is what gives each lane its own theta, and what needs the checkpoints.
        loop = (step, carry, zero, problem.steps, recursion.warmup, self._per_lane)
        if recursion.batch:
            carry, totals = sum_batches(*loop, recursion.batch)
            return carry, totals.swapaxes(0, 1).reshape(-1, self.width)
        carry, total = sum_steps(*loop)
        return carry, problem.reduced(total)


def simulate(problem: Problem, theta: Array, streams: Streams) -> Array:
    """The model's outputs, with shape (outputs, lanes)."""
    batch = Batch(problem, theta, streams)

    def step(state: PyTree, t: Array) -> tuple[PyTree, Array]:
        return batch.each(problem.transition, state, batch.uniforms(t))

    return batch.walk(step, batch.start())[1]


def prefers_forward(problem: Problem) -> bool:
    """A reverse pass costs about as much as four forward tangents, or eight through a scan."""
    if "custom_vjp" in problem.listing:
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
        except ValueError as error:
            if mode == "reverse" or "while_loop" not in str(error):
                raise
    return forward(function, theta)


def forward(function: Callable[[Array], PyTree], theta: Array) -> tuple[PyTree, PyTree]:
    def along(direction: Array) -> tuple[PyTree, PyTree]:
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


def map_variants(function: Callable[[PyTree], PyTree], variants: PyTree) -> PyTree:
    """`vmap` over a leading axis, in pieces if all at once would take too much memory."""
    if len(jax.tree.leaves(variants)[0]) <= AT_ONCE:
        return jax.vmap(function)(variants)
    return lax.map(function, variants, batch_size=AT_ONCE // 2)

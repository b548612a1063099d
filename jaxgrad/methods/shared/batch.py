"""A chunk of replications on their way through a problem."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._analysis.traits import suits_vmap_last
from jaxgrad._common.trees import Array, ArrayLike, OwnTree, Packed, PyTree, Tree
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad._transforms.batching import vmap_last
from jaxgrad.engine.fusion import computed_once
from jaxgrad.engine.streams import Streams
from jaxgrad.engine.summation import StepFunction, sum_batches, sum_steps

AT_ONCE = 32  # variants of a chunk that are run side by side


class Batch:
    """The lanes of `streams`, at a flat theta that they share or that has a column for each."""

    def __init__(self, problem: Problem, theta: Array, streams: Streams) -> None:
        self.problem, self.streams, self.width = problem, streams, streams.width
        self._theta = problem.parameters.unflatten(theta)
        self._per_lane = theta.ndim == 2

    def each(self, function: Callable[..., Tree], *arguments: PyTree) -> Tree:
        """`function(theta, *arguments)` in every lane."""
        if suits_vmap_last(self.problem):
            shared, own = (None, self._theta) if self._per_lane else (self._theta, None)

            def one(shared: PyTree, own: Packed) -> Tree:
                return function(own[0] if self._per_lane else shared, *own[1])

            return vmap_last(one, shared, (own, arguments), self.width)
        axes = (-1 if self._per_lane else None, *(-1 for _ in arguments))
        return jax.vmap(function, axes, -1, axis_size=self.width)(self._theta, *arguments)

    def start(self) -> PyTree:
        return self.each(self.problem.start)

    def uniforms(self, t: ArrayLike, streams: Streams | None = None) -> Inputs:
        problem, streams = self.problem, streams or self.streams

        def draw(name: str, shape: tuple[int, ...]) -> Array:
            first = t * problem.per_step + problem.offsets[name]
            u = streams.block(first, math.prod(shape)).reshape(*shape, self.width)
            return computed_once(u)

        return {name: draw(name, shape) for name, shape in problem.shapes.items()}

    def have_stopped(self, state: PyTree) -> Array:
        assert self.problem.recursion.stop
        return self.each(self.problem.recursion.stop, state)

    def walk(
        self, step: StepFunction, carry: OwnTree, is_over: Callable[[OwnTree], Any] | None = None
    ) -> tuple[OwnTree, Array]:
        """Run `step(carry, t)` over the horizon, and reduce its terms like the model's costs.

        If the model can stop, steps are skipped once `is_over(carry)`.
        """
        problem, recursion = self.problem, self.problem.recursion
        zero = jnp.zeros((problem.outputs.size, self.width))
        if recursion.stop and is_over:
            step = functools.partial(_unless_over, step, is_over, zero)
        # Reverse mode is what gives each lane its own theta, and what needs the checkpoints.
        loop = (step, carry, zero, problem.steps, recursion.warmup, self._per_lane)
        if recursion.batch:
            carry, totals = sum_batches(*loop, recursion.batch)
            return carry, totals.swapaxes(0, 1).reshape(-1, self.width)
        carry, total = sum_steps(*loop)
        return carry, problem.reduced(total)


def _unless_over(
    step: StepFunction, is_over: Callable[[OwnTree], Any], zero: Array, carry: OwnTree, t: Array
) -> tuple[OwnTree, Array]:
    return lax.cond(is_over(carry), lambda carry, _: (carry, zero), step, carry, t)


def simulate(problem: Problem, theta: Array, streams: Streams) -> Array:
    """The model's outputs, with shape (outputs, lanes)."""
    batch = Batch(problem, theta, streams)

    def step(state: PyTree, t: Array) -> tuple[OwnTree, Array]:
        return batch.each(problem.transition, state, batch.uniforms(t))

    return batch.walk(step, batch.start(), lambda state: batch.have_stopped(state).all())[1]


def map_variants(function: Callable[..., Tree], variants: PyTree) -> Tree:
    """`vmap` over a leading axis, in pieces if all at once would take too much memory."""
    if len(jax.tree.leaves(variants)[0]) <= AT_ONCE:
        return jax.vmap(function)(variants)
    return lax.map(function, variants, batch_size=AT_ONCE // 2)

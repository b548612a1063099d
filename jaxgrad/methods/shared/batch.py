"""A chunk of replications on their way through a problem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._analysis.traits import asks_what_is_mapped, suits_vmap_last
from jaxgrad._common.trees import Array, ArrayLike, OwnTree, Packed, PyTree, Tree
from jaxgrad._ir.fusion import computed_once
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import IsOver, Problem
from jaxgrad._transforms.batching import vmap_last
from jaxgrad.engine.lanes import as_one_lane, only_lane
from jaxgrad.engine.streams import Streams
from jaxgrad.engine.summation import StepFunction

AT_ONCE = 32  # So many variants of a chunk are run side by side.


class Batch:
    """The lanes of `streams`, at a flat theta that they share or that has a column for each."""

    def __init__(self, problem: Problem, theta: Array, streams: Streams) -> None:
        self.problem, self.streams, self.width = problem, streams, streams.width
        self._theta = problem.parameters.unflatten(theta)
        self._per_lane, self._draws = theta.ndim == 2, problem.own_streams(streams)

    @property
    def is_single(self) -> bool:
        """Tell whether there is one lane, as when the native kernel traces a replication."""
        return self.width == 1

    def each(self, function: Callable[..., Tree], *arguments: PyTree) -> Tree:
        """Run `function(theta, *arguments)` in every lane. The arguments have the lanes last."""
        if self.is_single and not asks_what_is_mapped(self.problem):
            theta = only_lane(self._theta) if self._per_lane else self._theta
            return as_one_lane(function(theta, *only_lane(arguments)))
        if suits_vmap_last(self.problem):
            shared, own = (None, self._theta) if self._per_lane else (self._theta, None)

            def one(shared: PyTree, own: Packed) -> Tree:
                return function(own[0] if self._per_lane else shared, *own[1])

            return vmap_last(one, shared, (own, arguments), self.width)
        axes = (-1 if self._per_lane else None, *(-1 for _ in arguments))
        return jax.vmap(function, axes, -1, axis_size=self.width)(self._theta, *arguments)

    def over_slots(self, function: Callable[[OwnTree], Tree], rows: PyTree) -> Tree:
        """Apply a function that treats the rows of some arrays independently.

        XLA takes all the rows at once. With a single lane, as in the native kernel, they go one by
        one, which keeps the code short and a row's numbers in registers.
        """
        if not self.is_single:
            return function(rows)
        found = lax.map(function, jax.tree.map(lambda x: lax.expand_dims(x, [1]), rows))
        return jax.tree.map(lambda x: lax.squeeze(x, [1]), found)

    def start(self) -> PyTree:
        return self.each(self.problem.start)

    def uniforms(self, t: ArrayLike, streams: Streams | None = None) -> Inputs:
        return jax.tree.map(computed_once, self.problem.uniforms(streams or self._draws, t))

    def have_stopped(self, state: PyTree) -> Array:
        assert self.problem.recursion.stop
        return self.each(self.problem.recursion.stop, state)

    def walk(
        self, step: StepFunction, carry: OwnTree, is_over: IsOver = None
    ) -> tuple[OwnTree, Array]:
        """Run `step(carry, t)` over the horizon, and reduce its terms like the model's costs."""
        zero = jnp.zeros((self.problem.outputs.size, self.width))
        # Reverse mode is what gives each lane its own theta, and what needs the checkpoints.
        return self.problem.walk(step, carry, zero, is_over, checkpoint=self._per_lane)


def simulate(problem: Problem, theta: Array, streams: Streams) -> Array:
    """Give the model's outputs, with shape (outputs, lanes)."""
    batch = Batch(problem, theta, streams)

    def step(state: PyTree, t: Array) -> tuple[OwnTree, Array]:
        return batch.each(problem.transition, state, batch.uniforms(t))

    return batch.walk(step, batch.start(), lambda state: batch.have_stopped(state).all())[1]


def map_variants(function: Callable[..., Tree], variants: PyTree) -> Tree:
    """Map over a leading axis, in pieces if all at once would take too much memory."""
    if len(jax.tree.leaves(variants)[0]) <= AT_ONCE:
        return jax.vmap(function)(variants)
    return lax.map(function, variants, batch_size=AT_ONCE // 2)

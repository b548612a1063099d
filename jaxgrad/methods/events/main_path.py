"""The main paths of a chunk, event by event, with the derivatives of what each event yields.

A `while` loop has no reverse mode, so a path's tangents go along with it, one for each parameter.
But where theta only sets rates and the laws of lifetimes that are held, the path has no tangent at
all. Then each event can be differentiated on its own, in reverse mode, at a cost that hardly grows
with the number of parameters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.dependence import moves_along
from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree, with_leaves
from jaxgrad._ir import walker
from jaxgrad._ir.strong_zeros import for_reverse_mode
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.process import Held
from jaxgrad._model.events.run import RUNNING
from jaxgrad._model.problem import Problem
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.events.context import Path, first_path, next_event
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import forward, past_cusps

Measure = Callable[..., tuple[PyTree, PyTree]]
"""From an event's context and more arguments: numbers to differentiate, and any other results."""

_PASS = 8  # So many tangents cost as much as one reverse pass.


class Position(NamedTuple):
    """Where the paths stand. A derivative has a leading axis over theta."""

    path: Path
    slopes: list[Array]  # These are the derivatives of the leaves of the path that move.

    @property
    def is_running(self) -> Array:
        return self.path.run.status == RUNNING


class Advance(NamedTuple):
    """An advance holds the position after one event, with its cost and the derivatives."""

    position: Position
    cost: Array
    cost_slopes: Array
    slopes: OwnTree  # These are the derivatives of the measure's numbers.
    others: OwnTree


class MainPaths:
    """This runs the lanes of `streams`, with some events and lifetimes held as theta moves."""

    def __init__(
        self,
        problem: Problem,
        theta: Array,
        streams: Streams,
        held: Held,
        held_inputs: tuple[str, ...],
        held_lives: tuple[str, ...],
    ) -> None:
        self.problem, self.theta, self.streams = problem, theta, streams
        self.process, self.batch = process_of(problem), Batch(problem, theta, streams)
        self._held, self._held_lives = (held, held_inputs), held_lives
        path_moves, cost_moves = moves_along(self._start, self._step, theta)
        self.moving_costs = self.process.cost_size if cost_moves else 0
        self._moving = [place for place, does in enumerate(jax.tree.leaves(path_moves)) if does]

    @property
    def prefers_reverse(self) -> bool:
        has_loop = walker.uses(self.process.transitions.chain.trace, "while")
        return not (self._moving or has_loop) and len(self.theta) > _PASS * (1 + self.moving_costs)

    def start(self) -> Position:
        if not self._moving:
            return Position(self._start(self.theta), [])
        slopes = forward(lambda theta: self._moving_leaves(self._start(theta)), self.theta)[1]
        return Position(self._start(self.theta), slopes)

    def resumed(self, position: Position, stretch: Array | None) -> Position:
        """Prepare a position for the start of one of the stretches of a run."""
        seeds, path = self.batch.uniforms(0)["u"], position.path
        run = self.batch.each(
            lambda _, run, u: self.process.resumed(run, u, stretch), path.run, seeds
        )
        return position._replace(path=path._replace(run=run))

    def advance(
        self, now: Position, measure: Measure, *arguments: PyTree, along: Array | None = None
    ) -> Advance:
        """Take the next event, with derivatives in every parameter or `along` some rows."""

        def lane(theta: PyTree, path: Path, *arguments: PyTree) -> Packed:
            path, cost, context = self._next_event(theta, path)
            numbers, others = measure(context, *arguments)
            return (self._moving_leaves(path), cost, numbers), (path, cost, others)

        def chunk(theta: Array, moving: list[Array]) -> PyTree:
            path = with_leaves(now.path, dict(zip(self._moving, moving, strict=True)))
            return Batch(self.problem, theta, self.streams).each(lane, path, *arguments)

        def tangents(direction: Array, slopes: list[Array]) -> Packed:
            primals = self.theta, self._moving_leaves(now.path)
            direction = jnp.broadcast_to(direction, self.theta.T.shape).T
            return jax.jvp(
                past_cusps(self.problem, chunk), primals, (direction, slopes), has_aux=True
            )[1:]

        directions = jnp.eye(len(self.theta)) if along is None else along
        derivatives, (path, cost, others) = jax.vmap(tangents, 0, (0, None))(directions, now.slopes)
        path_slopes, cost_slopes, slopes = derivatives
        return Advance(Position(path, path_slopes), cost, cost_slopes, slopes, others)

    def gradients(
        self, now: Position, numbers: Callable[..., Sequence[Array]], *arguments: PyTree
    ) -> tuple[Array, list[Array]]:
        """Differentiate the next event's cost and `numbers(context, ...)` in reverse mode."""

        def lane(theta: PyTree, path: Path, *arguments: PyTree) -> list[Array]:
            def listed(theta: PyTree) -> list[Array]:
                _, cost, context = self._next_event(theta, path)
                return [*cost[: self.moving_costs], *numbers(context, *arguments)]

            values, pull_back = jax.vjp(listed, theta)
            rows = np.eye(len(values), dtype=values[0].dtype)
            return [
                self.problem.parameters.flatten(for_reverse_mode(pull_back)(list(r))[0])
                for r in rows
            ]

        rows, costs = self.batch.each(lane, now.path, *arguments), self.moving_costs
        return jnp.stack(rows[:costs], 1) if costs else jnp.zeros(()), rows[costs:]

    def _start(self, theta: Array) -> Path:
        batch = Batch(self.problem, theta, self.streams)
        path = batch.each(functools.partial(first_path, self.process), batch.uniforms(0)["u"])
        return path.holding(self._held_lives)

    def _step(self, theta: Array, path: Path) -> Packed:
        batch = Batch(self.problem, theta, self.streams)
        following, cost = batch.each(lambda *lane: self._next_event(*lane)[:2], path)
        return following, (path, cost)

    def _next_event(self, theta: PyTree, path: Path) -> Packed:
        path, cost, context = next_event(self.process, theta, path, *self._held)
        return path.holding(self._held_lives), cost, context

    def _moving_leaves(self, path: Path) -> list[Array]:
        leaves = jax.tree.leaves(path)
        return [leaves[place] for place in self._moving]

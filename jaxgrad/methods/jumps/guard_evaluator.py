"""One replication's guards as functions of its draws, and which site owns a root.

Several guards may share a root: a condition may be written in two ways, and one decision flips
those that follow from it. The jump must count once. So a root belongs to the first decision, in
the order of the run, whose outcome differs between its two sides. For example, `x > 1` and
`2 * x > 2` both have a root at 1, and only the one that comes first adds a term there.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._analysis.plan import NOWHERE, Group, JumpPlan
from jaxgrad._analysis.step import Draws, StepProgram
from jaxgrad._common.trees import Array, Packed, PyTree, select
from jaxgrad._ir.program import GuardValues, Node, Site, has_flipped, outcome
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem

_WIDENING, _MOST_WIDENINGS = 8, 4


class View(NamedTuple):
    """A group's guards, and the outcomes of the decisions that may come before them."""

    guards: Array
    active: Array
    outcomes: list[Array]


def as_draws(step: StepProgram, u: Inputs, x: Inputs, outcomes: Inputs) -> Draws:
    """Arrange one step's uniforms, inputs and outcomes as the results of the program's draws."""
    draws: Draws = {name: (u[name] if name in step.by_uniform else x[name],) for name in x}
    return draws | {name: (x[name], outcomes[name].astype(jnp.int32)) for name in step.discrete}


@dataclasses.dataclass(frozen=True)
class GuardEvaluator:
    """The view from a state to the step at which a group's decisions are made.

    Attributes:
        later: The uniforms of the steps between.
        held: The inputs that pass on no derivative.
        careful: Whether it will be differentiated in reverse mode.
    """

    problem: Problem
    plan: JumpPlan
    group: Group
    theta: PyTree
    state: PyTree
    later: Sequence[Inputs]
    held: tuple[str, ...]
    nan_safe: bool

    @property
    def step(self) -> StepProgram:
        assert self.plan.step
        return self.plan.step

    def at_rest(self, nan_safe: bool = False) -> "GuardEvaluator":
        """Make an evaluator that has derivatives in the draws, and none in theta."""
        theta, state = lax.stop_gradient((self.theta, self.state))
        return dataclasses.replace(self, theta=theta, state=state, held=(), nan_safe=nan_safe)

    @property
    def is_cheap(self) -> bool:
        """Tell whether a view takes only a few operations on a few numbers."""
        sites = [*self.group.members, *self._watched(0)]
        nodes = [
            n for n in self.step.program.needed(self.step.given, [], sites) if isinstance(n, Node)
        ]
        work = sum(np.inf if node.loop else node.outputs[0].size for node in nodes)
        return not self.group.lag and work <= 24

    def draws(self, state: PyTree, u: Inputs) -> Draws:
        held = {*self.held, *self.problem.discrete}
        return as_draws(self.step, u, *self.problem.draw(self.theta, state, u, held)[1:])

    def view(self, draws: Draws, watching: bool = False) -> View:
        state, outcomes = self.state, []
        for lag in range(self.group.lag + 1):
            if lag:
                draws = self.draws(state, self.later[lag - 1])
            watched = self._watched(lag) if watching else []
            state, seen = self._take(state, draws, watched)
            outcomes += seen.outcomes
        return seen._replace(outcomes=outcomes)

    def view_of(self, u: Array, watching: bool = False) -> View:
        """Evaluate the guards from this step's uniforms."""
        return self.view(self.draws(self.state, self.problem.split(u)), watching)

    @functools.cached_property
    def stepped(self) -> np.ndarray:
        return np.tile(self.group.stepped, len(self._deciding_steps))

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Give the positions of the group's decisions in the order of a run."""
        own = [self.plan.positions[site][k] for site, k in self.group.members.items()]
        return self._moved_on(np.concatenate(own), self._deciding_steps)

    @property
    def _deciding_steps(self) -> np.ndarray:
        return np.array([self.group.lag])

    def first_to_flip(self, below: View, above: View) -> Array:
        """Give the position of the first decision that differs between two views."""
        pairs = zip(self._watched_positions(), below.outcomes, above.outcomes, strict=True)
        firsts = (
            jnp.where(has_flipped(site, *both), places, NOWHERE).min()
            for (site, places), *both in pairs
        )
        return functools.reduce(jnp.minimum, firsts)

    def _take(self, state: PyTree, draws: Draws, watched: list[Site]) -> tuple[PyTree, View]:
        members = self.group.members
        sites = list(dict.fromkeys([*members, *watched]))
        state, readings = self.step.run(self.theta, state, draws, sites, self.nan_safe)
        own = [_some(readings[site], indices) for site, indices in members.items()]
        guards, active = jax.tree.map(lambda *parts: jnp.concatenate(parts), *own)
        return state, View(guards, active, [outcome(site, readings[site]) for site in watched])

    def _watched(self, lag: int) -> list[Site]:
        return [
            site
            for site, places in self.plan.positions.items()
            if self._moved_on(places, lag).min() <= self.positions.max()
        ]

    def _watched_positions(self) -> Iterator[tuple[Site, np.ndarray]]:
        for lag in range(self.group.lag + 1):
            for site in self._watched(lag):
                yield site, self._moved_on(self.plan.positions[site], lag)

    def _moved_on(self, places: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        later = np.minimum(places + np.reshape(steps, (-1, 1)) * self.plan.span, NOWHERE)
        return later.ravel().astype(np.int32)


@dataclasses.dataclass(frozen=True)
class WholeRunEvaluator(GuardEvaluator):
    """The view over a whole run, from its first state. The group recurs at every step."""

    steps: int

    def view_of(self, u: Array, watching: bool = False) -> View:
        watched = list(self.plan.positions) if watching else []

        def step(state: PyTree, row: Array) -> tuple[PyTree, View]:
            return self._take(state, self.draws(state, self.problem.split(row)), watched)

        return jax.tree.map(jnp.ravel, lax.scan(step, self.state, u.reshape(self.steps, -1))[1])

    @property
    def _deciding_steps(self) -> np.ndarray:
        return np.arange(self.steps)

    def _watched_positions(self) -> Iterator[tuple[Site, np.ndarray]]:
        for site, places in self.plan.positions.items():
            yield site, self._moved_on(places, self._deciding_steps)


def _some(reading: GuardValues, indices: np.ndarray) -> tuple[Array, Array]:
    if len(indices) == len(reading.guard):
        return reading.guard, reading.active
    return reading.guard[indices], reading.active[indices]


def bracket_root(
    first_to_flip: Callable[[Array], Array],
    position: Array,
    margin: Array,
    real: Array,
    is_cheap: bool = False,
) -> tuple[Array, Array]:
    """Find a margin around a root across which a decision flips.

    The second result tells whether the first decision to flip is the one at `position`.

    Rounding may blur a guard over more than the margin given, which then has to grow. For a cheap
    guard it is quicker to try a few margins at once than to loop.
    """

    def too_narrow(carry: Packed) -> Array:
        count, _, first = carry
        return real & (first > position) & (count <= _MOST_WIDENINGS)

    def widen(carry: Packed, by: int = _WIDENING) -> Packed:
        return carry[0] + 1, carry[1] * by, first_to_flip(carry[1] * by)

    carry: Packed
    if is_cheap:
        carry = 0, margin, first_to_flip(margin)
        for _ in range(_MOST_WIDENINGS // 2):
            carry = select(too_narrow(carry), widen(carry, _WIDENING**2), carry)
    else:
        carry = lax.while_loop(too_narrow, widen, (0, margin / _WIDENING, np.int32(NOWHERE)))
    return carry[1], real & (carry[2] == position)

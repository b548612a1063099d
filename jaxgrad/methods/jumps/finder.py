"""Sends each group of the jumps that were found along its route."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._analysis.abstract.domain import MONOTONE
from jaxgrad._analysis.pivots import DISTANT, LOCAL
from jaxgrad._analysis.plan import Group, Plan, plan_for
from jaxgrad._analysis.traits import footprint
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.problem import Problem
from jaxgrad.engine.streams import Counters, Purpose, Table
from jaxgrad.methods.jumps.context import Moment
from jaxgrad.methods.jumps.derived_levels import Derived, derived_levels
from jaxgrad.methods.jumps.guard_evaluator import Outlook, Panorama, as_draws
from jaxgrad.methods.jumps.perturbations import paired
from jaxgrad.methods.jumps.sampled_roots import Crossings, sampled_roots
from jaxgrad.methods.shared.batch import AT_ONCE, Batch, simulate
from jaxgrad.methods.shared.modes import prefers_forward


@dataclasses.dataclass(frozen=True)
class Finder:
    """For a method that holds the inputs `held`, and has a pool of `slots` pairs."""

    problem: Problem
    held: tuple[str, ...]
    slots: int

    @property
    def plan(self) -> Plan:
        return plan_for(self.problem, self.held)

    def levels(self, now: Moment) -> Iterator[tuple[str, Derived]]:
        """One step's derived levels, each with the name of its input."""
        for group in self.plan.derived:
            outlook, name = self._outlook(group, now), group.name
            draws = as_draws(outlook.step, now.u, now.x, now.outcomes)
            lots = self._lots(group, now).block(0, 1 + now.u[name].size)[:, 0]
            found = derived_levels(outlook, now.laws[name], draws, lots, self._most_levels(group))
            yield name, found._replace(steps=now.widened(found.steps))

    def roots(self, now: Moment) -> Iterator[Crossings]:
        """One step's sampled roots."""
        for group in self.plan.by(LOCAL):
            row = jnp.concatenate([now.u[name].ravel() for name in self.problem.shapes])
            yield now.widened(sampled_roots(self._outlook(group, now), row, self._lots(group, now)))

    def distant_terms(self, batch: Batch, theta: Array) -> Iterator[Array]:
        """The terms of roots whose pivot may lie at any step, by running the whole chain again."""
        problem, core = self.problem, self.problem.core

        def find(theta: PyTree, u: Array, lots: Counters) -> Crossings:
            start, (group,) = core.start(theta), self.plan.by(DISTANT)
            whole = Panorama(
                core, self.plan, group, theta, start, (), self.held, self._careful, problem.steps
            )
            return sampled_roots(whole, u, lots)

        def rerun(u: Array) -> tuple[PyTree, Array]:
            return (), simulate(problem, stop_gradient(theta), Table(u))

        if self.plan.by(DISTANT):
            u, lots = batch.streams.block(0, problem.size), batch.streams.fork(Purpose.ROOTS)
            yield paired(rerun, *batch.each(find, u, lots))[1]

    @property
    def copies(self) -> int:
        """With sampled roots each lane waits for the slowest, so claim room to keep them few."""
        whole = 8 * self.problem.steps if self.plan.by(DISTANT) else 0
        return max(whole, 1024 // footprint(self.problem)) if self.plan.sampled else 0

    @property
    def _careful(self) -> bool:
        return not prefers_forward(self.problem)

    def _outlook(self, group: Group, now: Moment) -> Outlook:
        core, state = self.problem.core, self.problem.core_state(now.state)
        return Outlook(
            core, self.plan, group, now.theta, state, now.later, self.held, self._careful
        )

    def _lots(self, group: Group, now: Moment) -> Counters:
        return now.lots.fork(self.plan.groups.index(group))

    def _most_levels(self, group: Group) -> int:
        """In a chain, as many as the pool has use for. Otherwise it is a matter of their cost."""
        if self.problem.steps > 1:
            return 2 * self.slots
        cost = footprint(self.problem) * (4 if group.form == MONOTONE else 1)
        return int(np.clip(256 // cost, min(2 * self.slots, AT_ONCE), AT_ONCE))

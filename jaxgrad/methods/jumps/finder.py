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
from jaxgrad.methods.jumps.context import StepContext
from jaxgrad.methods.jumps.derived_levels import DerivedLevels, derived_levels
from jaxgrad.methods.jumps.guard_evaluator import GuardEvaluator, WholeRunEvaluator, as_draws
from jaxgrad.methods.jumps.perturbations import paired
from jaxgrad.methods.jumps.sampled_roots import Crossings, sampled_roots
from jaxgrad.methods.shared.batch import AT_ONCE, Batch, simulate
from jaxgrad.methods.shared.modes import prefers_forward


@dataclasses.dataclass(frozen=True)
class JumpFinder:
    """For a method that holds the inputs `held`, and has a pool of `slots` pairs."""

    problem: Problem
    held: tuple[str, ...]
    slots: int

    @property
    def plan(self) -> Plan:
        return plan_for(self.problem, self.held)

    def levels(self, now: StepContext) -> Iterator[tuple[str, DerivedLevels]]:
        """One step's derived levels, each with the name of its input."""
        for group in self.plan.derived:
            evaluator, name = self._evaluator(group, now), group.name
            draws = as_draws(evaluator.step, now.u, now.x, now.outcomes)
            auxiliary = self._auxiliary(group, now).block(0, 1 + now.u[name].size)[:, 0]
            found = derived_levels(
                evaluator, now.laws[name], draws, auxiliary, self._most_levels(group)
            )
            yield name, found._replace(steps=now.widened(found.steps))

    def roots(self, now: StepContext) -> Iterator[Crossings]:
        """One step's sampled roots."""
        for group in self.plan.by(LOCAL):
            row = jnp.concatenate([now.u[name].ravel() for name in self.problem.shapes])
            yield now.widened(
                sampled_roots(self._evaluator(group, now), row, self._auxiliary(group, now))
            )

    def distant_terms(self, batch: Batch, theta: Array) -> Iterator[Array]:
        """The terms of roots whose pivot may lie at any step, by running the whole chain again."""
        problem, core = self.problem, self.problem.core

        def find(theta: PyTree, u: Array, auxiliary: Counters) -> Crossings:
            start, (group,) = core.start(theta), self.plan.by(DISTANT)
            whole = WholeRunEvaluator(
                core, self.plan, group, theta, start, (), self.held, self._nan_safe, problem.steps
            )
            return sampled_roots(whole, u, auxiliary)

        def rerun(u: Array) -> tuple[PyTree, Array]:
            return (), simulate(problem, stop_gradient(theta), Table(u))

        if self.plan.by(DISTANT):
            u, auxiliary = batch.streams.block(0, problem.size), batch.streams.fork(Purpose.ROOTS)
            yield paired(rerun, *batch.each(find, u, auxiliary))[1]

    @property
    def copies(self) -> int:
        """With sampled roots each lane waits for the slowest, so claim room to keep them few."""
        whole = 8 * self.problem.steps if self.plan.by(DISTANT) else 0
        return max(whole, 1024 // footprint(self.problem)) if self.plan.sampled else 0

    @property
    def _nan_safe(self) -> bool:
        return not prefers_forward(self.problem)

    def _evaluator(self, group: Group, now: StepContext) -> GuardEvaluator:
        core, state = self.problem.core, self.problem.core_state(now.state)
        return GuardEvaluator(
            core, self.plan, group, now.theta, state, now.later, self.held, self._nan_safe
        )

    def _auxiliary(self, group: Group, now: StepContext) -> Counters:
        return now.auxiliary.fork(self.plan.groups.index(group))

    def _most_levels(self, group: Group) -> int:
        """In a chain, as many as the pool has use for. Otherwise it is a matter of their cost."""
        if self.problem.steps > 1:
            return 2 * self.slots
        cost = footprint(self.problem) * (4 if group.form == MONOTONE else 1)
        return int(np.clip(256 // cost, min(2 * self.slots, AT_ONCE), AT_ONCE))

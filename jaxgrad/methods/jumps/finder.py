"""Sends each group of the jumps that were found along its route."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._analysis.abstract.domain import MONOTONE
from jaxgrad._analysis.dependence import reweighted_discrete
from jaxgrad._analysis.pivots import DISTANT, LOCAL
from jaxgrad._analysis.plan import Group, JumpPlan, plan_for
from jaxgrad._analysis.traits import footprint
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.problem import Problem
from jaxgrad.dist._finite import Atomic, Steps
from jaxgrad.engine.streams import Counters, Purpose, Table
from jaxgrad.methods.jumps.context import StepContext
from jaxgrad.methods.jumps.derived_levels import derived_levels
from jaxgrad.methods.jumps.guard_evaluator import GuardEvaluator, WholeRunEvaluator, as_draws
from jaxgrad.methods.jumps.levels import declared_steps
from jaxgrad.methods.jumps.perturbations import Perturbations, paired
from jaxgrad.methods.jumps.sampled_roots import Crossings, sampled_roots
from jaxgrad.methods.shared.batch import AT_ONCE, Batch, simulate
from jaxgrad.methods.shared.modes import prefers_forward

Weighing = Callable[[Steps, Array], Perturbations]
"""A method's weights: from some levels of an input, and its draw, to the perturbations there."""

Proposals = list[tuple[str, Perturbations]]  # Each proposal comes with the name of its input.


@dataclasses.dataclass(frozen=True)
class JumpFinder:
    """Finds each step's perturbations, for a method that holds the inputs `held`."""

    problem: Problem
    held: tuple[str, ...]
    slots: int

    @property
    def plan(self) -> JumpPlan:
        return plan_for(self.problem, self.held)

    def at_listed_steps(self, now: StepContext, weigh: Weighing) -> Proposals:
        """Propose perturbations at the declared levels, and at the steps of discrete laws."""
        theta, state, laws, x = now.theta, now.state, now.laws, now.x
        steps = [
            (name, now.widened(declared_steps(laws[name], level, x[name], (theta, state))))
            for name, level in self.problem.levels(theta, state, x).items()
        ]
        for name in reweighted_discrete(self.problem):
            law = laws[name]
            assert isinstance(law, Atomic)
            steps.append((name, law._steps(now.outcomes[name])))
        return [(name, weigh(found, x[name])) for name, found in steps]

    def at_derived_levels(
        self, now: StepContext, weigh: Weighing, auxiliary: Counters
    ) -> Proposals:
        """Propose perturbations at the levels that are solved for."""
        proposals = []
        for group in self.plan.derived:
            evaluator, name = self._evaluator(group, now), group.name
            draws = as_draws(evaluator.step, now.u, now.x, now.outcomes)
            uniforms = self._share(group, auxiliary).block(0, 1 + now.u[name].size)[:, 0]
            steps, pivot, element, of_uniform = derived_levels(
                evaluator, now.laws[name], draws, uniforms, self._most_levels(group)
            )
            found = weigh(now.widened(steps), pivot)
            place = {"in_uniform" if of_uniform else "element": element}
            proposals.append((name, found._replace(**place)))
        return proposals

    def roots(self, now: StepContext, auxiliary: Counters) -> Iterator[Crossings]:
        """Give one step's sampled roots."""
        for group in self.plan.by(LOCAL):
            row = jnp.concatenate([now.u[name].ravel() for name in self.problem.shapes])
            evaluator, own = self._evaluator(group, now), self._share(group, auxiliary)
            yield now.widened(sampled_roots(evaluator, row, own))

    def distant_terms(self, batch: Batch, theta: Array) -> Iterator[Array]:
        """Compute the terms of roots whose pivot may lie at any step, by a second run."""
        problem, core = self.problem.row_by_row(), self.problem.core

        def find(theta: PyTree, u: Array, auxiliary: Counters) -> Crossings:
            start, (group,) = core.start(theta), self.plan.by(DISTANT)
            whole = WholeRunEvaluator(
                core, self.plan, group, theta, start, (), self.held, self._nan_safe, problem.steps
            )
            return sampled_roots(whole, u, auxiliary)

        def rerun(u: Array) -> tuple[PyTree, Array]:
            return (), simulate(problem, stop_gradient(theta), Table(u))

        if self.plan.by(DISTANT):
            u, auxiliary = _in_rows(batch), batch.streams.fork(Purpose.ROOTS)
            yield paired(rerun, *batch.each(find, u, auxiliary))[1]

    @property
    def copies(self) -> int:
        """Count the paths to make room for. Sampled roots claim more, to keep their chunks narrow.

        A narrow chunk suits them because each lane waits for the slowest search.
        """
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

    def _share(self, group: Group, auxiliary: Counters) -> Counters:
        return auxiliary.fork(self.plan.groups.index(group))

    def _most_levels(self, group: Group) -> int:
        """Choose how many levels to solve for: what a reservoir can use, or else by cost."""
        if self.problem.steps > 1:
            return 2 * self.slots
        cost = footprint(self.problem) * (4 if group.form == MONOTONE else 1)
        return int(np.clip(256 // cost, min(2 * self.slots, AT_ONCE), AT_ONCE))


def _in_rows(batch: Batch) -> Array:
    """Give all of a run's uniforms, step after step."""
    problem = batch.problem
    if not problem.recursion.places:
        return batch.streams.block(0, problem.size)

    def row(t: Array) -> Array:
        u = problem.uniforms(batch.streams, t)
        return jnp.concatenate([u[name].reshape(-1, batch.width) for name in problem.shapes])

    return jax.vmap(row)(jnp.arange(problem.steps)).reshape(-1, batch.width)

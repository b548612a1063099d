"""The one mechanism behind DPA, SPA, APA, WD and RPA.

Each adds to the pathwise derivative some terms `dw * (h(plus) - h(minus))`, where `plus` and
`minus` replace one draw and leave all other uniforms alone. They differ only in their `Swaps`.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._analysis.dependence import reweighted_discrete
from jaxgrad._analysis.hazards import has_cusp, lasting_entries
from jaxgrad._analysis.marks import MONOTONE
from jaxgrad._analysis.pivots import DERIVED, DISTANT, LOCAL, PRESUMED
from jaxgrad._analysis.plan import Group, plan_for
from jaxgrad._analysis.traits import footprint
from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import motion
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.batch import AT_ONCE, Batch, simulate
from jaxgrad._model.problem import Inputs, Laws, Problem
from jaxgrad.dist._finite import Atomic, Steps
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Counters, Purpose, Streams, Table
from jaxgrad.methods.shared.base import Coverage, Method
from jaxgrad.methods.shared.derived import derived_levels
from jaxgrad.methods.shared.levels import declared_steps
from jaxgrad.methods.shared.modes import differentiate, prefers_forward
from jaxgrad.methods.shared.outlook import Outlook, Panorama, as_draws
from jaxgrad.methods.shared.pathwise import Pathwise
from jaxgrad.methods.shared.pool import Pairs
from jaxgrad.methods.shared.roots import Crossings, sampled_roots
from jaxgrad.methods.shared.setting import Setting
from jaxgrad.methods.shared.swaps import Swaps, branch, branch_at_roots, listed, paired, weighted

Sides = TypeVar("Sides", Steps, Crossings)


class Moment(NamedTuple):
    """The main path at one step, once its inputs are drawn."""

    theta: PyTree
    state: PyTree
    laws: Laws
    u: Inputs
    v: Inputs  # a second uniform for each draw
    outcomes: Inputs  # of the held inputs
    x: Inputs
    later: list[Inputs]  # the uniforms of the next steps
    lots: Counters  # spare randomness
    straddle: Array  # multiplies the distance between a level's sides, unless it is None

    def widened(self, sides: Sides) -> Sides:
        if self.straddle is None:
            return sides
        more = (self.straddle - 1) * (sides.above - sides.below) / 2
        return sides._replace(below=sides.below - more, above=sides.above + more)


def jumping_inputs(problem: Problem) -> tuple[str, ...]:
    """Those with declared levels, and the discrete ones whose probabilities move."""
    return problem.declared + reweighted_discrete(problem)


def has_jump_terms(problem: Problem) -> bool:
    return bool(jumping_inputs(problem) or plan_for(problem).groups)


@dataclasses.dataclass(frozen=True)
class JumpMethod(Method):
    """Pathwise, plus a term for each level, root and step of a discrete input's cdf."""

    slots: int = dataclasses.field(default=4, kw_only=True)
    _failure_hint = (
        f"{Method._failure_hint} Or a parameter of exactly 0 cuts an input out of a condition: "
        "move it off 0."
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", checks.whole_number("slots", self.slots, most=64))

    def _child_names(self) -> tuple[str, ...]:
        return ()

    def _resolve(self, problem: Problem, order: int) -> Method:
        if problem.recursion.batch and plan_for(problem).by(DISTANT):
            raise NotApplicableError(
                "This model's jumps need roots that are sampled over a whole run, and one run "
                "gives them no error bar. Use several runs or logs, or FDC()."
            )
        return self if has_jump_terms(problem) else Pathwise()

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        return setting._replace(straddle=np.ones((), theta.dtype)) if has_cusp(problem) else setting

    def _held(self, problem: Problem) -> tuple[str, ...]:
        """The inputs that pass no pathwise derivative."""
        return problem.discrete

    def _swaps_at(self, steps: Steps, x: Array) -> Swaps:
        return weighted(steps, 1 / steps.chance)

    def _propose(self, problem: Problem, now: Moment) -> list[tuple[str, Swaps]]:
        """One step's swaps, each with the name of its input."""
        theta, state, laws, outcomes, x = now.theta, now.state, now.laws, now.outcomes, now.x
        steps = [
            (name, now.widened(declared_steps(laws[name], level, x[name], (theta, state))))
            for name, level in problem.levels(theta, state, x).items()
        ]
        for name in reweighted_discrete(problem):
            law = laws[name]
            assert isinstance(law, Atomic)
            steps.append((name, law._steps(outcomes[name])))
        return [(name, self._swaps_at(found, x[name])) for name, found in steps]

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        return differentiate(
            problem,
            lambda theta: self._with_terms(problem, theta, streams, setting),
            theta,
            streams.width,
        )

    def _found(
        self, problem: Problem, now: Moment
    ) -> tuple[list[tuple[str, Swaps]], list[Crossings]]:
        """One step's swaps at derived levels, and its sampled roots."""
        held = self._held(problem)
        plan, state = plan_for(problem, held), problem.core_state(now.state)
        swaps, roots = [], []
        for number, group in enumerate(plan.by(DERIVED, PRESUMED, LOCAL)):
            careful, lots = not prefers_forward(problem), now.lots.fork(number)
            outlook = Outlook(problem.core, plan, group, now.theta, state, now.later, held, careful)
            if group.route == LOCAL:
                row = jnp.concatenate([now.u[name].ravel() for name in problem.shapes])
                roots.append(now.widened(sampled_roots(outlook, row, lots)))
                continue
            draws, name = as_draws(outlook.step, now.u, now.x, now.outcomes), group.name
            most = 2 * self.slots
            if problem.steps == 1:  # no pool would thin them, so it is a matter of their cost
                runs = 4 if group.form == MONOTONE else 1
                most = int(np.clip(256 // (footprint(problem) * runs), most, AT_ONCE))
            spare = lots.block(0, 1 + now.x[name].size)[:, 0]
            steps, x, element = derived_levels(outlook, now.laws[name], draws, spare, most)
            swaps.append((name, self._swaps_at(now.widened(steps), x)._replace(element=element)))
        return swaps, roots

    def _with_terms(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> Array:
        """The outputs, with the jump terms added to their derivative."""
        batch, fixed = (Batch(problem, t, streams) for t in (theta, stop_gradient(theta)))
        spare, lottery = streams.fork(Purpose.SECOND_UNIFORM), streams.fork(Purpose.POOL)
        held, finder = self._held(problem), streams.fork(Purpose.FINDING)
        plan = plan_for(problem, held)

        def main(
            theta: PyTree, state: PyTree, u: Inputs, v: Inputs, later: list[Inputs], lots: Counters
        ) -> PyTree:
            laws = problem.laws(theta, state)
            outcomes = problem.outcomes(laws, u, held)
            x = problem.draw(laws, u, outcomes)
            now = Moment(theta, state, laws, u, v, outcomes, x, later, lots, setting.straddle)
            derived, roots = self._found(problem, now)
            proposed = self._propose(problem, now) + derived
            swaps = [{name: listed(found, x[name])} for name, found in proposed]
            return *problem.advance(theta, state, x, laws), x, swaps, roots

        def step(carry: PyTree, t: Array) -> tuple[PyTree, Array]:
            state, pool, score = carry
            u, *later = (batch.uniforms(t + lag) for lag in range(plan.lag + 1))
            randomness = u, batch.uniforms(t, spare), later, finder.fork(t)
            following, cost, x, proposed, roots = batch.each(main, state, *randomness)
            named = [item for one in proposed for item in one.items() if len(item[1].plus)]
            state, x, terms = *stop_gradient((state, x)), jnp.zeros_like(cost)
            if pool:
                pool, terms = pool.step(lambda state: fixed.each(problem.transition, state, u))
            branches = [branch(fixed, state, x, name, swaps) for name, swaps in named]
            branches += [branch_at_roots(fixed, state, crossings) for crossings in roots]
            for number, (pairs, term) in enumerate(branches):
                terms += term
                if pool:
                    count = len(pairs.priority)
                    pool = pool.admit(
                        pairs.unmerged(), lottery.fork(number).block(t * count, count)
                    )
            if scores := [swaps.score.sum(0) for _, swaps in named if swaps.score is not None]:
                score += motion(sum(scores))
                terms += score * stop_gradient(cost)
            return (following, pool, score), cost + motion(terms)

        state = batch.start()
        pool = (
            Pairs.empty(stop_gradient(state), self.slots, batch.width)
            if problem.steps > 1
            else None
        )
        outputs = batch.walk(step, (state, pool, jnp.zeros(batch.width)))[1]
        for group in plan.by(DISTANT):
            outputs += motion(self._distant_terms(batch, theta, group))
        return outputs

    def _distant_terms(self, batch: Batch, theta: Array, group: Group) -> Array:
        """The terms of roots whose pivot may lie at any step, by running the whole chain again."""
        problem, held = batch.problem, self._held(batch.problem)
        plan, core = plan_for(problem, held), problem.core

        def find(theta: PyTree, u: Array, lots: Counters) -> Crossings:
            start, careful = core.start(theta), not prefers_forward(problem)
            whole = Panorama(core, plan, group, theta, start, (), held, careful, problem.steps)
            return sampled_roots(whole, u, lots)

        def rerun(u: Array) -> tuple[PyTree, Array]:
            return (), simulate(problem, stop_gradient(theta), Table(u))

        u, lots = batch.streams.block(0, problem.size), batch.streams.fork(Purpose.ROOTS)
        return paired(rerun, *batch.each(find, u, lots))[1]

    def _coverage(self, problem: Problem) -> list[Coverage]:
        return [Coverage(problem, self, self._held(problem), declared=True)]

    def _caveat(self, problem: Problem) -> str:
        if problem.steps > 4 * self.slots and (entries := lasting_entries(problem)):
            return f"; pairs of paths never merge (kept apart by {', '.join(entries)})"
        return ""

    def _copies(self, problem: Problem) -> int:
        plan = plan_for(problem, self._held(problem))
        copies = 2 * (self.slots + problem.per_step)
        if problem.steps == 1:
            copies = min(2 * problem.per_step, AT_ONCE)
        if plan.sampled:  # every lane waits for the one that needs the most tries, so keep them few
            whole = 8 * problem.steps if plan.by(DISTANT) else 0
            return max(copies, whole, 1024 // footprint(problem))
        return copies

"""The one mechanism behind DPA, SPA, APA, WD and RPA.

Let an input X have the cdf F, and let the result h jump where X passes a level c. Splitting the
expectation at c and differentiating gives the pathwise derivative plus a boundary term:

    d E[h] = E[dh] + d F(c) * E[h(X just below c) - h(X just above c)]

See Fu (2015), "Stochastic gradient estimation". For example, `h = X > theta` has no pathwise
derivative, and its term is `F'(theta) * (0 - 1)`.

So each method adds terms `dw * (h(plus) - h(minus))`, where `plus` and `minus` replace one draw and
leave all other uniforms alone. They differ only in these `Perturbations`. On a chain, the two
results are the futures of two paths, which the `reservoir` follows.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._analysis.dependence import reweighted_discrete, stateless_inputs
from jaxgrad._analysis.hazards import has_cusp, lasting_entries
from jaxgrad._analysis.pivots import DISTANT
from jaxgrad._analysis.plan import plan_for
from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._ir.fusion import computed_once
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad.dist._finite import Steps
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Counters, Purpose, Streams
from jaxgrad.methods.jumps.context import StepContext
from jaxgrad.methods.jumps.finder import JumpFinder, Proposals
from jaxgrad.methods.jumps.perturbations import (
    Perturbations,
    branch,
    branch_at_roots,
    listed,
    pairs_after_a_step,
    thinned,
    two_sided,
)
from jaxgrad.methods.jumps.reservoir import CoupledPaths
from jaxgrad.methods.jumps.sampled_roots import Crossings
from jaxgrad.methods.shared.base import UNTAKEN_BRANCH, Coverage, Method, Profile
from jaxgrad.methods.shared.batch import AT_ONCE, Batch
from jaxgrad.methods.shared.modes import differentiate
from jaxgrad.methods.shared.pathwise import Pathwise
from jaxgrad.methods.shared.setting import Setting

_MOST_PERTURBATIONS = 128  # A model of one step tries up to so many perturbations of one input.
_FAILURE_HINT = (
    f"{UNTAKEN_BRANCH} Or a parameter of exactly 0 cuts an input out of a condition: move it off "
    "0. Or something is rounded to steps too fine to sample: use FDC()."
)


def jumping_inputs(problem: Problem) -> tuple[str, ...]:
    """List the inputs that have declared levels, and the discrete ones whose probabilities move."""
    return problem.declared + reweighted_discrete(problem)


@dataclasses.dataclass(frozen=True)
class JumpMethod(Method):
    """Pathwise, plus a term for each level, root and step of a discrete input's cdf."""

    slots: int = dataclasses.field(default=4, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", checks.whole_number("slots", self.slots, most=64))

    def _child_names(self) -> tuple[str, ...]:
        return ()

    def _for_events(self, order: int) -> Method:
        raise NotApplicableError(
            f"{type(self).__name__} has no form for an event model. Use Auto() or LR()."
        )

    def _resolve(self, problem: Problem, order: int) -> Method:
        if problem.recursion.batch and plan_for(problem).by(DISTANT):
            raise NotApplicableError(
                "This model's jumps need roots that are sampled over a whole run, and one run "
                "gives them no error bar. Use several runs or logs, or FDC()."
            )
        return self if jumping_inputs(problem) or plan_for(problem).groups else Pathwise()

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        if has_cusp(problem) or self._finder(problem).plan.is_crowded:
            return setting._replace(bandwidth=np.ones((), theta.dtype))
        return setting

    def _held(self, problem: Problem) -> tuple[str, ...]:
        """Give the inputs that pass no pathwise derivative."""
        return problem.discrete

    def _finder(self, problem: Problem) -> JumpFinder:
        return JumpFinder(problem, self._held(problem), self.slots)

    def _perturbations_at(self, steps: Steps, x: Array) -> Perturbations:
        """Give the method's terms at some levels of an input whose draw is `x`."""
        return two_sided(steps, x)

    def _propose(self, problem: Problem, now: StepContext, v: Inputs) -> Proposals:
        """Propose the perturbations that need no search. `v` has a second uniform for each draw."""
        return self._finder(problem).at_listed_steps(now, self._perturbations_at)

    def _main_step(
        self,
        problem: Problem,
        bandwidth: Array | None,
        separation: Array | None,
        theta: PyTree,
        state: PyTree,
        randomness: tuple[Inputs, Inputs, list[Inputs], Counters],
    ) -> tuple[PyTree, Array, Inputs, list[dict[str, Perturbations]], list[Crossings]]:
        """Take one lane's step, and give its state, cost, inputs, perturbations and roots."""
        (u, v, later, auxiliary), finder = randomness, self._finder(problem)
        now = StepContext.drawn(problem, finder.held, theta, state, u)
        now = now._replace(later=later, bandwidth=bandwidth)
        proposed = self._propose(problem, now, v)
        parted = now
        if separation is not None:
            move = problem.parameters.unflatten(separation)
            parted = now._replace(theta=jax.tree.map(jnp.add, theta, move))
        proposed += finder.at_derived_levels(parted, self._perturbations_at, auxiliary)
        most = 2 * self.slots if problem.steps > 1 else _MOST_PERTURBATIONS
        count = self.slots if problem.steps > 1 else _MOST_PERTURBATIONS
        offers = []
        for number, (name, found) in enumerate(proposed):
            if len((found := listed(found, now.x[name])).plus) > most:
                uniform = computed_once(auxiliary.block(number, 1)[0, 0])
                found = thinned(found, now.x[name], count, uniform)
            offers.append({name: found})
        following, cost = problem.advance(theta, state, now.x, now.laws)
        return following, cost, now.x, offers, list(finder.roots(now, auxiliary))

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        may_tie = setting.inset is not None and self._finder(problem).plan.may_tie
        separation = setting.separation().astype(theta.dtype) if may_tie else None
        return differentiate(
            problem,
            lambda theta: self._with_terms(problem, theta, streams, setting.bandwidth, separation),
            theta,
            streams.width,
        )

    def _with_terms(
        self,
        problem: Problem,
        theta: Array,
        streams: Streams,
        bandwidth: Array | None,
        separation: Array | None,
    ) -> Array:
        """Compute the outputs, with the jump terms added to their derivative.

        If there is a `separation`, derived levels are found and crossed at theta plus that move.
        All other steps stay at theta, so the error does not grow with the horizon.
        """
        batch, fixed = (Batch(problem, t, streams) for t in (theta, stop_gradient(theta)))
        parted = fixed
        if separation is not None:
            parted = Batch(problem, (stop_gradient(theta).T + separation).T, streams)
        spare, contests = streams.fork(Purpose.SECOND_UNIFORM), streams.fork(Purpose.RESERVOIR)
        finder, chances = self._finder(problem), streams.fork(Purpose.FINDING)

        main = functools.partial(self._main_step, problem, bandwidth, separation)

        def step(carry: Packed, t: Array) -> tuple[PyTree, Array]:
            state, reservoir, score = carry
            u, *later = (batch.uniforms(t + lag) for lag in range(finder.plan.lag + 1))
            randomness = u, batch.uniforms(t, spare), later, chances.fork(t)
            following, cost, x, proposed, roots = batch.each(main, state, randomness)
            derived = len(finder.plan.derived)
            takers = [fixed] * (len(proposed) - derived) + [parted] * derived
            named = [
                (taker, name, offer)
                for taker, one in zip(takers, proposed, strict=True)
                for name, offer in one.items()
                if len(offer.plus)
            ]
            state, x = stop_gradient((state, x))
            terms: Array = jnp.zeros_like(cost)
            if reservoir:
                shared = {name: x[name] for name in stateless_inputs(problem)}
                reservoir, terms = pairs_after_a_step(
                    reservoir, lambda at: fixed.each(problem.transition, at, u, shared)
                )
            branches = [branch(taker, state, u, x, name, offer) for taker, name, offer in named]
            branches += [branch_at_roots(fixed, state, crossings) for crossings in roots]
            for number, (pairs, term) in enumerate(branches):
                terms += term
                if reservoir:
                    count = len(pairs.priority)
                    uniforms = contests.fork(number).block(t * count, count)
                    reservoir = reservoir.admit(pairs, uniforms)
            if scores := [offer.score.sum(0) for *_, offer in named if offer.score is not None]:
                score += tangent_only(sum(scores))
                terms += score * stop_gradient(cost)
            return (following, reservoir, score), cost + tangent_only(terms)

        def is_over(carry: Packed) -> Array | np.bool_:
            state, reservoir, _ = stop_gradient(carry)
            over = fixed.have_stopped(state).all()
            if reservoir:
                plus, minus = map(jax.vmap(fixed.have_stopped), reservoir.paths)
                over &= ((plus & minus) | (reservoir.priority == 0)).all()
            return over

        state, reservoir = batch.start(), None
        if problem.steps > 1 and jax.tree.leaves(state):
            reservoir = CoupledPaths.empty((stop_gradient(state),) * 2, self.slots, (batch.width,))
        outputs = batch.walk(step, (state, reservoir, jnp.zeros(batch.width)), is_over)[1]
        for terms in finder.distant_terms(batch, theta):
            outputs += tangent_only(terms)
        return outputs

    def _coverage(self, problem: Problem) -> list[Coverage]:
        return [Coverage(problem, self, self._held(problem), adds_jump_terms=True)]

    def _profile(self, problem: Problem, order: int) -> Profile:
        found, finder = super()._profile(problem, order), self._finder(problem)
        if problem.steps > 4 * self.slots and (entries := lasting_entries(problem)):
            caveat = f"; pairs of paths never merge (kept apart by {', '.join(entries)})"
            found = found._replace(note=found.note + caveat)
        pairs = self.slots + min(problem.per_step, 2 * self.slots)
        copies = min(2 * problem.per_step, AT_ONCE) if problem.steps == 1 else 2 * pairs
        return found._replace(
            failure_hint=_FAILURE_HINT,
            copies=max(copies, finder.copies),
            has_rare_terms=bool(finder.plan.by(DISTANT)),
        )

    def _side_paths(self, problem: Problem) -> float:
        plan = self._finder(problem).plan

        def offers(flat: Array) -> list[Array]:
            batch = Batch(problem, flat, Counters.from_key(np.zeros(2, np.uint32)))
            u, main = batch.uniforms(0), functools.partial(self._main_step, problem, None, None)
            *_, proposed, roots = batch.each(
                main, batch.start(), (u, u, [u] * plan.lag, batch.streams)
            )
            return [s.priority for one in proposed for s in one.values()] + [r[-1] for r in roots]

        sizes = problem.cache.get(
            (type(self), self.slots), lambda: jax.eval_shape(offers, problem.abstract_theta)
        )
        pairs = sum(priorities.size for priorities in sizes) + len(plan.by(DISTANT))
        return 2 * (pairs + self.slots * (problem.steps > 1))

"""The one mechanism behind DPA, SPA, APA, WD and RPA.

Each adds to the pathwise derivative some terms `dw * (h(plus) - h(minus))`, where `plus` and
`minus` replace one draw and leave all other uniforms alone. They differ only in their `Swaps`.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._analysis.dependence import reweighted_discrete
from jaxgrad._common import checks
from jaxgrad._common.tangents import motion
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.batch import AT_ONCE, Batch, map_variants
from jaxgrad._model.problem import Inputs, Laws, Problem
from jaxgrad.dist._finite import Atomic, Steps
from jaxgrad.engine.fusion import computed_once
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.shared.base import Coverage, Method
from jaxgrad.methods.shared.levels import declared_steps
from jaxgrad.methods.shared.modes import differentiate
from jaxgrad.methods.shared.pathwise import Pathwise
from jaxgrad.methods.shared.pool import Pairs
from jaxgrad.methods.shared.setting import Setting

NEGLIGIBLE = 1e-6  # a side of a level with less probability is never relied on to be sampled


class Moment(NamedTuple):
    """The main path at one step, once its inputs are drawn."""

    theta: PyTree
    state: PyTree
    laws: Laws
    u: Inputs
    v: Inputs  # a second uniform for each draw
    outcomes: Inputs  # of the held inputs
    x: Inputs


class Swaps(NamedTuple):
    """Replacements for an input's elements, one at a time, with alternatives on a leading axis."""

    plus: Array
    minus: Array
    weight: Array  # only its derivative is used
    priority: Array  # zero for no term
    score: Array = None  # whose derivative multiplies the main path's costs from here on


def weighted(steps: Steps, factor: Array) -> Swaps:
    """The terms `dp * factor * (P - M)`."""
    factor = stop_gradient(jnp.where(steps.exists, factor, 0))
    weight, priority = steps.cdf * factor, steps.priority * factor
    return Swaps(steps.below, steps.above, weight, priority)


def jumping_inputs(problem: Problem) -> tuple[str, ...]:
    return problem.declared + reweighted_discrete(problem)


@dataclasses.dataclass(frozen=True)
class JumpMethod(Method):
    """Pathwise, plus a term for each declared level and each step of a discrete input's cdf."""

    slots: int = dataclasses.field(default=4, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", checks.whole_number("slots", self.slots, most=64))

    def _child_names(self) -> tuple[str, ...]:
        return ()

    def _resolve(self, problem: Problem, order: int) -> Method:
        return self if jumping_inputs(problem) else Pathwise()

    def _held(self, problem: Problem) -> tuple[str, ...]:
        """The inputs that pass no pathwise derivative."""
        return problem.discrete

    def _swaps_at(self, steps: Steps, x: Array) -> Swaps:
        return weighted(steps, 1 / steps.chance)

    def _propose(self, problem: Problem, now: Moment) -> list[tuple[str, Swaps]]:
        """One step's swaps, each with the name of its input."""
        theta, state, laws, _, _, outcomes, x = now
        steps = [
            (name, declared_steps(laws[name], level, x[name], (theta, state)))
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
            problem, lambda theta: self._with_terms(problem, theta, streams), theta, streams.width
        )

    def _with_terms(self, problem: Problem, theta: Array, streams: Streams) -> Array:
        """The outputs, with the jump terms added to their derivative."""
        batch, fixed = (Batch(problem, t, streams) for t in (theta, stop_gradient(theta)))
        spare, lottery = streams.fork(Purpose.SECOND_UNIFORM), streams.fork(Purpose.POOL)

        def main(theta: PyTree, state: PyTree, u: Inputs, v: Inputs) -> PyTree:
            laws = problem.laws(theta, state)
            outcomes = problem.outcomes(laws, u, self._held(problem))
            x = problem.draw(laws, u, outcomes)
            proposed = self._propose(problem, Moment(theta, state, laws, u, v, outcomes, x))
            swaps = [{name: _listed(found, x[name])} for name, found in proposed]
            return *problem.advance(theta, state, x, laws), x, swaps

        def step(carry: PyTree, t: Array) -> tuple[PyTree, Array]:
            state, pool, score = carry
            u = batch.uniforms(t)
            following, cost, x, proposed = batch.each(main, state, u, batch.uniforms(t, spare))
            listed = [item for one in proposed for item in one.items() if len(item[1].plus)]
            terms = jnp.zeros_like(cost)
            if pool:
                pool, terms = pool.step(lambda state: fixed.each(problem.transition, state, u))
            for number, (name, swaps) in enumerate(listed):
                pairs, term = _branch(fixed, *stop_gradient((state, x)), name, swaps)
                terms += term
                if swaps.score is not None:
                    score += motion(swaps.score.sum(0))
                if pool:
                    count = len(swaps.plus)
                    lots = lottery.fork(number).block(t * count, count)
                    pool = pool.admit(pairs.unmerged(), lots)
            if any(swaps.score is not None for _, swaps in listed):
                terms += score * stop_gradient(cost)
            return (following, pool, score), cost + motion(terms)

        state = batch.start()
        pool = (
            Pairs.empty(stop_gradient(state), self.slots, batch.width)
            if problem.steps > 1
            else None
        )
        return batch.walk(step, (state, pool, jnp.zeros(batch.width)))[1]

    def _coverage(self, problem: Problem) -> list[Coverage]:
        return [Coverage(problem, self, self._held(problem), declared=True)]

    def _copies(self, problem: Problem) -> int:
        if problem.steps == 1:
            return min(2 * problem.per_step, AT_ONCE)
        return 2 * (self.slots + problem.per_step)


def _listed(swaps: Swaps, x: Array) -> Swaps:
    """Swaps with one entry for each candidate, element after element."""
    shape = jnp.broadcast_shapes((1, *x.shape), *map(jnp.shape, jax.tree.leaves(swaps)))
    flat = jax.tree.map(lambda field: jnp.broadcast_to(field, shape).ravel(), swaps)
    plus, minus, priority = stop_gradient((flat.plus, flat.minus, flat.priority))
    return flat._replace(
        plus=plus.astype(x.dtype),
        minus=minus.astype(x.dtype),
        weight=motion(flat.weight),
        priority=priority.astype(flat.weight.dtype),
    )


def _branch(batch: Batch, state: PyTree, x: Inputs, name: str, swaps: Swaps) -> tuple[Pairs, Array]:
    """Take this step again with each swap, for the pairs that it starts and their first term."""
    shape = batch.problem.shapes[name]
    places = jnp.arange(math.prod(shape)).reshape(*shape, 1)

    def retake(variant: tuple[Array, Array]) -> PyTree:
        replaced = jnp.where(places == variant[0], variant[1], x[name])
        return batch.each(batch.problem.advance, state, x | {name: replaced})

    elements = jnp.arange(len(swaps.plus)) % places.size
    retake_all = jax.jit(lambda values: map_variants(retake, (elements, values)))
    (plus, plus_cost), (minus, minus_cost) = retake_all(swaps.plus), retake_all(swaps.minus)
    direction = swaps.weight * (1 / jnp.where(swaps.priority > 0, swaps.priority, jnp.inf))
    pairs = Pairs(plus, minus, computed_once(direction), swaps.priority)
    return pairs, pairs.term(plus_cost, minus_cost)

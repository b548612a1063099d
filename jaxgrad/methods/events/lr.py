"""`LR` on an event model: the random events keep their times, and the whole run is scored."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import must_rest, tangent_only
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import RUNNING, nan_if_faulty
from jaxgrad._model.problem import Problem
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.events import structure
from jaxgrad.methods.events.context import EventContext, Path, first_path, next_event
from jaxgrad.methods.shared import scores
from jaxgrad.methods.shared.base import Coverage, Method, Profile
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import forward
from jaxgrad.methods.shared.setting import Setting

_FAILURE_HINT = (
    "Perhaps a rate or a probability of exactly 0 moves with theta, which no score can see. Use "
    "Auto()."
)


@dataclasses.dataclass(frozen=True)
class EventLR(Method):
    """`dh + (h - b) * dlog p`, with the baseline of `LR`."""

    baseline: PyTree

    def _child_names(self) -> tuple[str, ...]:
        return () if isinstance(self.baseline, str) else ("baseline",)

    def _resolve(self, problem: Problem, order: int) -> Method:
        process = process_of(problem)
        structure.require_followable(problem)
        scores.require_scores(process.transitions.chain, tuple(process.transitions.chain.shapes))
        if what := _unscored(problem):
            raise NotApplicableError(f"theta moves {what}, which no score can see. Use Auto().")
        return self

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        return setting._replace(baseline=scores.baseline(self.baseline, problem, theta, scheme))

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        process = process_of(problem)

        def scored(theta: PyTree, path: Path) -> tuple[Path, Array, Array]:
            path, cost, context = next_event(
                process, theta, path, "random", tuple(process.transitions.chain.shapes)
            )
            score = jnp.where(
                context.before.status == RUNNING, _log_likelihood(process, context), 0
            )
            return path, cost, tangent_only(score)

        def weighted(theta: Array) -> Array:
            batch = Batch(problem, theta, streams)

            def step(carry: Packed) -> Packed:
                path, cost, score = batch.each(scored, carry[0])
                return path, carry[1] + cost, carry[2] + score

            start = batch.each(functools.partial(first_path, process), batch.uniforms(0)["u"])
            zeros = jnp.zeros((problem.outputs.size, batch.width)), jnp.zeros(batch.width)
            path, total, score = lax.while_loop(
                lambda carry: (carry[0].run.status == RUNNING).any(), step, (start, *zeros)
            )
            excess = lax.stop_gradient(total - setting.baseline[:, None])
            return nan_if_faulty(path.run) * total + tangent_only(excess * score)

        return forward(weighted, theta)

    def _coverage(self, problem: Problem) -> list[Coverage]:
        return [Coverage(problem, self, tuple(problem.deciding.shapes), is_searchable=False)]

    def _profile(self, problem: Problem, order: int) -> Profile:
        return (
            super()
            ._profile(problem, order)
            ._replace(
                label="LR, not causal" + ", no baseline" * (self.baseline is None),
                failure_hint=_FAILURE_HINT,
                run_length_power=1 / 2,
            )
        )


def _unscored(problem: Problem) -> str | None:
    process = process_of(problem)
    transitions, held = process.transitions, tuple(process.transitions.chain.shapes)
    if structure.end_moves(problem):
        return "the end"
    for name in structure.movers(transitions, transitions.named("fixed"), structure.timing, held):
        return f"the fixed life of {name!r}"
    for name in structure.movers(transitions, transitions.named("random"), structure.support, held):
        return f"the support of {name!r}"
    sites = classify_sites(transitions.chain, held).having(Verdict.OPEN, Verdict.HIDDEN)
    return f"a decision at {sites[0].location.quoted()}" if sites else None


def _log_likelihood(process: SemiMarkovProcess, context: EventContext) -> Array:
    """Of the wait for the event, of its inputs, and of the lives that end with it."""
    transitions, event = process.transitions, context.event
    rates = process.rates(context.theta, context.before)
    total = jnp.log(jnp.where(process.memoryless == event.which, rates, 1)).sum()
    total += (jnp.where(rates == 0, must_rest(rates), -rates) * event.since(context.before)).sum()
    for name, law in context.clock_laws.items():
        life, age = context.before.lives[name], context.age(name)
        rang = law.log_prob(lax.stop_gradient(life.length) + tangent_only(age)) + jnp.log(life.pace)
        ends = life.active & (context.is_renewed(name) | (context.after.status != RUNNING))
        lasted = jnp.where(ends, -law._cumulative_hazard(age), 0)
        total += jnp.where(transitions.numbers(name) == event.which, rang, lasted).sum()
    names = scores.scored_inputs(transitions.chain, tuple(transitions.chain.shapes))
    names = tuple(name for name in names if name in transitions.inputs)
    drawn = scores.log_likelihood(context.step.laws, context.step.outcomes, names)
    hidden = jax.tree.leaves([context.step.laws[name]._hidden_mass() for name in names])
    return total + jnp.where(context.is_real(process), sum(map(must_rest, hidden), drawn), 0)

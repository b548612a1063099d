"""`LR` on an event model: the random events keep their times, and the whole run is scored."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import must_rest, tangent_only
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._ir.fusion import computed_once
from jaxgrad._model.cache import jitted
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import RUNNING, nan_if_faulty
from jaxgrad._model.problem import Problem
from jaxgrad.engine.lanes import in_one_lane
from jaxgrad.engine.lockstep import most_of_any_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.events import rarity, structure
from jaxgrad.methods.events.context import EventContext
from jaxgrad.methods.events.main_path import MainPaths, Position
from jaxgrad.methods.shared import regression, scores
from jaxgrad.methods.shared.base import Coverage, Method, Profile
from jaxgrad.methods.shared.setting import Setting

_FAILURE_HINT = (
    "Perhaps a rate or a probability of exactly 0 moves with theta, which no score can see. Use "
    "Auto()."
)


class _Sums(NamedTuple):
    """The main paths, part of the way through a stretch. A derivative has theta's axis first."""

    position: Position
    settled: Array  # This is the score, but for the lifetimes that are still running.
    score: Array
    products: Any  # Entry [k, l] sums over events the earlier score in k times the new score in l.
    information: Any  # This bounds the score's variance from below. Only the pilot keeps it.
    value: Array
    gradient: Array


@dataclasses.dataclass(frozen=True)
class EventLR(Method):
    """`dh + (h - b) * dlog p`, with the baseline of `LR`.

    If it is causal, each event's cost meets only the score of what has been seen by then: of the
    waits and the lifetimes that are over, and of the other lifetimes' having lasted so far. With
    few parameters, a pilot baseline also brings the control variate of `regression`.
    """

    baseline: PyTree
    causal: bool = True
    _static = ("causal",)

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
        if scheme and isinstance(self.baseline, str) and len(theta) <= regression.MOST_PARAMETERS:
            baseline, coefficients = jitted(_regressed_on_pilot, problem)(theta, scheme.plain())
            return setting._replace(baseline=baseline, coefficients=coefficients)
        return setting._replace(baseline=scores.baseline(self.baseline, problem, theta, scheme))

    def _rarest_outcome(self, problem: Problem, theta: Array, scheme: Independent) -> Array:
        """Estimate how often a run meets the rarest possible outcome that is scored."""
        return jitted(rarity.least_count, problem)(theta, scheme.plain())

    def _is_causal(self, problem: Problem) -> bool:
        """Tell whether scores can be causal: that is wanted, and costs come up to a known end."""
        process = process_of(problem)
        is_deferred = process.transitions.functions.final or process.defers_costs
        has_known_end = not callable(process.until) and process.warmup < process.until < math.inf
        return self.causal and has_known_end and not (is_deferred or process.readings)

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        is_causal, coefficients = self._is_causal(problem), setting.coefficients
        runs = _scored_runs(problem, theta, streams, setting.baseline, is_causal, coefficients)
        return runs[0], runs[1]

    def _coverage(self, problem: Problem) -> list[Coverage]:
        return [Coverage(problem, self, tuple(problem.deciding.shapes), is_searchable=False)]

    def _profile(self, problem: Problem, order: int) -> Profile:
        return (
            super()
            ._profile(problem, order)
            ._replace(
                label="LR"
                + ", not causal" * (not self._is_causal(problem))
                + ", no baseline" * (self.baseline is None),
                failure_hint=_FAILURE_HINT,
                stays_on_bounds=True,
                run_length_power=1 / 2,
            )
        )


def _scored_runs(
    problem: Problem,
    theta: Array,
    streams: Streams,
    baseline: Array,
    is_causal: bool,
    coefficients: Array | None,
    is_pilot: bool = False,
) -> tuple[Array, ...]:
    """Give each lane's outputs and its samples of their gradients.

    For a pilot, the gradients give way to the score and the Fisher information up to each output.
    """
    process, size = process_of(problem), len(theta)
    inputs, lives = tuple(problem.deciding.shapes), tuple(process.transitions.named("random"))
    paths = MainPaths(problem, theta, streams, "random", inputs, lives)
    baselines = process.by_stretch(baseline)[..., None]

    def likelihoods(context: EventContext) -> list[Array]:
        own = jnp.where(context.before.status == RUNNING, event_log_likelihood(process, context), 0)
        return [own, log_survival(context)] if lives else [own]

    def measure(context: EventContext) -> Packed:
        roots = rarity.root_chances(process, context) if is_pilot else None
        return [unseen_mass(process, context), roots, *likelihoods(context)], None

    # In reverse mode, one direction is enough to show whether anything unseen moves.
    along = np.linspace(1, np.e, size)[None] if paths.prefers_reverse else None

    def step(sums: _Sums) -> _Sums:
        after, cost, slopes, (unseen, roots, new, *running), _ = paths.advance(
            sums.position, measure, along=along
        )
        if paths.prefers_reverse:
            slopes, (new, *running) = paths.gradients(sums.position, likelihoods)
        settled = computed_once(sums.settled + new + unseen)
        score, gradient = computed_once(sum(running, settled)), sums.gradient + slopes
        if is_causal:
            share = _share_to_go(process, sums.position) - _share_to_go(process, after)
            gradient += score[:, None] * computed_once(cost - baselines[0] * share)
        products = sums.products
        if products is not None:
            products += sums.score[:, None] * (score - sums.score)
        information = sums.information + 4 * (roots**2).sum(1) if is_pilot else None
        return _Sums(after, settled, score, products, information, sums.value + cost, gradient)

    def stretch(carry: Packed, number: Array | None) -> tuple[Packed, Packed]:
        value, row = jnp.zeros((process.cost_size, streams.width)), 0 if number is None else number
        position, settled, score, products, information = carry
        position, totals = paths.resumed(position, number), (value, jnp.zeros((size, *value.shape)))
        first = _Sums(position, settled, score, products, information, *totals)
        last = lax.while_loop(lambda sums: most_of_any_lane(sums.position.is_running), step, first)
        score, gradient = last.score[:, None], last.gradient
        if not is_causal:
            gradient += score * (last.value - baselines[row])
        if coefficients is not None:
            pairs = last.products if is_causal else last.products + last.products.swapaxes(0, 1)
            own = jax.vmap(process.by_stretch)(coefficients)[:, row, :, None]
            gradient -= (pairs[:, :, None] * own).sum(1)
        outputs = nan_if_faulty(last.position.path.run) * last.value
        if is_pilot:
            so_far = (
                jnp.broadcast_to(x, gradient.shape) for x in (score, last.information[:, None])
            )
            return last[:5], (outputs, *so_far)
        return last[:5], (outputs, gradient)

    zero = jnp.zeros((size, streams.width))
    products = None if coefficients is None else jnp.zeros((size, *zero.shape))
    start = paths.start(), zero, zero, products, zero if is_pilot else None
    return process.over_stretches(stretch, start, axis=-2)[1]


def _regressed_on_pilot(problem: Problem, theta: Array, scheme: Independent) -> tuple[Array, Array]:
    def runs(streams: Streams) -> tuple[Array, ...]:
        baseline = jnp.zeros(problem.outputs.size)
        return _scored_runs(problem, theta, streams, baseline, False, None, is_pilot=True)

    found = scores.over_pilot_runs(runs, scheme)
    return in_one_lane(lambda: regression.regressed(*found))


def knows_every_law(problem: Problem) -> bool:
    """Tell whether `LR` is sure to refuse if theta moves the support of a lifetime or an input."""
    process = process_of(problem)
    transitions, chain = process.transitions, process.transitions.chain
    moving = structure.movers(transitions, transitions.named("random"), structure.timing)
    inputs = structure.scored_inputs(transitions)
    are_scorable = (chain.inspect(name, scores.is_scorable) for name in inputs)
    return set(moving) <= set(structure.lives_with_scores(transitions)) and all(are_scorable)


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


def _share_to_go(process: SemiMarkovProcess, position: Position) -> Array:
    """Give the share of the baseline that is still to come, spread evenly over the counted time."""
    assert not callable(process.until)
    left = (process.until - position.path.run.time) / (process.until - process.warmup)
    return jnp.where(position.is_running, jnp.minimum(left, 1), 0)


def log_survival(context: EventContext) -> Array:
    """Compute the log-probability that the lifetimes which outlast the event have lasted so far."""
    total = jnp.zeros(())
    for name, law in context.clock_laws.items():
        goes_on = context.before.lives[name].active & ~context.is_renewed(name)
        total -= jnp.where(goes_on, law._cumulative_hazard(context.age(name)), 0).sum()
    return total


def event_log_likelihood(process: SemiMarkovProcess, context: EventContext) -> Array:
    """Compute the log-likelihood of an event's wait, its inputs, and the lifetimes that it ends."""
    transitions, event = process.transitions, context.event
    rates = process.rates(context.theta, context.before, event.time)
    total = jnp.log(jnp.where(process.memoryless == event.which, rates, 1)).sum()
    total -= context.rates_meanwhile(process).sum() * event.since(context.before)
    for name, law in context.clock_laws.items():
        life, age = context.before.lives[name], context.age(name)
        length = lax.stop_gradient(life.length) + tangent_only(age)
        fired = law.log_prob(length) + jnp.log(life.pace)
        lasted = jnp.where(life.active & context.is_renewed(name), -law._cumulative_hazard(age), 0)
        total += jnp.where(transitions.numbers(name) == event.which, fired, lasted).sum()
    inputs = structure.scored_inputs(transitions)
    drawn = scores.log_likelihood(context.step.laws, context.step.outcomes, inputs)
    return total + jnp.where(context.is_real(process), drawn, 0)


def unseen_mass(process: SemiMarkovProcess, context: EventContext) -> Array:
    """Give zero, with a derivative of NaN if theta moves a rate or a probability off exactly 0."""
    rates = context.rates_meanwhile(process)
    inputs = structure.scored_inputs(process.transitions)
    masses = [context.step.laws[name]._hidden_mass() for name in inputs]
    of_rates = jnp.where(rates == 0, must_rest(rates), 0).sum()
    of_inputs = sum(map(must_rest, jax.tree.leaves(masses)), jnp.zeros(()))
    total = of_rates + jnp.where(context.is_real(process), of_inputs, 0)
    return jnp.where(context.before.status == RUNNING, total, 0)

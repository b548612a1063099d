"""`LR` on an event model: the random events keep their times, and the whole run is scored."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._analysis.sites import Verdict, survey
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import motion, must_rest
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.events.process import Process
from jaxgrad._model.events.run import RUNNING, spoilt
from jaxgrad._model.problem import Problem
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.events import structure
from jaxgrad.methods.events.context import Path, Scene, first_path, play
from jaxgrad.methods.shared import scores
from jaxgrad.methods.shared.base import Method
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import forward
from jaxgrad.methods.shared.setting import Setting


@dataclasses.dataclass(frozen=True)
class Likelihood(Method):
    """`dh + (h - b) * dlog p`, with the baseline of `LR`."""

    baseline: PyTree
    _run_length_power = 1 / 2
    _failure_hint = (
        "Perhaps a rate or a probability of exactly 0 moves with theta, which no score can see. "
        "Use Auto()."
    )

    def _child_names(self) -> tuple[str, ...]:
        return () if isinstance(self.baseline, str) else ("baseline",)

    def _resolve(self, problem: Problem, order: int) -> Method:
        process = structure.process_of(problem)
        structure.require_followable(problem)
        scores.require_scores(process.firing.chain, tuple(process.firing.chain.shapes))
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
        process = structure.process_of(problem)

        def scored(theta: PyTree, path: Path) -> tuple[Path, Array, Array]:
            path, cost, scene = play(
                process, theta, path, "random", tuple(process.firing.chain.shapes)
            )
            score = jnp.where(scene.before.status == RUNNING, _log_likelihood(process, scene), 0)
            return path, cost, motion(score)

        def weighted(theta: Array) -> Array:
            batch = Batch(problem, theta, streams)

            def step(carry: PyTree) -> PyTree:
                path, cost, score = batch.each(scored, carry[0])
                return path, carry[1] + cost, carry[2] + score

            start = batch.each(functools.partial(first_path, process), batch.uniforms(0)["u"])
            zeros = jnp.zeros((problem.outputs.size, batch.width)), jnp.zeros(batch.width)
            path, total, score = lax.while_loop(
                lambda carry: (carry[0].run.status == RUNNING).any(), step, (start, *zeros)
            )
            excess = lax.stop_gradient(total - setting.baseline[:, None])
            return spoilt(path.run) * total + motion(excess * score)

        return forward(weighted, theta)

    def _label(self, problem: Problem) -> str:
        return "LR, not causal" + ", no baseline" * (self.baseline is None)


def _unscored(problem: Problem) -> str | None:
    process = structure.process_of(problem)
    firing, held = process.firing, tuple(process.firing.chain.shapes)
    if structure.end_moves(problem):
        return "the end"
    for name in structure.movers(firing, firing.named("fixed"), structure.timing, held):
        return f"the fixed life of {name!r}"
    for name in structure.movers(firing, firing.named("random"), structure.support, held):
        return f"the support of {name!r}"
    sites = survey(firing.chain, held).having(Verdict.OPEN, Verdict.HIDDEN)
    return f"a decision at {sites[0].origin.quoted()}" if sites else None


def _log_likelihood(process: Process, scene: Scene) -> Array:
    """Of the wait for the event, of its inputs, and of the lives that end with it."""
    firing, ring = process.firing, scene.ring
    rates = process.rates(scene.theta, scene.before)
    total = jnp.log(jnp.where(process.memoryless == ring.which, rates, 1)).sum()
    total += (
        jnp.where(rates == 0, must_rest(rates), -rates) * (ring.time - scene.before.time)
    ).sum()
    for name, law in scene.clock_laws.items():
        life, age = scene.before.lives[name], scene.age(name)
        rang = law.log_prob(lax.stop_gradient(life.length) + motion(age)) + jnp.log(life.pace)
        ends = life.active & (scene.is_renewed(name) | (scene.after.status != RUNNING))
        lasted = jnp.where(ends, -law._cumulative_hazard(age), 0)
        total += jnp.where(firing.numbers(name) == ring.which, rang, lasted).sum()
    names = scores.scored_inputs(firing.chain, tuple(firing.chain.shapes))
    names = tuple(name for name in names if name in firing.inputs)
    drawn = scores.log_likelihood(scene.laws, scene.outcomes, names)
    hidden = jax.tree.leaves([scene.laws[name]._hidden_mass() for name in names])
    return total + jnp.where(scene.is_real(process), sum(map(must_rest, hidden), drawn), 0)

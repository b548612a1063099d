"""Likelihood ratios, for all inputs or some (L'Ecuyer, 1989)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._analysis.traits import footprint
from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.events.lr import EventLR
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.shared import cost_to_go, replay, scores, unseen
from jaxgrad.methods.shared.base import Coverage, Method, Profile
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import differentiate, forward
from jaxgrad.methods.shared.setting import Setting


@dataclasses.dataclass(frozen=True)
class LR(Method):
    """`dh + (h - b) * dlog p`, where `p` is the density of the inputs that are held by value.

    Unbiased when `h * p` is continuous in theta: the output may jump in the inputs, but their
    supports must not move, nor may theta set a threshold. It costs about as much as `IPA`, and
    has more variance, which without a baseline grows with the horizon.

    Args:
        inputs: The names of the inputs to score. The rest are pathwise. The default is all.
        baseline: `b`, an estimate of the output. "pilot" takes the mean of 32 separate runs, and
            for each step their cost to go (in a surrogate, which has no key, 0). None is 0.
        causal: Whether each step's cost meets only the scores of the steps up to it.
        window: If given, only of that many steps. This trades variance for a bias.
    """

    inputs: Sequence[str] | None = None
    baseline: Any = "pilot"
    causal: bool = True
    window: int | None = None

    def __post_init__(self) -> None:
        if self.inputs is not None:
            names = (self.inputs,) if isinstance(self.inputs, str) else tuple(self.inputs)
            object.__setattr__(self, "inputs", names)
        if not all(map(checks.is_numeric, jax.tree.leaves(self.baseline))):
            checks.one_of("A baseline that is not a number", self.baseline, ("pilot", None))
        if self.window is not None:
            object.__setattr__(self, "window", checks.whole_number("window", self.window))
            if not self.causal:
                raise ValueError("A window is a causal score cut short, so it needs causal=True.")

    def _child_names(self) -> tuple[str, ...]:
        return () if isinstance(self.baseline, str) else ("baseline",)

    def _held(self, problem: Problem) -> tuple[str, ...]:
        return tuple(name for name in problem.shapes if self.inputs is None or name in self.inputs)

    def _for_events(self, order: int) -> Method:
        if self.inputs is not None or self.window:
            raise NotApplicableError(
                "On an event model LR scores the whole run, so it takes no inputs= or window=."
            )
        return EventLR(self.baseline, self.causal)

    def _variant(self, problem: Problem) -> Problem:
        return problem.variant("scored")

    def _resolve(self, problem: Problem, order: int) -> Method:
        problem.check_names("LR(inputs=...)", self.inputs or ())
        scores.require_scores(problem, self._held(problem))
        return self if scores.scored_inputs(problem, self._held(problem)) else IPA()

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        objections = unseen.hidden_mass_objections(problem, self._held(problem), theta, scheme)
        is_stepwise = (
            self.causal and problem.steps > 1 and not (self.window or problem.recursion.batch)
        )
        if is_stepwise and scheme and isinstance(self.baseline, str):
            baseline, to_go = jitted(cost_to_go.pilot_table, problem)(theta, scheme.plain())
        else:
            baseline, to_go = scores.baseline(self.baseline, problem, theta, scheme), None
        return setting._replace(objections=objections, baseline=baseline, to_go=to_go)

    def _rarest_outcome(self, problem: Problem, theta: Array, scheme: Independent) -> Array | float:
        """Estimate how often a run meets the rarest possible outcome that is scored."""
        return unseen.rarest_outcome(problem, self._held(problem), theta, scheme)

    def _weighted(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting, order: int
    ) -> Array:
        """Compute the outputs, with the derivatives of `b + (h - b) * p / stop_gradient(p)`."""
        batch, held = Batch(problem, theta, streams), self._held(problem)
        window = self.window if self.window and self.window < problem.steps else 0
        baselines = cost_to_go.baselines_of(problem)
        per_step, to_go = baselines.split(setting)

        def reweight(cost: Array, baseline: Array, score: Array) -> Array:
            if order == 1:
                return cost + tangent_only(stop_gradient(cost - baseline) * score)
            return cost + (cost - baseline) * (score + score**2 / 2)

        def scored(theta: PyTree, state: PyTree, u: Inputs) -> tuple[PyTree, Array, Array]:
            state, cost, log_likelihood, _ = scores.scored_step(problem, held, theta, state, u)
            return state, cost, tangent_only(log_likelihood)

        def step(carry: Packed, t: Array) -> tuple[PyTree, Array]:
            state, score, recent = carry
            running = baselines.running(batch, state)
            state, cost, new = batch.each(scored, state, batch.uniforms(t))
            score += new
            if window:
                score, recent = score - recent[t % window], recent.at[t % window].set(new)
            if self.causal:
                cost = reweight(cost, per_step, score)
            if self.causal and order == 1 and to_go is not None:
                expected = jnp.take(to_go, baselines.bin_of(t), 0, mode="clip")
                cost -= stop_gradient(expected[:, None] * running) * new
            return (state, score, recent), cost

        start = batch.start(), jnp.zeros(batch.width), jnp.zeros((window, batch.width))
        (_, score, _), total = batch.walk(step, start, baselines.ending(batch))
        return total if self.causal else reweight(total, setting.baseline[:, None], score)

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        is_plain = self.causal and self.inputs is None and not self.window and theta.ndim == 1
        if is_plain and replay.applies(problem):
            return replay.gradient(problem, theta, streams, setting)
        return differentiate(
            problem, lambda t: self._weighted(problem, t, streams, setting, 1), theta, streams.width
        )

    def _is_pure(self, problem: Problem) -> bool:
        return scores.is_twice_differentiable(problem, self._held(problem))

    def _hessian(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array, Array]:
        if not self._is_pure(problem):  # The pathwise part may have kinks.
            return super()._hessian(problem, theta, streams, setting)
        (value, gradient), (_, hessian) = forward(
            lambda t: forward(lambda t: self._weighted(problem, t, streams, setting, 2), t), theta
        )
        return value, gradient, hessian

    def _coverage(self, problem: Problem) -> list[Coverage]:
        return [Coverage(problem, self, self._held(problem))]

    def _profile(self, problem: Problem, order: int) -> Profile:
        notes = [
            self.inputs is not None and f"scoring {', '.join(map(repr, self.inputs))}",
            self.baseline is None and "no baseline",
            not self.causal and "not causal",
            self.window and f"window {self.window}",
        ]
        found = (
            super()
            ._profile(problem, order)
            ._replace(
                label=", ".join(["LR", *(note for note in notes if isinstance(note, str))]),
                copies=1 + min(self.window or 0, problem.steps) // (8 * footprint(problem)),
                is_truncated=bool(self.window and self.window < problem.steps),
                run_length_power=2.0 if self.window else 1 / 3 if self.baseline is None else 1 / 2,
            )
        )
        is_twice = order == 2 and self._is_pure(problem)
        return found._replace(note=", twice", uses_n=False) if is_twice else found

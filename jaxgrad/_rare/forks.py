"""Jump terms for the peak of a chain whose height moves with theta, as with a premium.

The state carries its pathwise derivative, and each step has the usual terms at its derived levels:
a weight, times the difference between the futures of two sides. Here a future is the chance of the
event. So each side becomes a particle of its own, with the weight as its signed share of the
gradient, and goes through the remaining levels by splitting.

Following every term would be too much. A particle keeps one as its *fork*, by weighted reservoir
sampling, until Python next looks at it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._analysis.plan import plan_for
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.trees import Array, PyTree, select
from jaxgrad._rare.paths import Aim, ChainPaths, Particle, Paths
from jaxgrad.engine.splitmix import Word
from jaxgrad.engine.streams import Counters, Purpose
from jaxgrad.methods.jumps.context import StepContext
from jaxgrad.methods.jumps.finder import JumpFinder
from jaxgrad.methods.jumps.perturbations import Perturbations, listed, two_sided
from jaxgrad.methods.jumps.systematic_sampling import choose_one, pick, put
from jaxgrad.methods.shared import scores

_SLOTS = 4  # A step solves for at most twice so many levels.


class KeptFork(NamedTuple):
    """One term that stands for all since the last look, with the weight `direction * priority`."""

    plus: Particle
    minus: Particle
    direction: Array  # Only its derivative is used.
    priority: Array


def can_fork(paths: Paths) -> bool:
    """Tell whether each decision that moves has a level in its own step, and ends the run.

    The two sides of any other would have nearly the same future, which is lost once they are
    resampled apart.
    """
    if not (isinstance(paths, ChainPaths) and paths.has_peak):
        return False
    found, plan = classify_sites(paths.problem), plan_for(paths.problem)
    steering = set(found.reach.dataflow.affecting(*found.step.following[:-3]))
    is_own = any(site.decision in steering for site in found.having(Verdict.OPEN))
    return not (is_own or plan.sampled or plan.lag or found.having(Verdict.HIDDEN))


class ForkingPaths(ChainPaths):
    """The paths of a chain, which score their discrete draws and keep a fork for the others."""

    @property
    def held(self) -> tuple[str, ...]:
        return self.problem.discrete

    def start(self, theta: PyTree, seed: Word) -> Particle:
        particle, zero = super().start(theta, seed), jnp.zeros(())
        side = stop_gradient(particle)
        return particle._replace(fork=KeptFork(side, side, zero, zero))

    def reseeded(self, particle: Particle, seed: Word) -> Particle:
        return particle._replace(fork=particle.fork._replace(priority=jnp.zeros(())))

    def step(self, theta: PyTree, particle: Particle, seed: Word, aim: Aim) -> Particle:
        problem, (state, count), streams = self.problem, particle.state, Counters(seed)
        state = (*state[:-1], aim.level)
        now = StepContext.drawn(
            problem, self.held, theta, state, problem.split(streams.uniforms(0, problem.per_step))
        )
        finder, kept = JumpFinder(problem, self.held, _SLOTS), particle.fork
        proposals = finder.at_derived_levels(now, two_sided, streams.fork(Purpose.FINDING))
        before = stop_gradient(particle._replace(state=(state, count), fork=None))
        for number, (name, found) in enumerate(proposals):
            uniforms = streams.fork(Purpose.RESERVOIR).uniforms(2 * number, 2)
            new = self._fork(now, before, name, listed(found, now.x[name]), uniforms[0], aim)
            priority = kept.priority + new.priority
            kept = select(uniforms[1] * priority < new.priority, new, kept)._replace(
                priority=priority
            )
        new_score = scores.log_likelihood(
            now.laws, now.outcomes, scores.scored_inputs(problem, self.held)
        )
        particle = particle._replace(log_likelihood=particle.log_likelihood + new_score, fork=kept)
        return self.after(theta, particle, *problem.advance(theta, state, now.x, now.laws), aim)

    def _fork(
        self,
        now: StepContext,
        before: Particle,
        name: str,
        terms: Perturbations,
        uniform: Array,
        aim: Aim,
    ) -> KeptFork:
        """Draw one of a step's terms, and take the step again on each of its sides."""
        index, total = choose_one(terms.priority, uniform)
        problem, (theta, u, x) = self.problem, stop_gradient((now.theta, now.u, now.x))

        def side(values: Array) -> Particle:
            value, given, own = pick(values, index), None, u
            if terms.in_uniform is not None:
                own = u | {name: put(u[name], pick(terms.in_uniform, index), value)}
            elif terms.element is not None:
                given = problem.unaffected(
                    x | {name: put(x[name], pick(terms.element, index), value)}, name
                )
            return self.after(
                theta, before, *problem.transition(theta, before.state[0], own, given), aim
            )

        plus, minus = side(terms.plus), side(terms.minus)
        nearness = jnp.maximum(aim.nearness(plus), aim.nearness(minus))
        size = pick(terms.priority, index) * nearness
        is_real = size > np.finfo(size.dtype).tiny * 1e8
        direction = pick(terms.weight, index) * jnp.where(is_real, 1 / size, 0)
        return KeptFork(plus, minus, direction, jnp.where(is_real, total * nearness, 0))

"""What a few pilot runs can tell of the outcomes that `LR` scores, even those that are rare.

Counting the outcomes would miss the rare ones, so each event adds their probabilities instead. For
a memoryless clock, that is its rate times the wait.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import RUNNING
from jaxgrad._model.problem import Problem
from jaxgrad.engine.lockstep import most_of_any_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.events import structure
from jaxgrad.methods.events.context import EventContext, first_path, next_event
from jaxgrad.methods.events.needed import holding_for
from jaxgrad.methods.shared import scores, unseen
from jaxgrad.methods.shared.batch import Batch


def least_count(problem: Problem, theta: Array, scheme: Independent) -> Array:
    """Estimate the least number of times that a run meets any possible outcome which theta moves.

    The outcomes are those that coupled pairs count without meeting them: the firing of a memoryless
    or exponential clock, and each value of a discrete input, whose entries count together.
    """

    def counts(streams: Streams) -> Array:
        batch = Batch(problem, theta, streams)
        along_a_run = functools.partial(_expected_counts, holding_for(problem).coupled)
        return batch.each(along_a_run, batch.uniforms(0)["u"])

    return unseen.least_positive(scores.over_pilot_runs(counts, scheme).mean(-1))


def _expected_counts(process: SemiMarkovProcess, theta: PyTree, u: Array) -> Array:
    def step(carry: Packed) -> Packed:
        path, _, context = next_event(process, theta, carry[0], "none", ())
        is_running = context.before.status == RUNNING
        return path, carry[1] + jnp.where(is_running, _chances(process, context), 0)

    def goes_on(carry: Packed) -> Array:
        return most_of_any_lane(carry[0].run.status == RUNNING)

    def stretch(carry: Packed, number: Array | None) -> tuple[Packed, None]:
        path = carry[0]._replace(run=process.resumed(carry[0].run, u, number))
        return lax.while_loop(goes_on, step, (path, carry[1])), None

    path = first_path(process, theta, u)
    start = path, jnp.zeros(jax.eval_shape(lambda: step((path, 0.0))[1]).shape)
    return process.over_stretches(stretch, start, axis=-1)[0][1]


def _chances(process: SemiMarkovProcess, context: EventContext) -> Array:
    """Give each outcome's expected count since the last event, or 0 if theta does not move it."""
    transitions = process.transitions
    held = tuple(transitions.chain.shapes)
    moving = structure.movers(transitions, transitions.named("rate"), structure.timing, held)
    numbers = [number for name in moving for number in transitions.numbers(name).ravel()]
    firings = jnp.where(np.isin(process.memoryless, numbers), _firings(process, context), 0)
    return jnp.concatenate([firings, *map(unseen.by_outcome, _input_masses(process, context))])


def root_chances(process: SemiMarkovProcess, context: EventContext) -> Array:
    """Give a vector with the square root of each outcome's expected count since the last event.

    An outcome with the expected count c adds at least `(dc)^2 / c` to the Fisher information. That
    is 4 times the square of its root's derivative.
    """
    before = context.before
    chances = [_firings(process, context)]
    for name, law in context.clock_laws.items():
        life = before.lives[name]
        earlier = law._cumulative_hazard(jnp.maximum(life.age(before.time), 0))
        hazards = law._cumulative_hazard(context.age(name)) - earlier
        chances.append(jnp.where(life.active, hazards, 0))
    chances += _input_masses(process, context)
    counts = jnp.concatenate([chance.ravel() for chance in chances])
    is_possible = (before.status == RUNNING) & (counts > 0)
    return jnp.where(is_possible, jnp.sqrt(jnp.where(is_possible, counts, 1)), 0)


def _firings(process: SemiMarkovProcess, context: EventContext) -> Array:
    """Give each memoryless clock's expected number of firings during the wait for the event."""
    return context.rates_meanwhile(process) * context.event.since(context.before)


def _input_masses(process: SemiMarkovProcess, context: EventContext) -> list[Array]:
    """List the masses that can vanish in each scored input, which are 0 if no clock fired."""
    names = structure.scored_inputs(process.transitions)
    masses = (context.step.laws[name]._vanishing_masses() for name in names)
    return [jnp.where(context.is_real(process), each, 0) for each in masses if each is not None]

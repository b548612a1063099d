"""Likelihood ratios in many parameters, as for a policy: first run, and then score the record.

Reverse mode through the run gives each lane a theta of its own, and adds to a whole gradient at
every step. But if theta acts only on the laws, the gradient is that of `sum_t w_t log p_t`, with
the weights `w_t` and the states taken from a plain run. All the steps of a lane are then scored at
once, by products of matrices. This is REINFORCE (Williams, 1992), with a gradient for each lane.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._analysis.dependence import any_leaf, dependence, moves_along
from jaxgrad._analysis.traits import footprint
from jaxgrad._common.trees import Array, Layout, Packed, PyTree
from jaxgrad._model.cache import remembered
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared import cost_to_go, scores
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import prefers_forward
from jaxgrad.methods.shared.setting import Setting

# One lane may record so many numbers, and compute so many when it scores its record.
_MOST_RECORDED, _MOST_SCORED = 2**15, 2**22


@remembered
def applies(problem: Problem) -> bool:
    """Tell whether a replay is right, and quicker, when every input is held."""
    held, recorded = tuple(problem.shapes), Layout.of(problem.abstract_step).size
    if problem.steps == 1 or problem.recursion.batch or prefers_forward(problem):
        return False
    if problem.steps * (recorded + problem.outputs.size) > _MOST_RECORDED:
        return False

    def step(flat: Array, state: PyTree) -> tuple[PyTree, PyTree]:
        theta = problem.parameters.unflatten(flat)
        return scores.scored_step(problem, held, theta, state, problem.medians).state, state

    def start(flat: Array) -> PyTree:
        return problem.start(problem.parameters.unflatten(flat))

    if dependence(problem, held).cost:
        return False
    moves = any_leaf(moves_along(start, step, problem.abstract_theta))
    return not moves and problem.steps * footprint(problem) <= _MOST_SCORED


def gradient(
    problem: Problem, theta: Array, streams: Streams, setting: Setting
) -> tuple[Array, Array]:
    """Sample the value, and the gradient by the causal likelihood ratio."""
    batch, held = Batch(problem, theta, streams), tuple(problem.shapes)
    rounds, scored = jnp.arange(problem.steps), scores.scored_inputs(problem, held)

    def step(state: PyTree, t: Array) -> Packed:
        take = functools.partial(scores.scored_step, problem, held, scored=())
        taken = batch.each(take, state, batch.uniforms(t))
        return taken.state, (state, taken.outcomes, taken.cost)

    recorded: Packed = lax.scan(step, batch.start(), rounds.astype(jnp.uint32))[1]
    states, outcomes, costs = recorded
    counts = (rounds >= problem.recursion.warmup)[:, None, None]
    baselines = cost_to_go.baselines_of(problem)
    steady, to_go = baselines.split(setting)
    weights = lax.associative_scan(jnp.add, jnp.where(counts, costs - steady, 0), reverse=True)
    if to_go is not None:
        weights -= counts * to_go[baselines.bin_of(rounds)][..., None]

    def weighted(flat: Array, states: PyTree, outcomes: Inputs, weights: Array) -> Array:
        def log_likelihood(state: PyTree, outcomes: Inputs) -> Array:
            laws = problem.draw(problem.parameters.unflatten(flat), state, {}, outcomes).laws
            return scores.log_likelihood(laws, outcomes, scored)

        return (jax.vmap(log_likelihood)(states, outcomes)[:, None] * weights).sum(0)

    lanes = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (states, outcomes, weights))
    slopes = lax.map(lambda lane: jax.jacrev(weighted)(theta, *lane), lanes)
    return problem.reduced(jnp.where(counts, costs, 0).sum(0)), problem.reduced(slopes.T)

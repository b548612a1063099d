"""A baseline for each step's score: the mean cost that is still to come, from a pilot run.

A score has mean zero whatever came before it, so its product with any number that is known by then
may be subtracted. The best such number is near the cost to go (Greensmith, Bartlett and Baxter,
2004, "Variance reduction techniques for gradient estimates in reinforcement learning").

For example, if the only cost is about 100, at the last step, each score meets that cost less 100.
"""

import functools
import math

import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.problem import IsOver, Problem
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.scores import over_pilot_runs

_BINS = 256  # The steps are grouped in so many bins, each with one baseline.


def bin_of(problem: Problem, t: Array) -> Array:
    """Give the bin of a step. The bins widen along a run that has no fixed length."""
    if problem.is_seeded:
        return jnp.minimum(16 * jnp.log2(1 + t / 11), _BINS - 1).astype(jnp.int32)
    return jnp.asarray(t // _width(problem), jnp.int32)


def _width(problem: Problem) -> int:
    return math.ceil(problem.steps / _BINS)


def pilot_table(problem: Problem, theta: Array, scheme: Independent) -> tuple[Array, Array]:
    """Estimate a constant baseline for the output, and what each bin's cost to go adds to it.

    Runs of no fixed length get no constant. Their cost to go is that of the runs still going.
    """
    runs = over_pilot_runs(functools.partial(_binned_costs, problem, theta), scheme)
    outputs, sums, counts = runs[0], runs[1].sum(-1), runs[2].sum(-1)
    if problem.is_seeded:
        return 0 * sums[0], lax.cumsum(sums, reverse=True) / jnp.maximum(counts, 1)[:, None]
    mean = outputs.mean(-1)
    steady = mean / problem.reduced(problem.recursion.horizon)
    to_go = lax.cumsum((sums - counts[:, None] * steady) / outputs.shape[-1], reverse=True)
    return mean, to_go


def _binned_costs(problem: Problem, theta: Array, streams: Streams) -> tuple[Array, Array, Array]:
    """Give each lane's outputs, its costs in each bin, and its steps there that count.

    A run of no fixed length counts once in each bin that it reaches.
    """
    batch, warmup = Batch(problem, theta, streams), problem.recursion.warmup

    def step(carry: Packed, t: Array) -> tuple[PyTree, Array]:
        state, sums, counts = carry
        place, running = bin_of(problem, t), running_lanes(batch, state)
        state, cost = batch.each(problem.transition, state, batch.uniforms(t))
        cost = jnp.where(jnp.isfinite(cost) & (t >= warmup), cost, 0)
        count = (
            jnp.maximum(counts[place], running)
            if problem.is_seeded
            else counts[place] + (t >= warmup)
        )
        sums = lax.dynamic_update_index_in_dim(sums, sums[place] + cost, place, 0)
        return (state, sums, lax.dynamic_update_index_in_dim(counts, count, place, 0)), cost

    bins = _BINS if problem.is_seeded else math.ceil(problem.steps / _width(problem))
    empty = jnp.zeros((bins, problem.outputs.size, batch.width)), jnp.zeros((bins, batch.width))
    (_, sums, counts), outputs = batch.walk(step, (batch.start(), *empty), ending(batch))
    return outputs, sums, counts


def ending(batch: Batch) -> IsOver:
    """Give the test for the end of a run, if it has no horizon, of a carry that starts with the
    state.
    """
    return (lambda carry: batch.have_stopped(carry[0]).all()) if batch.problem.is_seeded else None


def running_lanes(batch: Batch, state: PyTree) -> Array:
    """Give 1 for each lane whose scores get a baseline, and 0 for the others."""
    is_open_ended = batch.problem.is_seeded
    return 1.0 - batch.have_stopped(state) if is_open_ended else jnp.ones(batch.width)

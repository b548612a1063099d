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
from jaxgrad.methods.shared.setting import Setting

_BINS = 256  # The steps are grouped in so many bins, each with one baseline.


class _Horizon:
    """The baselines of a run with a fixed length: a constant, and a correction for each bin.

    Attributes:
        bins: The number of bins, which all hold the same number of steps.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._width = problem, math.ceil(problem.steps / _BINS)
        self.bins = math.ceil(problem.steps / self._width)

    def bin_of(self, t: Array) -> Array:
        return jnp.asarray(t // self._width, jnp.int32)

    def running(self, batch: Batch, state: PyTree) -> Array:
        """Give 1 for each lane whose scores get a baseline, and 0 for the others."""
        return jnp.ones(batch.width)

    def ending(self, batch: Batch) -> IsOver:
        """Give the test that ends a walk early, for a carry whose first entry is the state."""
        return None

    def counted(self, count: Array, running: Array, t: Array) -> Array:
        """Add step `t` to each lane's count for its bin."""
        return count + (t >= self.problem.recursion.warmup)

    def table(self, outputs: Array, sums: Array, counts: Array) -> tuple[Array, Array]:
        """Compute the constant and the corrections, from the pilot's outputs and binned totals."""
        mean = outputs.mean(-1)
        steady = mean / self.problem.reduced(self.problem.recursion.horizon)
        return mean, lax.cumsum((sums - counts[:, None] * steady) / outputs.shape[-1], reverse=True)

    def split(self, setting: Setting) -> tuple[Array, Array | None]:
        """Give each step's share of the constant, of shape (outputs, 1), and the corrections."""
        horizon = self.problem.reduced(self.problem.recursion.horizon)
        return setting.baseline[:, None] / horizon, setting.to_go


class _OpenEnd(_Horizon):
    """The baselines of a run with no fixed length, which has no horizon to share a constant over.

    The bins widen along the run. Each has the mean cost to go of the runs that reach it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.bins = problem, _BINS

    def bin_of(self, t: Array) -> Array:
        return jnp.minimum(16 * jnp.log2(1 + t / 11), _BINS - 1).astype(jnp.int32)

    def running(self, batch: Batch, state: PyTree) -> Array:
        return 1.0 - batch.have_stopped(state)

    def ending(self, batch: Batch) -> IsOver:
        return lambda carry: batch.have_stopped(carry[0]).all()

    def counted(self, count: Array, running: Array, t: Array) -> Array:
        return jnp.maximum(count, running)

    def table(self, outputs: Array, sums: Array, counts: Array) -> tuple[Array, Array]:
        to_go = lax.cumsum(jnp.asarray(sums), reverse=True)
        return 0 * sums[0], to_go / jnp.maximum(counts, 1)[:, None]

    def split(self, setting: Setting) -> tuple[Array, Array | None]:
        constant = setting.baseline[:, None]
        return 0 * constant, constant.T if setting.to_go is None else setting.to_go


def baselines_of(problem: Problem) -> _Horizon:
    """Give the layout of baselines that suits a problem's runs."""
    return _Horizon(problem) if problem.has_fixed_length else _OpenEnd(problem)


def pilot_table(problem: Problem, theta: Array, scheme: Independent) -> tuple[Array, Array]:
    """Estimate the constant, of shape (outputs,), and the corrections, of shape (bins, outputs)."""
    runs = functools.partial(_binned_costs, problem, theta)
    outputs, sums, counts = over_pilot_runs(runs, scheme)
    return baselines_of(problem).table(outputs, sums.sum(-1), counts.sum(-1))


def _binned_costs(problem: Problem, theta: Array, streams: Streams) -> tuple[Array, Array, Array]:
    """Give each lane's outputs, its costs in each bin, and its count for each bin."""
    batch, baselines = Batch(problem, theta, streams), baselines_of(problem)

    def step(carry: Packed, t: Array) -> tuple[PyTree, Array]:
        state, sums, counts = carry
        place, running = baselines.bin_of(t), baselines.running(batch, state)
        state, cost = batch.each(problem.transition, state, batch.uniforms(t))
        cost = jnp.where(jnp.isfinite(cost) & (t >= problem.recursion.warmup), cost, 0)
        count = baselines.counted(counts[place], running, t)
        sums = lax.dynamic_update_index_in_dim(sums, sums[place] + cost, place, 0)
        return (state, sums, lax.dynamic_update_index_in_dim(counts, count, place, 0)), cost

    sums = jnp.zeros((baselines.bins, problem.outputs.size, batch.width))
    start = batch.start(), sums, jnp.zeros((baselines.bins, batch.width))
    (_, sums, counts), outputs = batch.walk(step, start, baselines.ending(batch))
    return outputs, sums, counts

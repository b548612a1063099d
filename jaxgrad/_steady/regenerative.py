"""Steady-state derivatives from regenerative cycles.

The long-run mean is E[Q] / E[eta], a cycle's cost over its length, at every theta. Weighting each
step by the likelihood ratio of its cycle so far makes both means differentiable, and the quotient
rule does the rest. Stopping the ratio at the step lowers the variance, and keeps it right when a
scored input is the one that ends the cycle.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job
from jaxgrad._running.result import Estimate
from jaxgrad._running.task import Task
from jaxgrad.engine.moments import jackknife
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared import scores
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import forward

_OVERRUN = 16  # A run may last this many horizons while its last cycle ends.


def _cycle_sums(
    problem: Problem,
    regenerates: Callable[..., Array],
    held: tuple[str, ...],
    centre: Array,
    streams: Streams,
    theta: Array,
) -> Array:
    """Sum `cost - centre`, and the length, over the cycles that start within the horizon.

    The last row counts the runs whose last cycle did not end.
    """
    batch = Batch(problem, theta, streams)

    def scored(theta: PyTree, state: PyTree, u: Inputs) -> Packed:
        x = problem.draw(theta, state, u).x
        fresh = jnp.asarray(regenerates(theta, state, x), bool).reshape(())
        return scores.scored_step(problem, held, theta, state, u), fresh

    def step(carry: Packed) -> Packed:
        t, state, score, started, ended, sums = carry
        (state, cost, new, _), fresh = batch.each(scored, state, batch.uniforms(t))
        started, ended = started | fresh, ended | (fresh & (t >= problem.steps))
        score = jnp.where(fresh, 0, score) + tangent_only(new)
        terms = jnp.concatenate([cost - centre[:, None], jnp.ones((1, batch.width))])
        sums += jnp.where(started & ~ended, terms * (1 + score + score**2 / 2), 0)
        return t + 1, state, score, started, ended, sums

    no, sums = jnp.zeros(batch.width, bool), jnp.zeros((len(centre) + 1, batch.width))
    *_, ended, sums = lax.while_loop(
        lambda carry: ~carry[4].all() & (carry[0] < min(_OVERRUN * problem.steps, 2**31)),
        step,
        (jnp.uint32(0), batch.start(), jnp.zeros(batch.width), no, no, sums),
    )
    return jnp.concatenate([sums, ~ended[None]])


def _sample(
    problem: Problem,
    regenerates: Callable[..., Array],
    held: tuple[str, ...],
    order: int,
    arguments: tuple[Array, Array],
    streams: Streams,
) -> tuple[Array, ...]:
    theta, centre = arguments
    sums = functools.partial(_cycle_sums, problem, regenerates, held, centre, streams)
    if order == 1:
        return forward(sums, theta)
    (value, gradient), (_, hessian) = forward(lambda theta: forward(sums, theta), theta)
    return value, gradient, hessian


def _quotient_rule(*sums: Array) -> list[Array]:
    (cost, d_cost, *dd_cost), (length, d_length, *dd_length) = (
        [s[..., rows, :] for s in sums] for rows in (slice(-2), slice(-2, -1))
    )
    value = cost / length
    gradient = (d_cost - value * d_length) / length
    if not dd_cost:
        return [value, gradient]
    cross = gradient[:, None] * d_length
    return [
        value,
        gradient,
        (dd_cost[0] - value * dd_length[0] - cross - cross.swapaxes(0, 1)) / length,
    ]


def held_inputs(task: Task, regenerates: Callable[..., Array] | None) -> tuple[str, ...]:
    """Give the inputs to score, or `NotApplicableError`."""
    remedy = "Use design='replications'."
    if regenerates is None:
        raise NotApplicableError(
            "Cycles need the chain's regenerates=. Give it one, or use design='replications'."
        )
    coverage = task.method._coverage(task.problem)
    if coverage[0].adds_jump_terms or (len(coverage) != 1 and task.order < 2):
        raise NotApplicableError(f"Cycles work with IPA and LR, but not {task.label}. {remedy}")
    # A Hessian by differences would move the cycles, and one by jump terms would leave them.
    if task.profile.uses_n or len(coverage) != 1:
        raise NotApplicableError(
            "A Hessian from cycles needs LR(), and a theta that acts only through the laws. "
            f"{remedy}"
        )
    return coverage[0].held


def from_cycles(
    task: Task, regenerates: Callable[..., Array], held: tuple[str, ...], centre: Array, runs: int
) -> Estimate:
    """Estimate the ratio from `runs` runs of whole cycles. `centre` is near the mean cost."""
    job = Job(task.problem, _sample, (regenerates, held, task.order), task.order)
    units = task.scheme.units(runs)
    tally = task.run(job, (task.theta, np.asarray(centre, task.theta.dtype)), 0, units)
    if tally.moments[0].mean[-1].any():
        raise ValueError(
            f"A cycle was still open after {_OVERRUN * task.problem.steps:,} steps. Check the "
            "chain's regenerates=, raise the budget, or use design='replications'."
        )
    (value, *derivatives), stderrs = jackknife(_quotient_rule, *(m.mean for m in tally.moments))
    summary, label = ([value + centre, *derivatives], stderrs), f"{task.label}; regenerative cycles"
    return task.result(tally, units, task.theta, summary, method=label)

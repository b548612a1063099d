"""A model as a function of standard normals, one in the place of each of its uniforms."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.tangents import tangent_only, unanalysed
from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree, real_dtype, sum_of
from jaxgrad._model.problem import Problem
from jaxgrad._running.lanes import each_lane
from jaxgrad._running.machine import Job
from jaxgrad.dist import Bernoulli, Distribution
from jaxgrad.dist._far_tails import draw_at_score, outcome_at_score, reaches_far
from jaxgrad.dist._finite import Atomic
from jaxgrad.engine.streams import Table
from jaxgrad.methods.shared.batch import Batch

_MOST_DIMENSIONS = 2**12
_WIDTH = 512  # A pilot evaluates so many points in each call.


def dimension(problem: Problem) -> int:
    """Count the standard normals that stand for one replication's uniforms."""
    return problem.steps * problem.per_step


def has_normal_space(problem: Problem) -> bool:
    """Tell whether a run takes a fixed number of uniforms, and few enough to shift them all."""
    return problem.has_fixed_length and 0 < dimension(problem) <= _MOST_DIMENSIONS


def _places(problem: Problem, question: Callable[[Distribution], bool]) -> np.ndarray:
    flags = [
        np.full(shape, problem.inspect(name, question)).ravel()
        for name, shape in problem.shapes.items()
    ]
    return np.tile(np.concatenate(flags), problem.steps)


def coarse_places(problem: Problem) -> np.ndarray:
    """Mark the normals whose draws go by way of a uniform, which ends where it rounds to 1."""
    return ~_places(problem, reaches_far)


def coin_places(problem: Problem) -> np.ndarray:
    """Mark the normals of Bernoulli draws."""
    return _places(problem, _is_a_coin)


def _is_a_coin(law: Distribution) -> bool:
    return isinstance(law, Bernoulli)


class NormalRun(NamedTuple):
    """One replication from its normals.

    Attributes:
        score: 0, with the derivative of the log-likelihood of the inputs that keep their values.
        chances: For each normal of a Bernoulli draw, the probability of a 1. The others have 0.
    """

    output: Array
    score: Array
    chances: Array


def run_at(problem: Problem, scored: tuple[str, ...], theta: PyTree, z: Array) -> NormalRun:
    """Run one replication from its normals. The inputs `scored` stay as they are as theta moves."""

    def step(state: PyTree, row: Array) -> Packed:
        scores: list[Array] = [jnp.zeros(())]
        own = problem.split(row)

        def pick(name: str, law: Distribution) -> Array:
            if not (name in scored or isinstance(law, Atomic)):
                return draw_at_score(law, own[name])
            if isinstance(law, Atomic):
                outcome = _as_a_decision(unanalysed(outcome_at_score)(law, own[name]), own[name])
            elif reaches_far(law):
                x = lax.stop_gradient(draw_at_score(law, own[name]))
                scores.append(tangent_only(law.log_prob(x).sum()))
                return x
            else:
                outcome = outcome_at_score(law, own[name])
            scores.extend([_score(law, outcome)] if name in scored else [])
            return law._value(outcome)

        laws, x = problem.draw_by(theta, state, pick)
        state, cost = problem.advance(theta, state, x, laws)
        chances = [
            jnp.broadcast_to(
                law.probs if isinstance(law := laws[name], Bernoulli) else 0.0, shape
            ).ravel()
            for name, shape in problem.shapes.items()
        ]
        return state, NormalRun(cost[0], sum_of(scores), jnp.concatenate(chances))

    if problem.steps == 1:
        return step(problem.start(theta), z)[1]
    rows: NormalRun = lax.scan(step, problem.start(theta), z.reshape(problem.steps, -1))[1]
    output = problem.reduced(rows.output[problem.recursion.warmup :].sum())
    return NormalRun(output, rows.score.sum(), rows.chances.ravel())


@unanalysed
def _score(law: Distribution, outcome: OwnTree) -> Array:
    return tangent_only(law._log_likelihood(outcome).sum())


def _as_a_decision(outcome: Array, z: Array) -> Array:
    """Show a discrete outcome as a decision on its normal, so that no other site claims it."""
    return jnp.floor(outcome + 0.5 + tangent_only(z)).astype(outcome.dtype)


def _outputs(problem: Problem, theta: Array, z: Array) -> Array:
    output = functools.partial(run_at, problem, ())
    return Batch(problem, theta, Table(z)).each(output, z)[0]


def outputs_at(problem: Problem, theta: Array, points: np.ndarray) -> np.ndarray:
    """Give the model's output at each row of normals."""
    job, lanes = Job(problem, _outputs, order=0), np.ascontiguousarray(points.T, real_dtype())
    return each_lane(job, theta, lanes, _WIDTH)

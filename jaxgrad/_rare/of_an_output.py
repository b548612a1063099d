"""The tail of an output by importance sampling, from the pilot to the checks."""

import math

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, in_float64, real_dtype
from jaxgrad._diagnostics.static_check import without_a_run
from jaxgrad._model.problem import Problem
from jaxgrad._rare.answer import Answer
from jaxgrad._rare.importance import TiltedTask, scoring_of
from jaxgrad._rare.normal_space import coarse_places
from jaxgrad._rare.pilot import Piloted, TailPilot
from jaxgrad._running.machine import Machine
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.sampling import Independent

_FIRST_LOOK = 4096  # No standard error is trusted before so many replications.
_FEWEST_CARRIERS = 10
_NEGLIGIBLE = 1e-3  # A smaller relative error may rest on a few replications.
_MISSING = 3.0  # Subset simulation may be off by this factor, before a region seems to be missed.
_LAST_SCORE = {"float32": 5.0, "float64": 7.9}  # A uniform has five floats left beyond this score.


def _exceeds(level: Array, output: Array) -> Array:
    return jnp.where(output > level, 1.0, 0.0)


def by_importance(
    problem: Problem,
    theta: Array,
    level: float,
    key_data: Array,
    budget: int,
    rtol: float | None,
    machine: Machine,
) -> Answer:
    """Estimate the chance that a problem's output exceeds a level, or raise `NotReachedError`."""
    scoring = scoring_of(problem)
    pilot = TailPilot(scoring.problem, theta, key_data, budget)
    found, numbers = pilot.run(level), np.asarray(level, real_dtype())
    task = TiltedTask(
        scoring,
        theta,
        Independent(key_data),
        machine,
        found.proposal,
        found.chance,
        _exceeds,
        numbers,
    )
    most = max(int((budget - pilot.spent) / task.work), 2)

    def answer(tally: Tally) -> Answer:
        means, stderrs = (task.unit * in_float64(both) for both in task.summary(tally))
        count = int(tally.count)
        doubt = _doubt(scoring.problem, found, tally, means[0])
        bias = without_a_run(task.problem, task.method)
        spent = pilot.spent + count * task.work
        return Answer(means, stderrs, spent, count - 1, task.label, task.interrupted, doubt, bias)

    tally = task.tally(0, min(most, _FIRST_LOOK) if rtol else most)
    while rtol and (done := int(tally.count)) < most and not task.interrupted:
        so_far = answer(tally)
        if (excess := so_far.excess(rtol, task.setting.scale_of(theta))) <= 1 and not so_far.doubt:
            break
        try:
            tally = tally.merge(
                task.tally(
                    done, min(most, math.ceil(done * np.clip(1.1 * min(excess, 3) ** 2, 1.25, 8)))
                )
            )
        except KeyboardInterrupt:
            task.interrupted = True
    return answer(tally)


def _doubt(problem: Problem, found: Piloted, tally: Tally, chance: float) -> str | None:
    """Say why the intervals cannot be trusted, or give None if they can."""
    for what, moments in zip(("value", "gradient"), tally.moments, strict=True):
        largest = np.argmax(np.abs(moments.mean))
        carriers, error = (x.ravel()[largest] for x in (moments.carriers, moments.stderr))
        if 0 < carriers < _FEWEST_CARRIERS and error > _NEGLIGIBLE * np.abs(moments.mean).max():
            return (
                f"The interval for the {what} cannot be trusted: about {carriers:.0f} replications "
                "carry its variance. The event may come about in a way that the pilot has missed, "
                "or in very many. Raise the budget, or for the peak of a path use peak_of=."
            )
    if found.by_subsets > _MISSING * chance:
        return (
            "The intervals cannot be trusted: the pilot put the probability at "
            f"{found.by_subsets:.2g}, so the sampling may have missed a way in which the event "
            "comes about. Raise the budget."
        )
    return unresolved_tail(problem, found)


def unresolved_tail(problem: Problem, found: Piloted) -> str | None:
    """Warn in words if the event needs a uniform that is nearer to 1 than floats can tell."""
    is_lost = (found.points[:, coarse_places(problem)] > _LAST_SCORE[real_dtype().name]).any(1)
    if found.weights[is_lost].sum() < 0.1:
        return None
    return (
        "The estimate cannot be trusted: the event needs a uniform so near to 1 that rounding "
        "decides it. Draw from a law of jaxgrad.dist, such as Normal or Exponential, or turn on "
        "jax_enable_x64."
    )

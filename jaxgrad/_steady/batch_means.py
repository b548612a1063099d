"""An estimate from one long run, with an interval from the means of its stretches."""

import dataclasses
import math

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._model.problem import Problem
from jaxgrad._running.result import Estimate
from jaxgrad._running.task import Task
from jaxgrad.engine.moments import jackknife
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.lr import LR
from jaxgrad.methods.over_ipa import OverIPA
from jaxgrad.methods.shared.base import Method

BATCHES = 32


def batched(
    problem: Problem, horizon: int, warmup: int, reduce: str, batches: int = BATCHES
) -> Problem:
    """Make the problem whose outputs are the sums over each batch of one long run."""
    return problem.resized(horizon, warmup, reduce, batch=math.ceil(horizon / batches))


def with_short_memory(method: Method, problem: Problem, length: int) -> Method:
    """Limit a method's scores to a window of `length` steps, so that the batches are independent.

    A method that uses no scores is returned as it is.
    """
    if isinstance(method, OverIPA):
        return OverIPA(with_short_memory(method.outer, problem, length))
    scoring = method._choice(problem) if isinstance(method, Auto) else method
    if not isinstance(scoring, LR):
        return method
    return dataclasses.replace(scoring, causal=True, window=scoring.window or length)


def from_one_run(task: Task) -> Estimate:
    """Run the task's `batched` problem once."""
    problem, recursion = task.problem, task.problem.recursion
    lengths = np.diff([*range(0, recursion.horizon, recursion.batch), recursion.horizon])

    def per_run(length: Array, *sums: Array) -> list[Array]:
        return [problem.reduced(total / length * recursion.horizon) for total in sums]

    tally, batches = task.tally(0, 1), len(lengths)
    sums = (m.mean.reshape(*m.mean.shape[:-1], -1, batches) for m in tally.moments)
    summary = jackknife(per_run, lengths, *sums)
    label = f"{task.label}; batch means of one run of {recursion.horizon:,} steps"
    return task.result(tally, 1, task.theta, summary, n=batches, _dof=batches - 1, method=label)

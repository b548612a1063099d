"""The line-integral test: compares two points by the gradient along the line between them.

A few values may all miss a rare event, and then agree with confidence on the wrong point. An
unbiased gradient often has a term for that event in every replication. Its mean along the line, at
a random point for each replication, is the difference between the two ends.
"""

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._diagnostics.static_check import doubts
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation.selection import Selector
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.base import Method, profile
from jaxgrad.methods.shared.line_integral import integral_along

_SURE = 2.0  # A point is the better if it wins by so many standard errors.


def applies(method: Method, problem: Problem) -> bool:
    """Tell whether the method is unbiased, and has terms that values lack."""
    return bool(method._side_paths(problem)) and not doubts(problem, method)


def favours(
    selector: Selector, method: Method, ours: Array, rival: Array, key_data: Array, n: int
) -> bool:
    """Tell whether the gradient shows that `ours` is the better, and no less feasible."""
    problem, scheme = selector.problem, Independent(key_data)
    task = Task(problem, rival, scheme, method, 1, n, Machine(progress=False))
    job = Job(problem, integral_along, copies=profile(method, problem).copies)
    value, change = task.machine.run(job, (*task.arguments, ours - rival), scheme, 0, n).moments
    means = value.mean + np.outer([0.5, -0.5], change.mean)
    values, slopes = selector.linearised(np.stack([ours, rival]), means)
    gaps, noise = values[0] - values[1], _SURE * np.abs(slopes[0]) @ change.stderr
    return bool(selector.sign * gaps[0] < -noise[0] and (gaps[1:] <= noise[1:]).all())

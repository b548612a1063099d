"""Moves a solution the least distance at which one large batch finds its constraints met."""

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._optimisation.judge import Judge
from jaxgrad._running.task import Task

_MARGIN = 1.0  # standard errors
_FARTHEST = 0.25  # of a parameter's scale, up to which the linear model is trusted
_SWEEPS = 32


def restored(judge: Judge, task: Task, n: int, scale: Array, binding: Array) -> np.ndarray:
    """By projecting in turn on each linearised constraint, and on the feasible set.

    One that is `binding` gives up any slack that it has.
    """
    tally = task.tally(0, n)
    if tally.count < n:
        raise KeyboardInterrupt
    (mean, slope), (stderr, _) = task.summary(tally)
    theta = point = task.theta
    through_mean = judge.linearised(theta[None], mean[None])[1][0, 1:]
    values, gradients = map(np.asarray, judge.goal.at(judge.problem, theta, mean, slope))
    levels, normals = values[1:] + _MARGIN * np.abs(through_mean) @ stderr, gradients.T[1:]
    for _ in range(_SWEEPS):
        for level, normal, binds in zip(levels, normals, binding, strict=True):
            way, excess = scale**2 * normal, level + normal @ (point - theta)
            excess = excess if binds else max(excess, 0)
            point = point - way * excess / (normal @ way or np.inf)
        point = judge.project(
            theta + np.clip(point - theta, -_FARTHEST * scale, _FARTHEST * scale)[None]
        )[0]
    return point

"""Moves a solution the least distance at which one large batch finds its constraints met."""

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._optimisation.selection import Selector
from jaxgrad._running.task import Task

_MOST_SLACK = 2.0  # A binding constraint may keep so many standard errors of slack.
_FARTHEST = 0.25  # The linear model is trusted up to this share of a parameter's scale.
_SWEEPS = 32


def restored(
    selector: Selector, task: Task, n: int, scale: Array, binding: Array | bool, margin: float
) -> Array:
    """Restore feasibility, by projecting on each linearised constraint and on the feasible set.

    Each is to hold by `margin` standard errors. One that is `binding` gives up any great slack.
    """
    tally = task.tally(0, n)
    if tally.count < n:
        raise KeyboardInterrupt
    (mean, slope), (stderr, _) = task.summary(tally)
    theta = point = task.theta
    through_mean = selector.linearised(theta[None], mean[None])[1][0, 1:]
    values, gradients = map(np.asarray, selector.goal.at(selector.problem, theta, mean, slope))
    noise = np.abs(through_mean) @ stderr
    allowed = np.stack([np.where(binding, -_MOST_SLACK * noise, -np.inf), -margin * noise], 1)
    for _ in range(_SWEEPS):
        for level, normal, limits in zip(values[1:], gradients.T[1:], allowed, strict=True):
            way, foreseen = scale**2 * normal, level + normal @ (point - theta)
            point = point - way * (foreseen - np.clip(foreseen, *limits)) / (normal @ way or np.inf)
        point = selector.project(
            theta + np.clip(point - theta, -_FARTHEST * scale, _FARTHEST * scale)[None]
        )[0]
    return point

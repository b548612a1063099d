"""Measures the bias that a difference step leaves in the default Hessian.

That bias is of the fourth order in the step. So a second run, with r times the step, differs
from the first by about `r ** 4 - 1` times the bias. This is Richardson's estimate of the error.
"""

from typing import NamedTuple

import numpy as np

from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally

_SHARE, _LEAST_N = 8, 2048  # The second run repeats one replication in 8.
_CERTAIN = 3.0  # A bias counts only in so far as it exceeds so many standard errors.
# A bias is small if it is below either of these shares: of its error bar, or of the largest entry.
_OF_THE_ERROR, _OF_THE_HESSIAN = 0.5, 1e-3


class StepBias(NamedTuple):
    """The largest bias in any entry of a Hessian, and a warning if some bias is not small."""

    size: float
    warning: str | None


def measure_step_bias(task: Task, tally: Tally) -> StepBias | None:
    """Measure the bias of a task's Hessian, or give None if it has no default step."""
    has_default_step = task.order == 2 and task.is_default and task.profile.uses_n
    if task.traced or task.interrupted or not has_default_step:
        return None
    # Where runs have no fixed length, a longer step might start one that never ends.
    ratio = 2.0 if task.problem.has_fixed_length else 0.5
    planned, setting = int(tally.count), task.setting._replace(shrink=ratio * task.setting.shrink)
    count = max(planned // _SHARE, min(planned, task.scheme.units(_LEAST_N)))
    arguments = task.method, task.theta, setting
    again = task.machine.run(task.job, arguments, task.scheme, 0, count, planned)
    ((_, slope, own), (*_, stderr)), ((*_, other), (*_, noise)) = map(task.summary, (tally, again))
    bias, doubt = np.stack([np.abs(other - own), np.hypot(stderr, noise)]) / abs(ratio**4 - 1)
    if not np.isfinite(bias).all():
        return None
    scale = np.asarray(task.setting.scale_of(task.theta))[:, None, None]
    areas = scale * scale.swapaxes(0, 1)
    largest = (np.abs(own) * areas).max((0, 1)) / areas
    rounding = 1e3 * np.finfo(task.theta.dtype).eps * np.abs(slope) / scale
    excess = bias - _CERTAIN * doubt - _OF_THE_ERROR * stderr - _OF_THE_HESSIAN * largest - rounding
    if excess.max() <= 0:
        return StepBias(float(bias.max()), None)
    worst = np.unravel_index(excess.argmax(), excess.shape)
    names = task.problem.parameters.names("theta")
    return StepBias(
        float(bias.max()),
        f"The Hessian is biased by its difference step: by about {bias[worst]:.2g} in "
        f"{names[worst[0]]} and {names[worst[1]]}, beside a standard error of {stderr[worst]:.2g}. "
        "A larger n shortens the step. If the expectation has a kink nearby, move away from it.",
    )

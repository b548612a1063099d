"""Shortens a default difference step that is wide beside the model's own scale.

A default step is a share of theta. But the price of an option that expires tomorrow bends within a
hundredth of its spot, and a step of that size smooths the bend away. So a pilot tries a ladder of
ever shorter steps, and the longest that agrees with all the shorter ones sets the scale. This is
Lepski's method (1991). The pilot has a key of its own, and runs the estimate's compiled function.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, is_traced
from jaxgrad._running.task import Task

_LADDER = 4.0 / 4.0 ** np.arange(5)  # The rungs are multiples of the default step.
_MARGIN = 4  # The chosen step is so much shorter than the longest in which the pilot saw no bias.
_SHARE, _LEAST_PILOT, _MOST_PILOT = 32, 64, 8192  # Each rung takes one replication in 32.
# With fewer replications, a plain difference method is left as it is.
_LEAST_N_OF_A_GRADIENT = 2048
_CERTAIN = 4.0  # Two rungs differ if they lie so many standard errors apart.
_TOLERANCE = {1: 0.2, 2: 0.02}  # For each order, a rung may have this relative bias.


def shorten_wide_steps(task: Task, key_data: Array, n: int) -> None:
    """Set the task's multiplier of each parameter's step, if the steps are the default ones."""
    is_default = task.order and task.profile.takes_steps and task.profile.uses_n
    is_given = getattr(task.method, "step", None) is not None
    if not is_default or is_given:
        return
    ones = np.ones(len(task.theta), task.theta.dtype)
    # With a vector here, every n shares a compiled function.
    task.setting = task.setting._replace(shrink=ones)
    if task.order == 1 and n < _LEAST_N_OF_A_GRADIENT:
        return
    ladder = _LADDER.astype(task.theta.dtype)
    if not task.problem.has_fixed_length:  # A longer step might start a run that never ends.
        ladder = np.minimum(ladder, 1)
    scheme = task.scheme._replace(key_data=key_data)
    size = int(np.clip(1 << (n // _SHARE).bit_length(), _LEAST_PILOT, _MOST_PILOT))
    count, planned = scheme.units(min(size, n)), scheme.units(n)

    def derivatives(rung: Array) -> list[Array]:
        arguments = task.method, task.theta, task.setting._replace(shrink=rung * ones)
        tally = task.machine.run(task.job, arguments, scheme, 0, count, planned)
        (*_, lower, highest), (*_, stderr) = task.summary(tally)
        step = 0.1 * n**-0.2 * rung * task.setting.scale_of(task.theta)[:, None]
        rounding = 16 * np.finfo(ladder.dtype).eps * abs(lower.reshape(1, -1)) / step
        return [x.reshape(len(ones), -1) for x in (highest, stderr, rounding)]

    with np.errstate(all="ignore"):
        if task.traced:
            found = lax.map(derivatives, ladder)
        else:
            found = list(map(np.stack, zip(*map(derivatives, ladder), strict=True)))
        chosen = _longest_that_agrees(ladder, _TOLERANCE[task.order], *found)
    task.setting = task.setting._replace(shrink=chosen.astype(ladder.dtype))


def _longest_that_agrees(
    ladder: np.ndarray, tolerance: float, means: Array, stderrs: Array, rounding: Array
) -> Array:
    """Choose a multiplier for each parameter. The arrays run over rungs, parameters and entries."""
    xp: Any = jnp if is_traced(means) else np
    chosen = xp.full(means.shape[1], _LADDER[-1] / _MARGIN)
    for long in reversed(range(len(ladder) - 1)):
        shorter = slice(long + 1, None)
        # A short step may have met no kink or jump, though its variance is the greater.
        growth = np.sqrt(ladder[long] / ladder[shorter])[:, None, None]
        noise = xp.maximum(stderrs[shorter], growth * stderrs[long])
        allowed = _CERTAIN * noise + tolerance * xp.abs(means[shorter]).max(-1, keepdims=True)
        differs = abs(means[long] - means[shorter]) > allowed + rounding[shorter]
        chosen = xp.where(differs.any((0, 2)), chosen, _LADDER[long] / _MARGIN)
    return chosen

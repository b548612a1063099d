"""What a run's outputs show to be amiss: the model's own alerts, and numbers lost to rounding."""

import jax
import numpy as np

from jaxgrad._running.machine import Job
from jaxgrad._running.task import Task
from jaxgrad.methods.shared.base import sample

_FEWEST_SPACINGS = 16  # An output's standard deviation must span so many floats.


def alerts(task: Task) -> str | None:
    """Give the model's alerts that held at the end of any run, with their shares."""
    if not (task.newest and (problem := task.problem.alerting())):
        return None
    job, count = Job(problem, sample, (0,), order=0), int(task.newest[0].count)
    tally = task.machine.run(job, task.arguments, task.scheme, 0, count)
    shares = problem.outputs.unflatten(np.asarray(task.scheme.pooled(tally.moments[0]).mean))
    found = [f"{words} in {100 * share:.3g}%" for words, share in shares.items() if share > 0]
    return f"By the end, {' and '.join(found)} of the runs." if found else None


def lost_to_rounding(task: Task) -> str | None:
    """Warn in words if the outputs vary so little that rounding blurs their jump terms."""
    if not task.newest or jax.enable_x64.value:
        return None
    values, eps = task.scheme.pooled(task.newest[0].moments[0]), np.finfo(np.float32).eps
    spacings, deviations = eps * np.abs(values.mean), np.sqrt(values.squares / values.count)
    is_lost = (spacings > 2) & (deviations < _FEWEST_SPACINGS * spacings)
    if not (is_lost.any() and task.method._side_paths(task.problem)):
        return None
    return (
        f"The gradient may be biased: an output of {values.mean[is_lost][0]:.3g} varies by little "
        "more than float32 rounds it, which blurs its jumps. Turn on jax_enable_x64, or take the "
        "constant part out of the output."
    )

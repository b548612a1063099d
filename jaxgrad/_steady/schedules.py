"""Finds a schedule that an event model keeps with fixed lifetimes, without declaring its period.

Every run then covers the same part of the schedule, such as two days and a morning. The estimate
has the bias of that morning, however many runs there are.
"""

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.events.run import Run
from jaxgrad._running.machine import Job, Machine
from jaxgrad._steady import events
from jaxgrad._steady.run_lengths import RunLengths
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.base import sample

_STRETCHES = 31  # The number is a prime, so that the stretches seldom all hold whole periods.
_CERTAIN = 5.0  # The cost must stray from its trend by so many standard errors.
_REMEDY = (
    "Its clock {!r} keeps a schedule, and the mean depends on where in that a run ends. Give the "
    "model period=, the time after which the schedule repeats."
)


def hidden_schedule(
    problem: EventProblem, theta: Array, scheme: Independent, runs: Run, gap: float, run: RunLengths
) -> str:
    """Say why runs of this length would be biased by a schedule, or return "".

    Args:
        runs: Where some independent runs stand, along the last axis.
        gap: The mean time between events.
    """
    for name in problem.process.transitions.named("fixed"):
        due = np.sort(np.asarray(runs.lives[name].due), -1)
        is_shared = (due[..., 1:] == due[..., :-1]) & np.isfinite(due[..., 1:])
        if is_shared.any():  # Independent runs agree on a time only if it is scheduled.
            is_long = float(np.max(runs.lives[name].length)) > gap * run.horizon / 2
            matters = is_long or _phase_matters(problem, theta, scheme, gap, run)
            return _REMEDY.format(name) if matters else ""
    return ""


def _phase_matters(
    problem: EventProblem, theta: Array, scheme: Independent, gap: float, run: RunLengths
) -> bool:
    """Tell whether the mean cost up to some time strays from its trend by more than its noise."""
    times = gap * (run.warmup + run.horizon * np.linspace(0, 1, _STRETCHES + 1))
    whole = events.resized(problem, gap, run.horizon, run.warmup)
    assert isinstance(whole, EventProblem)
    changes = {"warmup": 0.0, "reduce": "sum", "readings": tuple(times.tolist())}
    read = whole.cache.get(_phase_matters, lambda: whole.with_process(**changes))
    assert isinstance(read, EventProblem)
    job, arguments = Job(read, sample, (0,), order=0), (None, theta, None)
    (moments,) = Machine(progress=False).run(job, arguments, scheme, 0, run.runs).moments
    means, stderrs = (
        np.asarray(read.process.by_stretch(x))[1:] for x in (moments.mean, moments.stderr)
    )
    strays = np.abs(np.cumsum(means - means.mean(0), 0)).max(0)
    noise = np.sqrt((stderrs**2).sum(0))
    return bool((strays > _CERTAIN * noise / 2 + 1e-3 * np.abs(means.sum(0))).any())

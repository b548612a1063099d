"""The bandwidth check: whether a gradient depends on how near to a jump its terms look.

A jump term takes its two sides a small margin from the level. Some terms of an event model also
measure a density with a kernel. Each leaves a bias that grows with that width, and is nearly always
negligible. Running part of the sample again with a greater width shows when it is not.
"""

import dataclasses

import numpy as np

from jaxgrad._analysis.hazards import has_cusp
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally

_LEAST = 1024  # A test of the bandwidth needs so many replications.
_WIDER_KERNEL = 4


def too_wide(task: Task, tally: Tally | None) -> str | None:
    """Warn in words if the bandwidth biases the gradient, or else give None."""
    # The same planned size lets the same compiled code serve.
    planned = int(tally.count) if tally else _LEAST
    if task.setting.bandwidth is None or task.problem.recursion.batch:
        return None
    if not task.profile.uses_kernel:
        return _margin_matters(task, planned)
    return _kernel_matters(task, tally) if tally and planned >= _LEAST else None


def _rerun(task: Task, bandwidth: float, count: int, planned: int) -> list[np.ndarray]:
    """Give the gradient and its standard error, from the first `count` replications."""
    setting = task.setting._replace(bandwidth=np.asarray(bandwidth, task.theta.dtype))
    machine = dataclasses.replace(task.machine, progress=False)
    part = machine.run(task.job, (task.method, task.theta, setting), task.scheme, 0, count, planned)
    return [np.asarray(side[1]) for side in task.summary(part)]


def _first_name(task: Task, flagged: np.ndarray) -> str:
    return task.problem.parameters.names("theta")[np.argwhere(flagged)[0, 0]]


def _margin_matters(task: Task, planned: int) -> str | None:
    """Test the margin beside each level, which changes each term's size and so soon shows."""
    (near, noise), (far, _) = (
        _rerun(task, bandwidth, min(planned, _LEAST), planned)
        for bandwidth in (1, 16 if has_cusp(task.problem) else 2)
    )
    change, scale = np.abs(far - near), np.asarray(task.setting.scale_of(task.theta))[:, None]
    steep = change > noise + 0.02 * np.abs(near) + 2e-3 * np.abs(near * scale).max(0) / scale
    if not steep.any():
        return None
    return (
        "The path is so steep beside a jump that the jump's size cannot be told, as at a cusp or "
        f"among very fine steps. The bias in {_first_name(task, steep)} may be "
        f"{change[steep][0]:.2g}. Turn on jax_enable_x64, or use FDC()."
    )


def _kernel_matters(task: Task, tally: Tally) -> str | None:
    """Test the smoothing kernel, whose bias grows as its width squared, against the error bar."""
    n = int(tally.count)
    near, noise = (np.asarray(side[1]) for side in task.summary(tally))
    far, rough = _rerun(task, _WIDER_KERNEL, count := max(n // 32, _LEAST), n)
    # The few that lay under the wider kernel may have happened to give nothing.
    rough = np.maximum(rough, noise * np.sqrt(n / count / _WIDER_KERNEL))
    change = np.abs(far - near)
    is_clear = change > 5 * np.hypot(noise, rough) + 1e-3 * np.abs(near)
    if not (biased := is_clear & (change / (_WIDER_KERNEL**2 - 1) > noise)).any():
        return None
    return (
        f"The gradient in {_first_name(task, biased)} may be biased: it depends on the width of "
        "the band through which a tie or a threshold is seen. Use FDC() with a step that is "
        "small beside the spread of the event times."
    )

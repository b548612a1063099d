"""The bias check of an event model, whose paths jump too often for a search to tell anything."""

import dataclasses

import numpy as np

from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._diagnostics import static_check
from jaxgrad._diagnostics.audit import MOST_MEASURED, Audit, Bias, is_harmful, window_for
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally
from jaxgrad.methods.events.structure import process_of
from jaxgrad.methods.shared.base import Coverage
from jaxgrad.methods.shared.pathwise import Pathwise

_WIDENING = 4


def measure(task: Task, tally: Tally | None, least: int, enough: int) -> dict[int, Bias]:
    audit = Audit(task, Coverage(task.problem, task.method), window_for(task, tally))
    return {p: audit.bias(p, least, enough) for p in range(min(len(task.theta), MOST_MEASURED))}


def harmful(task: Task, biases: dict[int, Bias]) -> dict[int, Bias]:
    """A method that the model's form puts in doubt is cleared only by evidence."""
    doubted = static_check.doubts(task.problem, task.method)
    return {p: b for p, b in biases.items() if (is_harmful(b) if doubted else b.exceeds(5))}


def describe(task: Task, biases: dict[int, Bias]) -> str:
    names = task.problem.parameters.names("theta")
    sizes = ", ".join(f"{bias} in {names[p]}" for p, bias in biases.items())
    cause = static_check.doubts(task.problem, task.method) or (
        f"{task.label} is biased. Look for a stop_gradient or a wrong custom derivative."
    )
    return f"{cause} The bias is about {sizes}."


def suspect(task: Task, tally: Tally | None) -> str | None:
    if certain := static_check.omissions(task.problem, task.method):
        return certain
    if doubt := static_check.doubts(task.problem, task.method):
        enough = int(np.clip(tally.count if tally else 0, 4096, 2**16))
        if biases := harmful(task, measure(task, tally, 512, enough)):
            return describe(task, biases)
        chain = process_of(task.problem).transitions.chain
        unmeasured = len(task.theta) > MOST_MEASURED and isinstance(task.method, Pathwise)
        if unmeasured or classify_sites(chain).having(Verdict.HIDDEN):
            return doubt
    return None


def too_wide(task: Task, tally: Tally | None) -> str | None:
    """Whether a window's bias, which grows as the square of its width, exceeds the error bar."""
    if task.setting.bandwidth is None or not tally or tally.count < 1024:
        return None
    n, machine = int(tally.count), dataclasses.replace(task.machine, progress=False)
    setting = task.setting._replace(bandwidth=np.asarray(_WIDENING, task.theta.dtype))
    arguments = task.method, task.theta, setting
    part = machine.run(task.job, arguments, task.scheme, 0, max(n // 32, 1024), n)
    ((_, near, *_), (_, noise, *_)), ((_, far, *_), (_, rough, *_)) = map(
        task.summary, (tally, part)
    )
    # The few that lay in the wider window may have happened to give nothing.
    rough = np.maximum(rough, noise * np.sqrt(n / part.count / _WIDENING))
    change = np.abs(far - near)
    biased = (change > 5 * np.hypot(noise, rough) + 1e-3 * np.abs(near)) & (
        change / (_WIDENING**2 - 1) > noise
    )
    if not biased.any():
        return None
    name = task.problem.parameters.names("theta")[np.argwhere(biased)[0, 0]]
    return (
        f"The gradient in {name} may be biased: it depends on the width of the window through "
        "which a tie or a threshold is seen. Use FDC() with a step that is small beside the "
        "spread of the event times."
    )

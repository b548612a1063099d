"""The difference check: the gradient against differences of the values, whatever was proved.

The change in the mean between two thetas is the integral of the gradient along the line between
them. So on common random numbers, each replication's change less that integral has mean zero, if
the method is unbiased. This trusts no analysis, and holds for any model.

A *screening* pairs the estimate's last chunk with the same chunk a short move away (`moves`), and
integrates by the trapezoid rule. That nearly always ends the check. Any discrepancy must then be
confirmed on fresh replications (`confirmation`).

For example, `stop_gradient(theta) * x` with x near 1 has the gradient 0, while a step of 0.01
changes every value by about 0.01.
"""

import dataclasses
import time

import jax
import numpy as np

from jaxgrad._diagnostics.audit import Bias
from jaxgrad._diagnostics.confirmation import FIRST_LANES, MOST_LANES, SHORTENING, Confirmation
from jaxgrad._diagnostics.discrepancy import Discrepancy
from jaxgrad._diagnostics.moves import moves
from jaxgrad._diagnostics.probe import Probe
from jaxgrad._running.task import Task

WORTH_TUNING = 10  # Differences are advised if they look so many times as efficient.
_SUSPICIOUS = 3.0  # A discrepancy of so many standard errors is sent on to be confirmed.
# Screening takes this share of the run's time, and at least so many seconds.
_SHARE, _LEAST_SECONDS = 0.05, 0.008
# A gradient whose variance is a smaller share of its square is exact but for rounding.
_EXACT = 1e-6
_LEAST_CHANGES = 10  # A move must change the value of so many lanes, for their variance to count.


@dataclasses.dataclass
class _Memory:
    """This records the last screening of a method on a problem, if that found nothing."""

    theta: bytes = b""
    seconds: float = 0.0  # One chunk took so long.
    gain: float = 0.0  # This is the efficiency of its differences over that of the method.


def disagreement(task: Task) -> dict[int, Bias] | None:
    """Give None if the gradient agrees with the values, and else each parameter's bias."""
    assumes_nothing = not task.method._coverage(task.problem)
    if assumes_nothing or task.profile.is_truncated or task.problem.recursion.is_surrogate:
        return None
    if not (task.newest and task.newest[0].last and task.scheme.renewed(1)):
        return None
    with np.errstate(all="ignore"):
        return _check(Probe(task, *task.newest), _memory(task))


def gain_of_differences(task: Task) -> float:
    """Give the efficiency of the screening's differences over that of the method, or else 0."""
    memory = _memory(task)
    return memory.gain if memory.theta == np.asarray(task.theta).tobytes() else 0.0


def _memory(task: Task) -> _Memory:
    return task.problem.cache.get((_Memory, jax.tree.structure(task.method)), _Memory)


def _check(probe: Probe, memory: _Memory) -> dict[int, Bias] | None:
    task, gain = probe.task, 0.0
    seconds = max(_SHARE * task.seconds, _LEAST_SECONDS)
    if memory.theta == probe.theta.tobytes() and memory.seconds > seconds:
        return None  # It has passed at this very theta, and to try again would take too long.
    lanes = int(probe.tally.count) * task.scheme.copies
    lanes = min(lanes if memory.theta else max(lanes, FIRST_LANES), MOST_LANES)
    for wanted in moves(task, probe.tally):
        if not (look := _first_sound_look(probe, wanted)):
            continue
        move, first, memory.seconds = look
        gain = _gain(probe, move, first)
        seen = _screen(probe, move, first, lanes, seconds - 3 * memory.seconds)
        scores = seen.scores
        if task.profile.is_pathwise:
            scores = np.where(seen.has_jumps, np.maximum(scores, _SUSPICIOUS), scores)
        if scores[output := int(np.argmax(scores))] < _SUSPICIOUS:
            break
        if (biases := Confirmation(probe, output).biases(move)) is not None:
            return biases
    memory.theta, memory.gain = probe.theta.tobytes(), gain
    return None


# Screening


def _first_look(probe: Probe, move: np.ndarray) -> Discrepancy | None:
    points = probe.last_chunk(move)
    return Discrepancy.over(points, 1, probe.eps) if points else None


def _first_sound_look(
    probe: Probe, wanted: np.ndarray
) -> tuple[np.ndarray, Discrepancy, float] | None:
    """Find a move like the wanted one on which the model works, with its discrepancy and time."""
    for move in (wanted, -wanted, wanted / SHORTENING):
        began = time.perf_counter()
        if first := _first_look(probe, move):
            return move, first, time.perf_counter() - began
    return None


def _screen(
    probe: Probe, move: np.ndarray, first: Discrepancy, lanes: int, seconds: float
) -> Discrepancy:
    """Screen more chunks until there are `lanes`. None begins after `seconds` have passed."""
    parts, deadline = [first], time.perf_counter() + seconds
    while len(parts) * first.lanes < lanes:
        if time.perf_counter() > deadline or not (points := probe.fresh_chunk(move, (0, 1))):
            break
        parts.append(Discrepancy.over(points, 1, probe.eps))
    return Discrepancy.pooled(parts)


# Whether plain differences would have done better


def _gain(probe: Probe, move: np.ndarray, seen: Discrepancy) -> float:
    """Estimate the efficiency of forward differences over that of the method.

    The effects of several parameters may cancel, so a high gain is tried again with the noisiest.
    """
    if (gain := _gain_along(probe, move, seen)) < WORTH_TUNING or np.count_nonzero(move) == 1:
        return gain
    noises = move**2 * probe.variances.sum(1)
    alone = np.where(np.arange(len(move)) == noises.argmax(), move, 0)
    again = _first_look(probe, alone)
    return min(gain, _gain_along(probe, alone, again)) if again else 0.0


def _gain_along(probe: Probe, move: np.ndarray, seen: Discrepancy) -> float:
    """Compare variance times work along a move. A few changes say nothing of their variance."""
    changes = seen.slopes - seen.samples
    if np.count_nonzero(changes.any(0)) < _LEAST_CHANGES:
        return 0.0
    own = (move**2 @ probe.variances).sum() * probe.task.work
    if own < _EXACT * (seen.slopes**2).mean(-1).sum():
        return 0.0
    return own / (changes.var(-1).sum() * (len(move) + 1))

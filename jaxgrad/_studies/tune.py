"""`tune`: choose a method and its settings by timing pilots."""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.errors import NonFiniteError, NotApplicableError
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, Layout, PyTree
from jaxgrad._diagnostics.pipeline import suspect
from jaxgrad._estimation.choice import efficient_task, squared_error
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Machine
from jaxgrad._running.task import Task, flat_theta
from jaxgrad._studies import step_sizes
from jaxgrad._studies.step_sizes import Measured
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.moments import Moments
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.fdc import FDC
from jaxgrad.methods.lr import LR
from jaxgrad.methods.shared.base import Method
from jaxgrad.methods.shared.setting import Setting
from jaxgrad.methods.wd import WD

_LEAST, _MOST = 1024, 2**14  # Each half of a pilot has between so many replications.
_LEAST_SECONDS = 0.03  # A method is timed for at least so long.
_MARGIN = 1.15  # A method must beat an earlier one by this factor, since pilots are noisy.
# Differences are tried up to so many parameters, unless nothing else is unbiased.
_MOST_PARAMETERS = 64
_SLOWDOWN = 4  # A wide step that slows a run so much is taken to have made the model unstable.


class _TimedRun(NamedTuple):
    task: Task
    method: Method
    tally: Tally
    seconds: float

    @property
    def gradient(self) -> Moments:
        return self.tally.moments[1]


@lenient
def tune(model: Form, theta: PyTree, *, key: Array, n: int) -> Method:
    """Find the method with the least mean squared error times time, for an estimate of size `n`.

    It times pilots of `Auto`, `DPA`, `LR` and `WD`, with more slots and fewer, and of `FDC` with a
    step for each parameter. The error is summed over the gradient, and includes a step's bias.
    Each method is compiled, so this takes several first calls. Paste what it prints into your code.

    Args:
        model, theta, key: As for `estimate`. Use another key for the estimate itself.
        n: About how many replications that will have. The more, the less bias is worth taking.

    Returns:
        A method for any verb. Only an `FDC` is biased, and its `bias` says by about how much.
        Timings vary, so between two that are close, the same key may give either.

    >>> from jaxgrad import models
    >>> tune(models.mm1(horizon=50), 0.5, key=jax.random.key(0), n=100_000)
    Auto(slots=4)
    """
    n, problem = checks.whole_number("n", n), problem_of(model, theta)
    scheme = Independent(checks.key_data(key))
    tuner = _Tuner(problem, flat_theta(problem, theta)[1], scheme, n)
    Task(problem, tuner.theta, scheme, Auto(), 0, n, Machine()).require_untraced("tune")
    for method in (Auto(), LR(), DPA(), WD()):
        tuner.try_unbiased(method)
    tuner.try_other_slots()
    best, least = tuner.best()
    if problem.parameters.size <= _MOST_PARAMETERS or not best:
        differences, error, seconds = tuner.differences()
        if best and best.task.profile.is_pathwise:
            # The pathwise derivative is the limit of differences, and needs fewer runs.
            seconds = max(seconds, best.seconds)
        if differences and _MARGIN * error * seconds < least:
            return differences
    if not best:
        raise NotApplicableError(
            "No method is sound for this model at this theta. See why with jg.compare."
        )
    return best.method


@dataclasses.dataclass
class _Tuner:
    """Runs the pilots, all on the same replications. A cost is a squared error times a time."""

    problem: Problem
    theta: Array
    scheme: Independent
    n: int
    unbiased: list[_TimedRun] = dataclasses.field(default_factory=list)

    @property
    def _half(self) -> int:
        return min(max(self.n // 8, _LEAST), _MOST)

    def _task(self, method: Method) -> Task:
        problem, machine = method._variant(self.problem), Machine(threads=1, progress=False)
        return efficient_task(problem, self.theta, self.scheme, method, 1, self.n, machine)

    def _run(self, task: Task, method: Method) -> _TimedRun:
        """Run a pilot in two halves, and find the time that one takes.

        A brief run's time is mostly that of the call, so longer ones are then timed too.
        """
        task.tally(0, 0, planned=self.n)  # This compiles it.
        paces: list[float] = []

        def timed(start: int, count: int) -> Tally:
            task.seconds = 0.0
            tally = task.tally(start, start + count, planned=self.n)
            if task.interrupted:
                raise KeyboardInterrupt
            paces.append(task.seconds / count)
            return tally

        tally, count = timed(0, self._half).merge(timed(self._half, self._half)), self._half
        while count * min(paces) < _LEAST_SECONDS and 4 * count <= checks.MAX_COUNT:
            count *= 4
            with contextlib.suppress(NonFiniteError):  # The pilot is judged by its halves alone.
                timed(0, count)
        return _TimedRun(task, method, tally, self._half * min(paces))

    def try_unbiased(self, method: Method) -> None:
        """Keep its pilot, unless it is one that has been tried, or does not apply, or is biased."""
        try:
            task = self._task(method)
            if any(_are_alike(task, pilot.task) for pilot in self.unbiased):
                return
            pilot = self._run(task, method)
            if not suspect(task, pilot.tally):
                self.unbiased.append(pilot)
        except NonFiniteError:  # Raise it if the model itself is at fault.
            plain = Task(self.problem, self.theta, self.scheme, Auto(), 0, self.n, Machine())
            plain.tally(0, 2 * self._half)
        except NotApplicableError:
            pass

    def try_other_slots(self) -> None:
        """Try four times as many slots for the best method that follows pairs, while that helps."""
        is_long = self.problem.steps > 1 or not self.problem.has_fixed_length
        paired = [p for p in self.unbiased if is_long and p.task.work > 1]
        if not paired:
            return
        best = first = min(paired, key=self._cost)
        for slots in (16, 64, 1):
            if (slots == 64 and best is first) or (slots == 1 and best is not first):
                continue
            self.try_unbiased(first.method._replace(slots=slots))
            best = min(best, self.unbiased[-1], key=self._cost)

    def _noise(self, pilot: _TimedRun) -> np.ndarray:
        return np.max([squared_error(pilot.gradient, p.gradient) for p in self.unbiased], axis=0)

    def _cost(self, pilot: _TimedRun) -> float:
        return self._noise(pilot).sum() * 2 * self._half / self.n * pilot.seconds

    def best(self) -> tuple[_TimedRun | None, float]:
        """Give the best unbiased pilot, and its cost."""
        best, least = None, math.inf
        for pilot in self.unbiased:
            if _MARGIN * self._cost(pilot) < least:
                best, least = pilot, self._cost(pilot)
        return best, least

    def differences(self) -> tuple[FDC | None, float, float]:
        """Give the best central differences, their squared error, and their time."""
        sharpest = min(self.unbiased, key=lambda pilot: self._noise(pilot).sum(), default=None)
        reference = sharpest and Measured(sharpest.gradient.mean, self._noise(sharpest))
        scale = Setting(self.n, *self.problem.box).scale_of(self.theta)
        steps = np.vectorize(_rounded)(step_sizes.RUNGS[:, None] * scale)
        ladder: list[Measured] = []
        times: list[float] = []
        for step in steps.astype(self.theta.dtype):
            try:
                pilot = self._run(self._task(FDC(step)), FDC(step))
            except (NonFiniteError, ValueError):  # It has left the model's domain.
                break
            ladder.append(Measured(pilot.gradient.mean, pilot.gradient.stderr**2))
            times.append(pilot.seconds)
            if step_sizes.is_plainly_biased(ladder, reference) or times[-1] > _SLOWDOWN * times[0]:
                break
        if len(ladder) < 2:
            return None, math.inf, math.inf
        low, high = self.problem.box
        is_cut = steps[: len(ladder)] > np.minimum(self.theta - low, high - self.theta)
        rungs, variance, squared_bias = step_sizes.best_steps(
            ladder, reference, 2 * self._half / self.n, is_cut
        )
        step = _readable(steps[rungs, np.arange(len(rungs))], self.problem.parameters)
        method = FDC(step, bias=_rounded(math.sqrt(squared_bias)) or None)
        return method, variance + squared_bias, min(times)


def _are_alike(first: Task, second: Task) -> bool:
    shapes = (jax.tree.structure(task.method) for task in (first, second))
    is_pathwise = first.profile.is_pathwise and second.profile.is_pathwise
    return is_pathwise or (first.problem is second.problem and len(set(shapes)) == 1)


def _rounded(x: float) -> float:
    return float(f"{x:.2g}")


def _readable(flat: np.ndarray, layout: Layout) -> PyTree:
    """Convert a step to Python's own types, so that its `repr` can be pasted."""
    tree = layout.unflatten(flat)
    if not any(layout.shapes) and isinstance(tree, dict | np.ndarray | np.generic):
        return layout.structure.unflatten(flat.tolist())
    return flat.tolist()

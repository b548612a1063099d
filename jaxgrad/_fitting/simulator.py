"""The model's side of a fit: the mean, the covariance and the Jacobian of its statistics."""

import dataclasses
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array, Packed, real_dtype
from jaxgrad._fitting.routes import Route
from jaxgrad._fitting.statistics import OfOutput, Statistics, flat_statistics
from jaxgrad._model.problem import Problem
from jaxgrad._running.lanes import simulated_outputs
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.compiling import announced
from jaxgrad.engine.sampling import Grouped, Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.fdc import FDC
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.lr import LR
from jaxgrad.methods.shared.base import Method, resolve, sample

_MOST_AT_ONCE = 2**22  # So many numbers are kept at a time.
_PLANNED = 2**7  # Every Jacobian runs in chunks that suit so many units, so it compiles once.
_FIRST_UNIT = 2**25  # The Jacobians start from this unit, beyond the replications of the means.


class SimulatedMoments(NamedTuple):
    """The mean and the covariance of the statistics of some runs."""

    mean: np.ndarray
    covariance: np.ndarray
    runs: int
    outputs: np.ndarray  # These are the outputs of the first replications, a row for each.


def _paid_sample(
    problem: Problem, function: OfOutput, arguments: Packed, streams: Streams
) -> tuple[Array, ...]:
    *own, histogram = arguments
    paid = problem.paying(
        lambda _, y: flat_statistics(problem, function, histogram, y) + 0 * y.sum()
    )
    return sample(paid, 1, tuple(own), streams)


@dataclasses.dataclass
class MomentSimulator:
    """Simulates for a fit, and counts the replications. Means and Jacobians never share any.

    Attributes:
        task: The last estimation of a Jacobian.
    """

    statistics: Statistics
    key_data: Array
    machine: Machine
    bar: tqdm
    spent: int = 0
    task: Task | None = None
    _drawn: int = 0
    _units: int = _FIRST_UNIT

    def fresh(self, count: int) -> range:
        """Reserve the numbers of some replications for `moments`."""
        self._drawn += count
        return range(self._drawn - count, self._drawn)

    def moments(self, theta: Array, numbers: range) -> SimulatedMoments | None:
        """Simulate the moments of the statistics, or give None if any is not finite."""
        problem, scheme = self.statistics.problem, Independent(self.key_data)
        size = max(_MOST_AT_ONCE // max(problem.outputs.size, 32) // 1024, 1) * 1024
        for start in range(0, len(numbers), size):
            with announced(self.machine.progress):
                outputs = simulated_outputs(
                    problem, theta.astype(real_dtype()), scheme, numbers[start:][:size]
                ).T
            self._count(len(outputs))
            if not np.isfinite(outputs).all():
                return None
            if not np.isfinite(rows := self.statistics(outputs)).all():
                return None
            if not start:  # Sums about one of the rows do not cancel.
                first, origin = outputs, rows[0].copy()
                sums, products = np.zeros_like(origin), np.zeros((len(origin),) * 2)
            rows -= origin
            sums, products = sums + rows.sum(0), products + rows.T @ rows
        offset, count = sums / len(numbers), len(numbers)
        covariance = (products - count * np.outer(offset, offset)) / (count - 1)
        return SimulatedMoments(origin + offset, covariance, count, first)

    def failure(self, theta: Array, numbers: range) -> Exception:
        """Make the error for moments that were not finite. The model's own fault is raised here."""
        problem, scheme = self.statistics.problem, Independent(self.key_data)
        task = Task(problem, theta.astype(real_dtype()), scheme, IPA(), 0, 1, self.machine)
        task.tally(numbers.start, numbers.stop)
        return NonFiniteError(
            "The statistics of a simulated output are NaN or infinite, though the output is "
            "finite. Guard each division and logarithm in them."
        )

    def jacobians(
        self, route: Route, theta: Array, count: int, moments: SimulatedMoments, steps: Array
    ) -> np.ndarray:
        """Estimate the Jacobian from `count` runs, with axes over groups, statistics and theta.

        Args:
            moments: Those at this theta, for a baseline.
            steps: The steps for the default's differences.
        """
        method, scheme = self._method(route, moments, steps), Grouped(self.key_data)
        task = Task(
            route.problem, theta.astype(real_dtype()), scheme, method, 1, 1024, self.machine
        )
        job, arguments = task.job, task.arguments
        if route.pays:
            baseline = moments.mean.astype(real_dtype())
            setting = task.setting._replace(baseline=baseline, to_go=None, coefficients=None)
            job = Job(route.problem, _paid_sample, (self.statistics.function,), copies=job.copies)
            arguments = task.method, task.theta, setting, self.statistics.histogram  # type: ignore[assignment]
        units, self.task = scheme.units(count // task.profile.runs + 1), task
        tally = task.run(job, arguments, self._units, self._units + units, _PLANNED)
        self._units += units
        self._count(int(tally.count) * scheme.copies * task.profile.runs)
        if task.interrupted:
            raise KeyboardInterrupt
        found = np.asarray(tally.moments[1].mean).T
        return found if route.matrix is None else route.matrix @ found

    def _method(self, route: Route, moments: SimulatedMoments, steps: Array) -> Method:
        """Resolve a route's method, with the baseline or the steps that the fit knows."""
        problem, method = route.problem, route.method
        if isinstance(method, FDC) and method.step is None:
            return dataclasses.replace(method, step=steps.astype(real_dtype()))
        method = method if isinstance(method, LR) else resolve(method, problem, 1)
        if not (isinstance(method, LR) and isinstance(method.baseline, str)):
            return route.method
        is_own = not route.pays and route.matrix is None
        mean = (moments.mean if is_own else moments.outputs.mean(0)).astype(real_dtype())
        causal = method.causal and not route.pays
        return dataclasses.replace(method, baseline=problem.outputs.unflatten(mean), causal=causal)

    def _count(self, runs: int) -> None:
        self.spent += runs
        self.bar.update(runs)

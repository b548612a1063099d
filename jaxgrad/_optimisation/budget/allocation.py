"""Spends a budget of replications in stages.

A pilot picks the estimator. A first descent takes long steps, and a selection keeps its best point.
Then a gentler descent goes on from there, or a search by values if the gradient has misled. A last
selection ends it, and any constraint that is still unmet is restored.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array, Numbers
from jaxgrad._optimisation import line_integral, relative_adam
from jaxgrad._optimisation.budget import pattern_search, pilot
from jaxgrad._optimisation.budget.restoration import restored
from jaxgrad._optimisation.budget.tactics import WARY, settled_mean, trusting
from jaxgrad._optimisation.checkpoint import Checkpoint, Stage
from jaxgrad._optimisation.driver import DescentState, Driver
from jaxgrad._optimisation.selection import Selector
from jaxgrad._running.task import Task
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.base import Method, profile, resolve

T = TypeVar("T")

LEAST = 100  # A budget has at least so many replications.
_PILOT = 0.02  # This is the share for each method.
_MEAN = 0.005  # This is the share for a mean output, as a baseline.
# Each has the share of iterates to average, and the step scale.
_BOLD, _GENTLE = (0.3, 2.0), (0.6, 1.0)
# Each step back inside the constraints has a margin, and a share of the budget.
_RESTORING = {-1.0: 0.06, 1.0: 0.16}
_STEPS = 3.5  # A descent takes this many steps, times the root of its samples.
# The waypoints crowd early in a descent, whose early steps are the longest.
_WAYPOINTS = np.linspace(0, 1, 13)[1:] ** 2
_INSET = np.array(1e-4, np.float32)  # On a bound itself a model may be degenerate.
_MOST_FAILURES = 8
_FEW_PARAMETERS, _MOST_CAUTION = 64, 0.25


class BudgetedRun:
    """The stages of one call.

    Attributes:
        steered: The method of the last descent, or None if that was the search by values.
    """

    def __init__(
        self, driver: Driver, selector: Selector, checkpoint: Checkpoint, budget: int
    ) -> None:
        self.driver, self.selector = driver, selector
        self.checkpoint, self.budget = checkpoint, budget
        self.steered: Method | None = None
        self._tactics, self._done, self._runs = WARY, 0, 0

    def run(self, start: Array, method: Method) -> Array:
        """Spend the budget, and return the solution."""
        problem, is_free = self.driver.problem, profile(method, self.driver.problem).is_default
        mean = self._mean(start)
        first = last = resolve(method, problem, 1)
        if is_free:
            first, last, *is_smooth = self._part(lambda: self._choose(start, mean))
            if any(is_smooth):  # A stored stage may lack this item.
                self._tactics = trusting(self.budget)
        best, descent = self._set_out(first, start, mean)
        batches = {margin: self._share(share) for margin, share in _RESTORING.items()}
        batches = batches if self.driver.goal.constraint and last else {}
        # A first descent by another method than the last was allowed to be wrong.
        disagrees = descent is None and type(first) is type(last)
        # With few parameters, the search makes better use of values than differences do.
        differs = (
            last
            and profile(last, problem).takes_steps
            and len(start) <= pattern_search.MOST_DIRECTIONS
        )
        if not (is_free and (disagrees or differs or pilot.has_steps(problem))):
            self.steered = last
        best, descent = self._arrive(best, start, descent, self.budget - sum(batches.values()))
        for margin, runs in batches.items():
            binding = descent.iterate.multipliers > 0 if descent else False
            work = functools.partial(self._restore, last, best, start, mean, runs, binding, margin)
            best = self._part(work)
        return best

    def _set_out(
        self, method: Method | None, start: Array, mean: Array
    ) -> tuple[Array, DescentState | None]:
        """Find the best point of a first descent, and that descent if the values bear it out."""
        if not method:
            return start, None
        descent = self._descend(method, start, mean, self._share(self._tactics.first_descent), None)
        end = self.driver.solution(descent)
        runs = self._share(self._tactics.first_selection)
        best = self._select(method, end, start, _waypoints(descent), runs)
        if self._tactics is not WARY and (descent.iterate.failed or np.array_equal(best, start)):
            self._tactics, runs = WARY, self._share(WARY.first_selection)
            best = self._select(method, end, start, _waypoints(descent), runs)
        failed = descent.iterate.failed or np.array_equal(best, start) or np.array_equal(end, start)
        return best, None if failed else descent

    def _arrive(
        self, best: Array, start: Array, descent: DescentState | None, until: int
    ) -> tuple[Array, DescentState | None]:
        """Find the best point of a second descent or a search, with the runs up to `until`."""
        if not self.steered:
            self._tactics = WARY
        runs = until - self._runs - self._share(self._tactics.last_selection)
        if self.steered:
            earlier, runs = descent, runs - self._share(_MEAN)
            descent = self._descend(self.steered, best, self._mean(best), runs, earlier)
            end: Array = self.driver.solution(descent)
            if self._tactics is not WARY:
                paths = [d.trajectory for d in (earlier, descent) if d]
                end = self.driver.project(settled_mean(np.concatenate(paths)))
            trail = _waypoints(descent)
        else:
            trail = self._part(lambda: self._search(best, self.driver.scale_of(start), runs))
            end = trail[-1] if len(trail) else best
            start = best if descent else start  # A search must beat a descent that held good.
        if not (self._tactics.last_selection or (descent and descent.iterate.failed)):
            return self._part(lambda: (end, 0, 0, end)), descent
        others = np.vstack([best, trail])
        return self._select(self.steered, end, start, others, until - self._runs), descent

    def _share(self, share: float) -> int:
        return max(int(share * self.budget), 1)

    def _part(self, work: Callable[[], tuple[T, int, float, Numbers]]) -> T:
        """Do one stage of the work, unless the checkpoint has it.

        `work` gives its result, its runs beside the selector's, its side paths and its points.
        """
        stages, judged = self.checkpoint.stages, self.selector.spent
        if self._done == len(stages):
            result, runs, side_paths, points = work()
            points = np.reshape(points, (-1, self.driver.problem.parameters.size))
            runs += self.selector.spent - judged
            stages.append(Stage(result, runs, side_paths, self.selector.drawn, points))
        stage, self._done = stages[self._done], self._done + 1
        self.selector.drawn, self._runs = stage.drawn, self._runs + stage.runs
        return stage.result

    def _mean(self, theta: Array) -> Array:
        count = self._share(_MEAN)
        return self._part(lambda: (self.selector.outputs(theta[None], count)[0].mean(0), 0, 0, []))

    def _choose(self, theta: Array, mean: Array) -> Any:
        theta = self._inside(theta)
        each = min(max(self._share(_PILOT), 6), 1024)
        first, last, *work = pilot.choose(
            self.selector, theta, mean, each, self._share(WARY.first_descent / 4)
        )
        problem, goal = self.driver.problem, self.driver.goal
        is_smooth = first is last and first and profile(first, problem).is_pathwise
        return (first, last, bool(is_smooth and not goal.constraint)), *work, []

    def _select(
        self, method: Method | None, end: Array, start: Array, others: Array, runs: int
    ) -> Array:
        """Select the best point by its values, unless the gradient of `method` favours the end."""
        problem = self.driver.problem
        n = runs // 3 if method and line_integral.applies(method, problem) else 0

        def work() -> Any:
            best: Array = self.selector.select_best(
                end, start, others, runs - n, self._tactics.doubt
            )
            if not (method and n > 1) or np.array_equal(best, end):
                return best, 0, 0, best
            best = (
                end
                if line_integral.favours(self.selector, method, end, best, self._own_key, n)
                else best
            )
            return best, n, n * method._side_paths(problem), best

        return self._part(work)

    def _restore(
        self,
        method: Method,
        theta: Array,
        start: Array,
        mean: Array,
        runs: int,
        binding: Array | bool,
        margin: float,
    ) -> Any:
        driver, problem = self.driver, self.driver.problem
        method, scheme = pilot.with_baseline(method, problem, mean), Independent(self._own_key)
        n = runs // profile(method, problem).runs
        scale = relative_adam.scale_at(problem, theta, driver.scale_of(start))
        with contextlib.suppress(NonFiniteError):  # The report will show what is left.
            task = Task(problem, self._inside(theta), scheme, method, 1, n, driver.machine)
            theta = restored(self.selector, task, n, scale, binding, margin) if n > 1 else theta
        return theta, n * profile(method, problem).runs, n * method._side_paths(problem), theta

    @property
    def _own_key(self) -> Array:
        """Give the key of the stage that is under way."""
        return np.append(self.driver.key_data, np.uint32(self._done))

    def _inside(self, theta: Array) -> Array:
        (low, high), inset = self.driver.problem.box, _INSET * self.driver.scale_of(theta)
        return np.clip(theta, low + inset, high - inset)

    def _search(self, theta: Array, scale: Array, runs: int) -> Any:
        points = np.reshape(
            list(pattern_search.search(self.selector, theta, scale, runs)), (-1, len(theta))
        )
        return points.astype(theta.dtype), 0, 0, points

    def _descend(
        self, method: Method, theta: Array, mean: Array, runs: int, after: DescentState | None
    ) -> DescentState:
        """Run a descent of at most `runs` runs, more gently if it follows an earlier one."""
        problem = self.driver.problem
        method = pilot.with_baseline(method, problem, mean)
        cost, usual = profile(method, problem).runs, self._share(self._tactics.first_descent)
        if runs < cost:
            raise ValueError(
                f"One sample of {profile(method, problem).label} takes {cost:,} replications, "
                f"too many for a budget of {self.budget:,}. Raise it, or use the default method."
            )
        n = math.ceil(math.sqrt(usual / cost) / _STEPS)
        if not self.driver.goal.is_linear(problem):  # Its bias falls as the batches grow.
            n = min(2 * n, runs // cost)

        def work() -> Any:
            driver, steps = self.driver, runs // (n * cost)
            average, step_scale = _GENTLE if after else _BOLD
            schedule = driver.schedule(theta, steps, average, step_scale * _caution(len(theta)))
            schedule = schedule._replace(steps=schedule.steps / self._tactics.cooling)
            state = driver.begin(theta, schedule._replace(key_data=self._own_key, inset=_INSET))
            if after:
                kept = state.iterate._replace(multipliers=after.iterate.multipliers)
                state = DescentState(
                    kept, state.schedule._replace(scale=after.schedule.scale), state.path
                )
            for _ in range(_MOST_FAILURES):  # A step that fails is passed over.
                state = driver.advance_to(method, state, n, steps)
                if not state.iterate.failed or state.iterate.step + 1 >= steps:
                    break
                state = state._replace(
                    iterate=state.iterate._replace(failed=np.False_, step=state.iterate.step + 1)
                )
            else:
                state = state._replace(iterate=state.iterate._replace(failed=np.True_))
            taken = int(state.iterate.step) + bool(state.iterate.failed)
            if taken < steps and not state.iterate.failed:
                raise KeyboardInterrupt
            return (
                state,
                taken * n * cost,
                taken * n * method._side_paths(problem),
                state.trajectory[1:],
            )

        return self._part(work)


def _caution(parameters: int) -> float:
    """Give the factor by which steps are shortened where many parameters move at once.

    Their effects add up, so full steps can throw a neural network far enough to saturate it.
    """
    return float(np.clip(math.sqrt(_FEW_PARAMETERS / parameters), _MOST_CAUTION, 1))


def _waypoints(descent: DescentState) -> np.ndarray:
    path = descent.trajectory
    return path[np.unique(np.ceil(_WAYPOINTS * (len(path) - 1)).astype(int))]

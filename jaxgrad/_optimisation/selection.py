"""Ranking and selection: compares points by their values, on common random numbers.

`select_best` is successive halving (Karnin, Koren and Somekh, 2013), by thirds: it runs all the
points a little, drops the worst, and runs the rest more.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation import feasible
from jaxgrad._optimisation.goal import Goal
from jaxgrad._running.machine import Job, Machine, compile_outermost
from jaxgrad.engine.lanes import lane_by_lane
from jaxgrad.engine.streams import Counters, Purpose
from jaxgrad.methods.shared.batch import simulate

_LANES, _POINTS = 128, 16  # Every call has this many, so that it is compiled for one shape.
_INFEASIBLE = 3.0  # A point is infeasible if it breaks a constraint by so many standard errors.


class Scores(NamedTuple):
    """By point and replication: what is minimised, and each constraint, linearised in the mean."""

    objective: np.ndarray
    constraints: np.ndarray

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Compute each point's objective less that of the first, and its standard error.

        NaN is worst.
        """
        with np.errstate(invalid="ignore"):
            mean, stderr = mean_and_stderr(self.objective - self.objective[0])
        own = np.isfinite(self.objective).all(1)
        return np.where(np.isfinite(mean), mean, np.where(own, -np.inf, np.inf)), np.nan_to_num(
            stderr
        )

    @property
    def violations(self) -> np.ndarray:
        """Measure by how much each point surely fails a constraint."""
        mean, stderr = mean_and_stderr(self.constraints)
        return np.nan_to_num((mean - _INFEASIBLE * stderr).max(1, initial=0), nan=np.inf)

    def ranking(self, doubt: ArrayLike = 0.0) -> np.ndarray:
        """Rank the points, best first.

        To pass the first, another must lead by `doubt` standard errors.

        It must also meet the constraints as well as that does.
        """
        gap, stderr = self.gaps()
        levels = self.constraints.mean(1)
        looser = (levels > np.maximum(levels[0], 0)).any(1)
        return np.lexsort((gap + doubt * stderr, looser, self.violations))


def mean_and_stderr(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and its standard error along the second axis. One sample counts as exact."""
    count = samples.shape[1]
    return samples.mean(1), samples.std(1) / math.sqrt(max(count - 1, 1))


def _outputs(problem: Problem, key_data: Array, thetas: Array, replications: Array) -> Array:
    def outputs(own: tuple[Array, Array]) -> Array:
        streams = Counters.from_key(key_data).fork(Purpose.JUDGING).replications(own[1])
        return simulate(problem, own[0], streams)

    return lane_by_lane(outputs, (thetas.T, replications)).T


def _linearised(problem: Problem, goal: Goal, thetas: Array, means: Array) -> tuple[Array, Array]:
    def one(theta: Array, mean: Array) -> tuple[Array, Array]:
        return goal.flat(problem, theta, mean), jax.jacrev(goal.flat, 2)(problem, theta, mean)

    return jax.vmap(one)(thetas, means)


def _projected(problem: Problem, projection: feasible.Projection, thetas: Array) -> tuple[Array]:
    return (jax.lax.map(functools.partial(feasible.project, problem, projection), thetas),)


def _in_batches(
    function: Callable[..., Sequence[Array]], size: int, *arrays: Array
) -> list[np.ndarray]:
    count = len(arrays[0])
    rows = np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)
    parts = [function(*(array[row] for array in arrays)) for row in rows]
    return [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]


@dataclasses.dataclass
class Selector:
    """Compares points. Each comparison takes replications that no other has had."""

    problem: Problem
    goal: Goal
    projection: feasible.Projection
    sign: float
    key_data: Array
    drawn: int = 0
    spent: int = 0  # This counts the runs of the model.

    def project(self, points: Array) -> np.ndarray:
        points = np.asarray(points, self.problem.abstract_theta.dtype)
        if not self.projection:
            return np.clip(points, *self.problem.box)
        return _in_batches(jitted(_projected, self.problem, self.projection), _POINTS, points)[0]

    def outputs(self, points: Array, count: int) -> np.ndarray:
        """Simulate the outputs, with axes over the points, the replications and the outputs."""
        problem = self.problem
        kernel = problem.cache.get(
            _outputs, lambda: compile_outermost(functools.partial(_outputs, problem))
        )
        numbers = np.tile(np.arange(self.drawn, self.drawn + count, dtype=np.uint32), len(points))
        self.drawn, self.spent = self.drawn + count, self.spent + len(numbers)

        def run(lanes: np.ndarray) -> list[Array]:
            return [kernel(self.key_data, points[lanes // count], numbers[lanes])]

        width = Machine().lanes(Job(problem, _outputs, order=0), _LANES)
        return _in_batches(run, width, np.arange(len(numbers)))[0].reshape(len(points), count, -1)

    def linearised(self, points: Array, means: Array) -> list[np.ndarray]:
        """Give the objective and constraints at each point, and their slopes in the mean output."""
        kernel = jitted(_linearised, self.problem, self.goal)
        return _in_batches(kernel, _POINTS, points, means.astype(points.dtype))

    def score(self, points: Array, outputs: np.ndarray) -> Scores:
        with np.errstate(invalid="ignore"):
            means = outputs.mean(1, dtype=np.float64)
            values, slopes = self.linearised(points, means)
            rows = values[:, None] + (outputs - means[:, None]) @ slopes.swapaxes(1, 2)
        return Scores(self.sign * rows[..., 0], rows[..., 1:])

    def compare(self, points: Array, count: int) -> Scores:
        return self.score(points, self.outputs(points, count))

    def select_best(
        self, favourite: Array, start: Array, others: Array, runs: int, doubt: float = 0.0
    ) -> np.ndarray:
        """Find the best point, by at most `runs` runs. Twice, most of the others drop out.

        The favourite is kept unless the start is ahead of it, or another point clearly so. Either
        must lead by `doubt` standard errors more.
        """
        others = others[np.linspace(0, len(others) - 1, min(len(others), runs // 12)).astype(int)]
        points = np.vstack([favourite, start, others]).astype(favourite.dtype)
        outputs = np.zeros((len(points), 0, self.problem.outputs.size), points.dtype)
        for rounds_left in (3, 2, 1):
            count = max(runs // (rounds_left * len(points)), 1)
            runs -= count * len(points)
            outputs = np.concatenate([outputs, self.outputs(points, count)], axis=1)
            scores = self.score(points, outputs)
            if rounds_left == 1:
                break
            rivals = [i for i in scores.ranking() if i > 1]
            kept = [0, 1, *rivals[: math.ceil(len(rivals) / 3)]]
            points, outputs = points[kept], outputs[kept]
        return points[scores.ranking(doubt + 1.5 * (np.arange(len(points)) > 1))[0]]

"""What an optimiser aims at, and the report on where it ended."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.dependence import depends_on
from jaxgrad._common import checks
from jaxgrad._common.errors import Status
from jaxgrad._common.static_leaves import without_static_leaves
from jaxgrad._common.table import Row, Tabular
from jaxgrad._common.trees import (
    Array,
    Layout,
    OwnTree,
    PyTree,
    Record,
    entries,
)
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Machine
from jaxgrad._running.result import Estimate
from jaxgrad._running.task import Task
from jaxgrad.engine.moments import jackknife
from jaxgrad.engine.sampling import Grouped
from jaxgrad.methods.shared.base import Method

OfMean = Callable[[OwnTree, OwnTree], OwnTree] | None


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution(Record, Tabular):
    """Where an optimiser ended.

    Attributes:
        theta: The solution.
        objective: An `Estimate` of the objective and its gradient there, from fresh replications.
            None if the run stopped early.
        constraint: The same for the constraint, if there is one.
        trajectory: The iterates from `theta0` on, as a tree with a leading axis. Beyond ten million
            numbers, it holds every k-th.
        steps: The number of steps taken.
        status: A `Status`: `MOVING` if a point nearby is clearly better or a constraint is clearly
            not met, and `STALLED` if the run found nothing better than its start on a flat, or
            ended worse than it began.
        state: For `minimize(..., state=)`, to resume.
        replications: With `budget=`, the runs of the model that steered.
        side_paths: Beside those, the steps of the jump terms' side paths, in replications' worth.
        spent: With `budget=`, the replications used by each iterate of the trajectory.
    """

    theta: OwnTree
    objective: Estimate | None
    constraint: Estimate | None
    trajectory: OwnTree
    steps: int
    status: Status
    state: Any = None
    replications: int | None = None
    side_paths: float | None = None
    spent: Array | None = None
    _static = ("steps", "status", "replications", "side_paths")

    @property
    def value(self) -> PyTree:
        """Give the objective at the solution."""
        return self.objective and self.objective.value

    @property
    def grad(self) -> PyTree:
        """Give the objective's gradient at the solution."""
        return self.objective and self.objective.grad

    def records(self) -> list[Row]:
        """List a row for each parameter, and for each number of `objective` and `constraint`."""
        blank = dict.fromkeys(("stderr", "low", "high"))
        rows = [
            {"quantity": name, "estimate": x} | blank
            for name, x in entries("theta", without_static_leaves(self.theta)[0])
        ]
        for title, estimate in [("objective", self.objective), ("constraint", self.constraint)]:
            for row in estimate.records() if estimate else ():
                rows.append(row | {"quantity": f"{title}.{row['quantity']}"})
        return rows

    def _caption(self) -> str:
        fresh = f"; {self.objective.n:,} fresh replications" if self.objective else ""
        trouble = f", {self.status.name}" if self.status else ""
        work = f"{self.steps:,} steps"
        if self.replications is not None:
            work += f" on {self.replications:,} replications (side paths: {self.side_paths:,.0f})"
        return f"Solution after {work}{trouble}{fresh}"


class Goal(NamedTuple):
    """An objective and constraints, each a function of theta and the model's mean output."""

    objective: OfMean
    constraint: OfMean = None

    def _parts(self, problem: Problem, theta: Array, mean: Array) -> list[PyTree]:
        arguments = (
            problem.whole(problem.parameters.unflatten(theta)),
            problem.outputs.unflatten(mean),
        )
        objective = self.objective(*arguments) if self.objective else arguments[1]
        return [objective, *([self.constraint(*arguments)] if self.constraint else [])]

    def layouts(self, problem: Problem) -> list[Layout]:
        """Check the objective and any constraint, and give their layouts."""
        checks.function("objective", self.objective, "theta, mean", optional=True)
        checks.function("constraint", self.constraint, "theta, mean", optional=True)
        trace = functools.partial(jax.eval_shape, functools.partial(self._parts, problem))
        mean = jax.ShapeDtypeStruct((problem.outputs.size,), problem.abstract_theta.dtype)
        layouts = problem.cache.get(
            self, lambda: list(map(Layout.of, trace(problem.abstract_theta, mean)))
        )
        if layouts[0].size != 1:
            raise ValueError(
                f"The objective must be one number, but it has {layouts[0].size}. Pass "
                "objective=lambda theta, mean: ... to make one from the model's mean output."
            )
        return layouts

    def flat(self, problem: Problem, theta: Array, mean: Array) -> Array:
        """Give the objective, and then the constraints."""
        parts = self._parts(problem, theta, mean)
        return jnp.asarray(Layout.of(parts).flatten(parts))

    def is_linear(self, problem: Problem) -> bool:
        """Tell whether the goal is affine in the mean output, so a small batch adds no bias."""

        def weights(mean: Array, theta: Array) -> Array:
            return jax.jacrev(self.flat, 2)(problem, theta, mean)

        theta = problem.abstract_theta
        mean = jax.ShapeDtypeStruct((problem.outputs.size,), theta.dtype)
        return not problem.cache.get((self, "is curved"), lambda: depends_on(weights, mean, theta))

    def linearised(
        self, problem: Problem, theta: Array, mean: Array, slope: Array
    ) -> tuple[Array, Array]:
        """Give the objective and the constraints, and their gradients along a leading axis."""
        flat = functools.partial(self.flat, problem)
        direct, through_mean = jax.jacrev(flat, (0, 1))(theta, mean)
        return flat(theta, mean), direct.T + (slope[:, None] * through_mean).sum(-1)

    def at(self, problem: Problem, theta: Array, mean: Array, slope: Array) -> tuple[Array, Array]:
        """Run a compiled `linearised`."""
        return jitted(_linearised, problem, self)(theta, mean, slope)

    def report(
        self,
        problem: Problem,
        theta: Array,
        key_data: Array,
        method: Method,
        n: int,
        machine: Machine,
        check: bool,
    ) -> dict[str, Estimate | None]:
        """Estimate a solution's objective and constraint, from replications that no step used."""
        task = Task(problem, theta, Grouped(key_data), method, 1, n, machine)
        units = task.scheme.units(n)
        tally = task.tally(0, units)

        def statistic(mean: Array, slope: Array) -> list[Array]:
            return [
                np.asarray(x, np.float64)
                for x in jitted(_by_group, problem, self)(theta, mean, slope)
            ]

        both = jackknife(statistic, *(moments.mean for moments in tally.moments))

        def part(rows: slice, layout: Layout) -> Estimate:
            centres, stderrs = ([array[..., rows] for array in arrays] for arrays in both)
            return task.result(tally, units, theta, (centres, stderrs), layout)

        objective, *constraint = map(part, (slice(1), slice(1, None)), self.layouts(problem))
        if check:
            warn_if_biased(task, tally, elsewhere=True)
        return {"objective": objective, "constraint": constraint[0] if constraint else None}


def _linearised(problem: Problem, goal: Goal, *arguments: Array) -> tuple[Array, Array]:
    return goal.linearised(problem, *arguments)


def _by_group(
    problem: Problem, goal: Goal, theta: Array, mean: Array, slope: Array
) -> tuple[Array, Array]:
    return jax.vmap(functools.partial(goal.linearised, problem, theta), -1, -1)(mean, slope)

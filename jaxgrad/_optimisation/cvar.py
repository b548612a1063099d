"""Turns the minimising of a CVaR into that of a mean, as Rockafellar and Uryasev (2000) do.

The CVaR of Y is the least value of `q + E[(Y - q)+] / (1 - level)` over q. So the threshold q joins
theta as one more parameter, which the result then leaves out. It is counted in units of Y's spread,
from 1 at the first quantile, so that steps relative to its size suit it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.static_leaves import without_static_leaves
from jaxgrad._common.trees import Array, Layout, OwnTree, Packed, PyTree
from jaxgrad._forms.base import Form, fit
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation.goal import Solution
from jaxgrad._running.lanes import simulated_outputs
from jaxgrad._running.result import Estimate
from jaxgrad.engine.sampling import Reseeded
from jaxgrad.engine.streams import Purpose
from jaxgrad.methods.shared.base import Method

_PILOT = 1024  # So many runs at the start place the threshold.


@dataclasses.dataclass(frozen=True)
class Threshold:
    """The threshold at the start, and its unit."""

    level: float
    origin: float
    unit: float

    @classmethod
    def at_the_start(
        cls, problem: Problem, theta: Array, key_data: Array, level: float
    ) -> "Threshold":
        if problem.outputs.size != 1 or problem.has_readings:
            raise ValueError(
                f"cvar= needs one output at one time, but the model's are {problem.outputs}."
            )
        scheme = Reseeded(key_data, np.array(Purpose.SETTLING, np.uint32))
        outputs = np.nan_to_num(simulated_outputs(problem, theta, scheme, range(_PILOT))[0])
        origin = float(np.quantile(outputs, level))
        return cls(level, origin, 2 * float(outputs.std()) or abs(origin) or 1.0)

    def payout(self, both: Packed, output: Array) -> Array:
        threshold = self.origin + self.unit * (both[1] - 1)
        return threshold + jnp.maximum(output - threshold, 0)[0] / (1 - self.level)

    def widened(self, model: Form, theta: PyTree, method: Method, problem: Problem) -> Problem:
        """Make the problem in `(theta, threshold)`, with the bounds of the one in theta."""

        def build() -> Problem:
            own, static_leaves = without_static_leaves(theta)
            sides = zip(problem.box, (-np.inf, np.inf), strict=True)
            bounds = tuple((problem.parameters.unflatten(side), end) for side, end in sides)
            changes = {"bounds": bounds, "static_leaves": ()}
            wider = fit(model, own, static_leaves, lambda _, f: of_theta(f), (own, 1.0), changes)
            return method._variant(wider).paying(self.payout)

        return problem.cache.get(self, build)


def of_theta(function: Any, whole: Callable[[PyTree], PyTree] = lambda theta: theta) -> Any:
    """Make a function whose first argument is theta take `(theta, threshold)`. None stays None."""
    return function and (lambda both, *rest: function(whole(both[0]), *rest))


def widened_options(
    problem: Problem, threshold: Threshold, options: dict[str, Any]
) -> dict[str, Any]:
    """Adapt those of `minimize`'s options that read theta, or that are laid out like it."""
    projection, gain = options["projection"], options["gain"]
    return {
        "objective": of_theta(options["objective"], problem.whole),
        "constraint": of_theta(options["constraint"], problem.whole),
        "projection": projection and (lambda both: (projection(both[0]), both[1])),
        "gain": None
        if gain is None
        else np.append(checks.per_entry("gain", gain, problem.parameters), 1 / threshold.unit),
    }


def without_threshold(problem: Problem, solution: Solution) -> Solution:
    """Leave the threshold out of a solution in `(theta, threshold)`."""

    def narrowed(estimate: Estimate | None) -> Estimate | None:
        if estimate is None:
            return None
        outputs = Layout.of(estimate.value).structure

        def first(tree: OwnTree) -> PyTree:
            return jax.tree.unflatten(outputs, [both[0] for both in outputs.flatten_up_to(tree)])

        return estimate._replace(grad=first(estimate.grad), grad_stderr=first(estimate.grad_stderr))

    return solution._replace(
        theta=problem.whole(solution.theta[0]),
        trajectory=solution.trajectory[0],
        objective=narrowed(solution.objective),
        constraint=narrowed(solution.constraint),
    )

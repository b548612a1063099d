"""`minimize_sample_average`: a deterministic optimiser on frozen uniforms."""

from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxgrad._common import checks
from jaxgrad._common.errors import Status, log, warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._forms.base import Bounds, Form, problem_of, within
from jaxgrad._optimisation import convergence, relative_adam
from jaxgrad._optimisation.goal import Goal, OfMean, Solution
from jaxgrad._optimisation.selection import Selector
from jaxgrad._running.machine import Machine
from jaxgrad._running.result import to_device
from jaxgrad._running.task import Task, flat_theta
from jaxgrad.engine.sampling import Reseeded
from jaxgrad.engine.streams import Purpose
from jaxgrad.methods.ipa import IPA

_RESTARTS = 3  # Each rescales the parameters, which may have changed by orders of magnitude.
_STALLED = (
    "The line search of L-BFGS failed, though the gradient still points downhill. The frozen mean "
    "may have jumps, or be too coarse for this precision. Use minimize, or turn on jax_enable_x64."
)


@lenient
def minimize_sample_average(
    model: Form,
    theta0: PyTree,
    *,
    key: Array,
    n: int,
    steps: int = 500,
    bounds: Bounds = None,
    objective: OfMean = None,
    maximize: bool = False,
    check: bool = True,
    mesh: Mesh | None = None,
) -> Solution:
    """Freeze the uniforms of `n` replications, and minimise their mean with SciPy's L-BFGS-B.

    The frozen mean must be continuous in theta, so this suits the models that `IPA` does, and warns
    of others. Another `n` replications judge the solution. Ctrl-C returns the last iterate.

    Args:
        steps: The most iterations to take.
        model, theta0, key, n, bounds, objective, maximize, check, mesh: As for `minimize`.
    """
    from scipy import optimize  # SciPy's optimisers are slow to import.

    n, steps = checks.whole_number("n", n), checks.whole_number("steps", steps)
    problem, machine = within(problem_of(model, theta0), bounds), Machine(mesh, progress=False)
    key_data, goal, sign = checks.key_data(key), Goal(objective), -1 if maximize else 1
    goal.layouts(problem)
    path = [flat_theta(problem, theta0)[1]]
    task = Task(
        problem,
        path[0],
        Reseeded(key_data, np.array(Purpose.FROZEN, np.uint32)),
        IPA(),
        1,
        n,
        machine,
    )
    task.require_untraced("minimize_sample_average")
    dtype, (low, high) = path[0].dtype, problem.box

    def evaluate(theta: Array) -> tuple[float, np.ndarray]:
        task.move_to(np.clip(theta.astype(dtype), low, high))
        tally = task.tally(0, n)
        if tally.count < n:
            raise KeyboardInterrupt
        value, slope = goal.at(problem, task.theta, *(m.mean for m in tally.moments))
        return sign * float(value[0]), sign * np.asarray(slope[:, 0], np.float64)

    def descend(start: Array) -> None:
        # This is the first step's length.
        scale = np.asarray(task.setting.scale_of(start), np.float64) / 4
        unit = np.linalg.norm(evaluate(start)[1] * scale) or 1.0

        def scaled(z: Array) -> tuple[float, np.ndarray]:
            value, gradient = evaluate(z * scale)
            return value / unit, gradient * scale / unit

        optimize.minimize(
            scaled,
            start / scale,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low / scale, high / scale),
            callback=lambda z: path.append(np.clip((z * scale).astype(dtype), low, high)),
            options={"maxiter": steps + 1 - len(path), "ftol": max(np.finfo(dtype).eps, 1e-10)},
        )

    def has_stalled(at_end: Any) -> bool:
        def report(theta: Array) -> Any:
            return goal.report(problem, theta, key_data, IPA(), n, machine, False)["objective"]

        selector = Selector(problem, goal, None, sign, key_data)
        scale = relative_adam.scale_at(problem, path[-1], task.setting.scale_of(path[0]))
        return convergence.still_descends(selector, report, at_end, path[-1], path[0], scale)

    fresh: dict = {"objective": None, "constraint": None}
    try:
        for _ in range(_RESTARTS):
            if len(path) <= steps:
                descend(path[-1])
        status = Status.OK if len(path) <= steps else Status.IMPRECISE
        fresh = goal.report(problem, path[-1], key_data, IPA(), n, machine, check)
        if not status and has_stalled(fresh["objective"]):
            status = Status.STALLED
            warn(_STALLED, UserWarning)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
        log.warning(f"Interrupted after {len(path) - 1:,} steps.")
    if status == Status.IMPRECISE:
        warn(f"L-BFGS had not converged after {steps:,} steps. Raise steps.", UserWarning)
    return Solution(
        theta=problem.whole(to_device(problem.parameters.unflatten(path[-1]))),
        trajectory=to_device(problem.parameters.unflatten(np.stack(path), axis=1)),
        steps=len(path) - 1,
        status=status,
        **fresh,
    )

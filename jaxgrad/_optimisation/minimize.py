"""`minimize`: stochastic approximation with any optimiser and any method."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax
from jax.sharding import Mesh

from jaxgrad._common import checks
from jaxgrad._common.errors import NonFiniteError, NotApplicableError, Status, log
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, OwnTree, PyTree, in_float64, is_traced
from jaxgrad._forms.base import Bounds, Form, within
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation import convergence, relative_adam
from jaxgrad._optimisation.budget.allocation import LEAST, BudgetedRun
from jaxgrad._optimisation.checkpoint import Checkpoint, identity_of
from jaxgrad._optimisation.cvar import Threshold, widened_options, without_threshold
from jaxgrad._optimisation.descent import step_scheme
from jaxgrad._optimisation.driver import DescentState, Driver
from jaxgrad._optimisation.goal import Goal, OfMean, Solution
from jaxgrad._optimisation.preconditioning import searches_lines, warn_if_preconditioned
from jaxgrad._optimisation.selection import Selector
from jaxgrad._running.machine import MAX_WORK, Machine
from jaxgrad._running.result import to_device
from jaxgrad._running.task import Task, flat_theta, problem_for
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method, profile
from jaxgrad.methods.spsa import SPSA

_STEPS, _N, _AVERAGE = 2000, 64, 0.25
_JUDGING = 128  # The verdict compares points by so many replications each.


@lenient
def minimize(
    model: Form,
    theta0: PyTree,
    *,
    key: Array,
    budget: int | None = None,
    steps: int = _STEPS,
    n: int = _N,
    method: Method = Auto(),
    optimizer: optax.GradientTransformation | None = None,
    gain: PyTree = None,
    bounds: Bounds = None,
    projection: Callable[[OwnTree], OwnTree] | None = None,
    objective: OfMean = None,
    constraint: OfMean = None,
    maximize: bool = False,
    average: float = _AVERAGE,
    state: object = None,
    final_n: int | None = None,
    check: bool = True,
    mesh: Mesh | None = None,
    progress: bool = True,
    cvar: float | None = None,
) -> Solution:
    """Minimise the expected output of `model`, or a function of it, in a compiled loop.

    Given a `budget`, it chooses the estimator, the steps and the batches, and goes on from values
    where a gradient misleads. It never returns a point that it can tell is worse than the start,
    and its status says if it has stalled or is still moving.

    An unbiased method makes a descent Robbins-Monro. `FD` or `FDC` makes it Kiefer-Wolfowitz, and
    step k uses the difference `c / k ** (1/6)` (forward: `1/4`); with `SPSA`, `c / k ** 0.101`.
    Ctrl-C returns the run so far. It does not work under `jit`.

    Args:
        budget: The replications to spend, pilots and comparisons too. It sets the next two.
        steps: The number of updates.
        n: The replications in each.
        optimizer: Any optax optimiser. The default is Adam with steps relative to the size of each
            parameter, which grow while the gradient keeps its sign,
            and a cosine schedule.
        gain: In place of an optimiser, the `a` of the classical gain `a / k` (for `SPSA`,
            `a / (k + steps / 10) ** 0.602`), as a number or laid out like theta.
        bounds: `(low, high)`, which no iterate or evaluation leaves. The model's own also hold.
        projection: The nearest point to theta in a convex set, as `optax.projections` has.
        objective: `objective(theta, mean)`, where `mean` is the model's mean output.
        constraint: `constraint(theta, mean)`, one or more numbers that must be at most 0.
        maximize: Whether to maximise the objective instead.
        average: The share of the last iterates whose mean is the solution. With 0, the last one is.
        state: The `state` of a result that stopped early. With the other arguments unchanged, the
            run goes on to the answer that it would have reached.
        final_n: The fresh replications that judge the solution. The default is a sixteenth of the
            run's, and at least 1,024, or with a budget 256.
        cvar: A level such as 0.95. The CVaR of the model's one output then takes the place of its
            mean, in `objective` and `constraint` too, which must not fall as it rises.
        model, theta0, key, method, check, mesh, progress: As for `estimate`.

    Raises:
        NonFiniteError: A step was not finite. Its `result` holds the last good iterate.

    >>> from jaxgrad import models
    >>> best = minimize(models.mm1(horizon=200, warmup=50), 0.1, key=jax.random.key(0),
    ...                 objective=lambda theta, time: time + 0.25 / theta)
    >>> print(f"{best.theta:.2f}")
    0.33
    """
    steps, n = checks.whole_number("steps", steps), checks.whole_number("n", n)
    if budget is not None:
        budget = checks.whole_number("budget", budget, least=LEAST)
        if (steps, n, average) != (_STEPS, _N, _AVERAGE):
            raise ValueError("A budget sets steps and n, and average too. Pass either it or them.")
    runs = budget or steps * n
    usual_n = min(max(runs // 16, 256 if budget else 1024), 10**8)
    final_n = checks.whole_number("final_n", usual_n if final_n is None else final_n)
    _check_options(optimizer, gain, projection, average)
    problem, key_data = within(problem_for(model, theta0, method), bounds), checks.key_data(key)
    checks.whole_number("steps times n times the horizon", runs * problem.steps, most=MAX_WORK)
    theta = flat_theta(problem, theta0)[1]
    aims: dict[str, Any] = {
        "objective": objective,
        "constraint": constraint,
        "projection": projection,
        "gain": gain,
    }
    run = functools.partial(
        _solve,
        key_data=key_data,
        method=method,
        machine=Machine(mesh, progress=progress),
        effort=_Effort(budget, steps, n, average, final_n),
        optimizer=optimizer,
        sign=-1 if maximize else 1,
        state=state,
        check=check,
    )
    if cvar is None:
        return run(problem, theta, **aims)
    if maximize:
        raise ValueError("cvar= is of the upper tail, and is minimised. Negate the model's output.")
    if is_traced((theta, key_data)):
        raise TypeError(
            "minimize decides in Python what to run next. Call it outside jit and grad."
        )
    threshold = Threshold.at_the_start(problem, theta, key_data, checks.fraction("cvar", cvar))
    wider = threshold.widened(model, theta0, method, problem)
    start = np.append(theta, theta.dtype.type(1))
    try:
        return without_threshold(
            problem, run(wider, start, **widened_options(problem, threshold, aims))
        )
    except NonFiniteError as error:
        if isinstance(error.result, Solution):
            error.result = without_threshold(problem, error.result)
        raise


class _Effort(NamedTuple):
    """The arguments of `minimize` that say how much to run."""

    budget: int | None
    steps: int
    n: int
    average: float
    final_n: int


def _solve(
    problem: Problem,
    theta: Array,
    *,
    objective: OfMean,
    constraint: OfMean,
    projection: Callable[[OwnTree], OwnTree] | None,
    gain: PyTree,
    key_data: Array,
    method: Method,
    machine: Machine,
    effort: _Effort,
    optimizer: optax.GradientTransformation | None,
    sign: int,
    state: object,
    check: bool,
) -> Solution:
    budget, steps, n, average, final_n = effort
    task = Task(problem, theta, Independent(key_data), method, 0 if budget else 1, n, machine)
    task.require_untraced("minimize")
    goal = Goal(objective, constraint)
    goal.layouts(problem)
    gain = None if gain is None else checks.per_entry("gain", gain, problem.parameters)
    driver = Driver(problem, goal, optimizer, gain, projection, sign, key_data, machine)
    selector, start = Selector(problem, goal, projection, sign, key_data), driver.project(theta)
    warn_if_preconditioned(driver, start)

    if budget:
        solution, best, steered = _on_a_budget(driver, selector, task, start, budget, state)
        if steered is None or profile(steered, problem).takes_steps:
            # The answer rests on values alone.
            method, check = steered or SPSA(), False
    else:
        solution, best = _in_steps(driver, selector, task, steps, n, average, state)
    try:
        if best is not None:
            solution = _reported(driver, selector, solution, best, start, method, final_n, check)
    except KeyboardInterrupt:
        best = None
    except (NonFiniteError, ValueError) as error:
        message = f"The run finished, but its solution could not be evaluated. {error}"
        raise NonFiniteError(message, result=solution._replace(status=Status.NON_FINITE)) from error
    if best is not None:
        _refuse_a_blind_search(driver, solution, best)
        return solution
    done = (
        f"{solution.replications:,} of {budget:,} replications"
        if budget
        else f"{solution.steps:,} of {steps:,} steps"
    )
    log.warning(f"Interrupted after {done}. Pass state=result.state to resume.")
    return solution._replace(status=Status.INTERRUPTED)


def _unreported(driver: Driver, path: Array, theta: Array, steps: int, **fields: Any) -> Solution:
    layout = driver.problem.parameters
    return Solution(
        theta=driver.problem.whole(to_device(layout.unflatten(np.asarray(theta)))),
        objective=None,
        constraint=None,
        trajectory=to_device(layout.unflatten(path, axis=1)),
        steps=steps,
        status=Status.OK,
        **fields,
    )


def _in_steps(
    driver: Driver,
    selector: Selector,
    task: Task,
    steps: int,
    n: int,
    average: float,
    state: object,
) -> tuple[Solution, Array | None]:
    """Give the run, and its answer unless it was interrupted."""
    schedule = driver.schedule(task.theta, steps, average)
    first = driver.begin(task.theta, schedule)
    stored = Checkpoint.resumed(state, identity_of(schedule)).stages
    state = _resumed(stored[0].result, first) if stored else first
    state = driver.advance_to(task.method, state, n, steps)
    iterate, path, checkpoint = state.iterate, state.trajectory, Checkpoint.of_descent(state)
    solution = _unreported(driver, path, iterate.theta, int(iterate.step), state=checkpoint)
    if iterate.failed:
        raise _failure(task, n, solution._replace(status=Status.NON_FINITE), state)
    with contextlib.suppress(KeyboardInterrupt):
        if solution.steps == steps:
            best = driver.solution(state)
            if not convergence.is_worse(selector, task.method, best, path[0], _JUDGING):
                return solution, best
            best = selector.select_best(path[0], path[0], path, 4 * _JUDGING)
            return solution._replace(status=Status.STALLED), best
    return solution, None


def _on_a_budget(
    driver: Driver, selector: Selector, task: Task, start: Array, budget: int, state: object
) -> tuple[Solution, Array | None, Method | None]:
    """Give the run, its answer unless it was interrupted, and the method that it ended with."""
    identity = {"key": driver.key_data, "budget": budget, "maximize": driver.sign, "theta0": start}
    checkpoint = Checkpoint.resumed(state, identity)
    run, best = BudgetedRun(driver, selector, checkpoint, budget), None
    with contextlib.suppress(KeyboardInterrupt):
        best = run.run(start, task.asked)
    path, spent = checkpoint.trajectory(start)
    work = {"replications": checkpoint.runs, "side_paths": checkpoint.side_paths, "spent": spent}
    solution = _unreported(driver, path, path[-1], len(path) - 1, state=checkpoint, **work)
    return solution, best, run.steered


def _reported(
    driver: Driver,
    selector: Selector,
    solution: Solution,
    best: Array,
    start: Array,
    method: Method,
    n: int,
    check: bool,
) -> Solution:
    problem = driver.problem
    fresh = driver.goal.report(problem, best, driver.key_data, method, n, driver.machine, check)
    assert fresh["objective"]
    scale = relative_adam.scale_at(problem, best, driver.scale_of(start))
    if convergence.is_unmet(fresh["constraint"], 1e-3 * scale):
        solution = solution._replace(status=Status.MOVING)
    gradient = in_float64(fresh["objective"].grad)
    status = solution.status or convergence.status(selector, best, start, scale, gradient, _JUDGING)
    if not (status or driver.goal.constraint or profile(method, problem).takes_steps):

        def report(theta: Array) -> Any:
            arguments = driver.key_data, method, n, driver.machine, False
            return driver.goal.report(problem, theta, *arguments)["objective"]

        if convergence.still_descends(selector, report, fresh["objective"], best, start, scale):
            status = Status.STALLED if np.array_equal(best, start) else Status.MOVING
    return solution._replace(
        theta=problem.whole(to_device(problem.parameters.unflatten(best))), status=status, **fresh
    )


def _refuse_a_blind_search(driver: Driver, solution: Solution, best: Array) -> None:
    slack = 1e-2 * driver.scale_of(best)
    if convergence.may_bind(solution.constraint, slack) and searches_lines(driver, best):
        raise NotApplicableError(
            "This optimiser searches along lines of the objective alone, so it cannot keep to a "
            "constraint that binds. Leave out optimizer=, or use one with no line search."
        )


def _check_options(optimizer: object, gain: PyTree, projection: object, average: float) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be from optax, such as optax.adam(0.05), not {optimizer!r}."
        )
    if optimizer is not None and gain is not None:
        raise ValueError("Pass either optimizer or gain, for each sets the size of the steps.")
    if not checks.is_numeric(average) or not 0 <= average <= 1:
        raise ValueError(f"average must be a share of the steps, from 0 to 1, not {average!r}.")
    checks.positive_numbers("gain", gain)
    checks.function("projection", projection, "theta", optional=True)


def _resumed(stored: DescentState, first: DescentState) -> DescentState:
    # The first release had none.
    adaptation = stored.iterate.adaptation or first.iterate.adaptation
    iterate = stored.iterate._replace(failed=np.False_, adaptation=adaptation)
    return DescentState(iterate, first.schedule, stored.path)


def _failure(task: Task, n: int, solution: Solution, state: DescentState) -> NonFiniteError:
    scheme = step_scheme(state.schedule.key_data, np.array(solution.steps, np.int32))
    cause = "The objective, its gradient or the update is NaN or infinite."
    try:
        theta = np.asarray(state.iterate.theta)
        Task(task.problem, theta, scheme, task.asked, 1, n, task.machine).tally(0, n)
    except (NonFiniteError, ValueError) as error:
        cause = str(error)
    # The step from the newest iterate failed, so the last one known to be good is the one before.
    path = state.trajectory
    good = to_device(task.problem.parameters.unflatten(path[max(len(path) - 2, 0)]))
    return NonFiniteError(
        f"minimize stopped at step {solution.steps + 1:,}. {cause} Give it bounds=, or smaller "
        "steps. This error's .result holds the last good iterate and the trajectory.",
        result=solution._replace(theta=task.problem.whole(good)),
    )

"""`minimize`: stochastic approximation with any optimiser and any method."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jaxgrad._common import checks
from jaxgrad._common.errors import NonFiniteError, Status, log
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, PyTree, Record
from jaxgrad._model.cache import jitted
from jaxgrad._model.forms import Bounds, Form, problem_of
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation.descent import (
    Descent,
    Iterate,
    Schedule,
    descend,
    first_iterate,
    step_scheme,
)
from jaxgrad._optimisation.goal import Goal, OfMean, Solution, within
from jaxgrad._running.machine import MAX_WORK, Job, Machine, compile_outermost
from jaxgrad._running.result import to_device
from jaxgrad._running.task import Task, flat_theta
from jaxgrad.engine import host
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method, sample

_MOST_RECORDED = 10**7
_SECONDS_BETWEEN_LOOKS = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class _State(Record):
    """A run so far."""

    iterate: Iterate
    schedule: Schedule
    path: tuple[Array, ...]  # stretches of the trajectory


@lenient
def minimize(
    model: Form,
    theta0: PyTree,
    *,
    key: Array,
    steps: int = 2000,
    n: int = 64,
    method: Method = Auto(),
    optimizer: optax.GradientTransformation | None = None,
    gain: PyTree = None,
    bounds: Bounds = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    objective: OfMean = None,
    constraint: OfMean = None,
    maximize: bool = False,
    average: float = 0.25,
    state: object = None,
    final_n: int | None = None,
    check: bool = True,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Solution:
    """Minimise the expected output of `model`, or a function of it, in a compiled loop.

    With an unbiased method this is Robbins-Monro. With `FD` or `FDC` it is Kiefer-Wolfowitz, and
    step k uses the difference `c / k ** (1/6)` (forward: `1/4`); with `SPSA`, `c / k ** 0.101`.
    Ctrl-C returns the run so far. It does not work under `jit`.

    Args:
        steps: The number of updates.
        n: The replications in each.
        optimizer: Any optax optimiser. The default is Adam with steps relative to the size of each
            parameter, and a cosine schedule.
        gain: In place of an optimiser, the `a` of the classical gain `a / k` (for `SPSA`,
            `a / (k + steps / 10) ** 0.602`), as a number or laid out like theta.
        bounds: `(low, high)`, which no iterate or evaluation leaves. The model's own also hold.
        projection: A function that maps theta into the feasible set, as `optax.projections` has.
        objective: `objective(theta, mean)`, where `mean` is the model's mean output.
        constraint: `constraint(theta, mean)`, one or more numbers that must be at most 0.
        maximize: Whether to maximise the objective instead.
        average: The share of the last iterates whose mean is the solution. With 0, the last one is.
        state: The `state` of a result that stopped early. With the other arguments unchanged, the
            run goes on to the answer that it would have reached.
        final_n: The fresh replications that judge the solution. The default is a sixteenth of the
            run's, and at least 1,024.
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
    final_n = checks.whole_number("final_n", final_n or min(max(n * steps // 16, 1024), 10**8))
    _check_options(optimizer, gain, projection, average)
    problem, machine = within(problem_of(model, theta0), bounds), Machine(mesh, progress=progress)
    checks.whole_number("steps times n times the horizon", steps * n * problem.steps, most=MAX_WORK)
    key_data, theta = checks.key_data(key), flat_theta(problem, theta0)[1]
    task = Task(problem, theta, Independent(key_data), method, 1, n, machine)
    task.require_untraced("minimize")
    goal = Goal(objective, constraint)
    goal.layouts(problem)

    job = Job(problem, sample, copies=task.method._copies(problem))
    descent = Descent(goal, optimizer, projection, n, machine.lanes(job, n), mesh)
    schedule = Schedule(
        key_data,
        steps=np.asarray(steps, theta.dtype),
        average_from=np.asarray(math.floor(steps * (1 - average)), theta.dtype),
        sign=np.asarray(-1 if maximize else 1, theta.dtype),
        scale=np.asarray(task.setting.scale_of(theta)),
        gain=None if gain is None else checks.per_entry("gain", gain, problem.parameters),
    )
    if state is None:
        iterate = jitted(first_iterate, problem, descent)(theta)
        state = _State(iterate, schedule, (np.asarray(iterate.theta)[None],))
    state = _run(problem, descent, task.method, _resumable(state, schedule), steps, progress)

    iterate, taken = state.iterate, int(state.iterate.step)
    solution = Solution(
        theta=to_device(problem.parameters.unflatten(np.asarray(iterate.theta))),
        objective=None,
        constraint=None,
        trajectory=to_device(problem.parameters.unflatten(np.concatenate(state.path), axis=1)),
        steps=taken,
        status=Status.NON_FINITE if iterate.failed else Status.INTERRUPTED,
        state=state,
    )
    if iterate.failed:
        raise _failure(task, n, solution, state)
    if taken == steps:
        best = np.asarray(jitted(_projected, problem, descent)(iterate.average))
        try:
            fresh = goal.report(problem, best, key_data, method, final_n, machine, check)
            return solution._replace(
                theta=to_device(problem.parameters.unflatten(best)), status=Status.OK, **fresh
            )
        except KeyboardInterrupt:
            pass
        except (NonFiniteError, ValueError) as error:
            message = f"The run finished, but its solution could not be evaluated. {error}"
            raise NonFiniteError(
                message, result=solution._replace(status=Status.NON_FINITE)
            ) from error
    log.warning(
        f"Interrupted after {taken:,} of {steps:,} steps. Pass state=result.state to resume."
    )
    return solution


def _projected(problem: Problem, descent: Descent, theta: Array) -> Array:
    return descent.project(problem, theta)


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


def _resumable(state: object, schedule: Schedule) -> _State:
    if not isinstance(state, _State):
        raise TypeError(
            f"state must be the .state of a result of minimize, not {type(state).__name__}."
        )
    names = "key", "steps", "average", "maximize", "theta0", "gain"
    for name, before, now in zip(names, state.schedule, schedule, strict=True):
        if not np.array_equal(before, now):
            raise ValueError(
                f"This state comes from a run with another {name}. Resume with the same one."
            )
    return state._replace(iterate=state.iterate._replace(failed=np.False_))


def _run(
    problem: Problem, descent: Descent, method: Method, state: _State, steps: int, progress: bool
) -> _State:
    """Go on until the end, a failure or Ctrl-C, in stretches that do not affect the path."""
    size = problem.parameters.size
    capacity, stride = min(max(2**20 // size, 1), 4096), math.ceil(steps * size / _MOST_RECORDED)
    kernel = problem.cache.get(
        (descend, descent),
        lambda: compile_outermost(functools.partial(descend, problem, descent, capacity)),
    )

    def advance(count: int) -> tuple[Iterate, Array]:
        return jax.device_get(kernel(method, state.schedule, jax.device_get(state.iterate), count))

    count, done = 1, int(state.iterate.step)
    with contextlib.suppress(KeyboardInterrupt):
        advance(0)  # compile before the bar starts
        with host.progress_bar(steps, " steps", progress, initial=done) as bar:
            while done < steps and not state.iterate.failed:
                began = time.perf_counter()
                now, path = advance(min(count, steps - done))
                taken = int(now.step) - done
                recorded = path[:taken][-(done + 1) % stride :: stride].copy()
                state, done = _State(now, state.schedule, (*state.path, recorded)), done + taken
                bar.update(taken)
                pace = _SECONDS_BETWEEN_LOOKS / (time.perf_counter() - began)
                # A mesh's processes must all make the same calls, so there no clock may decide.
                count = int(np.clip(64 if descent.mesh else count * min(pace, 32), 1, capacity))
    return state


def _failure(task: Task, n: int, solution: Solution, state: _State) -> NonFiniteError:
    scheme = step_scheme(state.schedule.key_data, np.int32(solution.steps))
    cause = "The objective, its gradient or the update is NaN or infinite."
    try:
        theta = np.asarray(state.iterate.theta)
        Task(task.problem, theta, scheme, task.asked, 1, n, task.machine).tally(0, n)
    except (NonFiniteError, ValueError) as error:
        cause = str(error)
    # The step from the newest iterate failed, so the last one known to be good is the one before.
    path = np.concatenate(state.path)
    good = to_device(task.problem.parameters.unflatten(path[max(len(path) - 2, 0)]))
    return NonFiniteError(
        f"minimize stopped at step {solution.steps + 1:,}. {cause} Give it bounds=, or smaller "
        "steps. This error's .result holds the last good iterate and the trajectory.",
        result=solution._replace(theta=good),
    )

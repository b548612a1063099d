"""`tail_probability`: the chance of a rare event, and its gradient."""

import numpy as np

from jaxgrad._analysis.traits import captures_tracers
from jaxgrad._common import checks
from jaxgrad._common.errors import Status, log, warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, Layout, PyTree, is_traced, real_dtype
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._model.problem import Problem
from jaxgrad._rare.answer import Answer
from jaxgrad._rare.levels import LEAST_CHANCE, NotReachedError
from jaxgrad._rare.normal_space import has_normal_space
from jaxgrad._rare.of_a_path import by_splitting
from jaxgrad._rare.of_an_output import by_importance
from jaxgrad._rare.paths import PeakOf, paths_of
from jaxgrad._running.machine import Machine
from jaxgrad._running.result import Estimate, as_fields, to_device
from jaxgrad._running.task import Task, flat_theta
from jaxgrad.engine.compiling import announced
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.ipa import IPA

_LEAST_BUDGET, _MOST_BUDGET = 5000, 10**12


@lenient
def tail_probability(
    model: Form,
    theta: PyTree,
    level: float,
    *,
    key: Array,
    budget: int,
    peak_of: PeakOf | None = None,
    rtol: float | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the chance that the model's output exceeds a level, however small, and its gradient.

    A pilot finds how the event comes about. An output is then estimated by importance sampling, and
    the peak of a path by splitting, as is the output of a run with no fixed length. For a slope in
    the level, subtract it in the model. Ctrl-C returns what there is. It does not work under `jit`.

    If the level is not reached, the status is `NOT_REACHED`, `reached` says how far any run came,
    and the value is 0 with the chance of the last level that was passed as its error.

    Args:
        level: The event is that the output, or the peak, is above this.
        budget: The work to spend, with the pilot, in plain replications' worth.
        peak_of: `peak_of(theta, state)`, for a `Chain` or `Events`. The event is then that this
            exceeds the level at any time in the run.
        rtol: Stop once the 95% intervals of the value and the largest slope have half-widths of at
            most this share of them.
        model, theta, key, progress: As for `estimate`.

    >>> from jaxgrad import Model, dist
    >>> load = Model(lambda mean: {"x": dist.Exponential(mean=mean)}, lambda mean, x: x["x"])
    >>> est = tail_probability(load, 1.0, 20.0, key=jax.random.key(0), budget=400_000)
    >>> print(f"{est.value:.0e} {est.grad / est.value:.0f}")
    2e-09 20
    """
    budget = checks.whole_number("budget", budget, least=_LEAST_BUDGET, most=_MOST_BUDGET)
    checks.positive_numbers("rtol", rtol)
    checks.function("peak_of", peak_of, "theta, state", optional=True)
    problem, key_data = problem_of(model, theta), checks.key_data(key)
    if is_traced((theta, level, key_data)) or captures_tracers(problem):
        raise TypeError(
            "tail_probability decides in Python what to run next, so call it outside jit, vmap and "
            "grad. Its result has the gradient, which an optax loop can use as it is."
        )
    if not checks.is_numeric(level) or np.ndim(level) or not np.isfinite(level):
        raise ValueError(f"level must be one finite number, not {level!r}.")
    if not peak_of and problem.outputs.size != 1:
        raise ValueError(
            f"A tail probability needs one output, but the model has {problem.outputs.size}. "
            "Return the one that matters, or their largest."
        )
    flat, machine = flat_theta(problem, theta)[1], Machine(progress=progress)
    level = float(np.asarray(level, real_dtype()))
    try:
        with announced(progress):
            if peak_of or not has_normal_space(problem):
                answer = by_splitting(
                    paths_of(model, theta, peak_of), flat, level, key_data, budget, rtol, progress
                )
            else:
                answer = by_importance(
                    problem, flat, level, key_data, min(budget, checks.MAX_COUNT), rtol, machine
                )
    except (NotReachedError, FloatingPointError) as trouble:
        # If plain runs fail too, they have the better explanation.
        Task(problem, flat, Independent(key_data), IPA(), 0, 1, machine).tally(0, 256)
        if not isinstance(trouble, NotReachedError):
            raise
        return _not_reached(problem, trouble, level, budget)
    return _result(problem, answer, _status(answer, rtol, np.where(flat == 0, 1, np.abs(flat))))


def _status(answer: Answer, rtol: float | None, scale: np.ndarray) -> Status:
    """Warn of whatever is amiss with an answer, and give its status."""
    if answer.bias:
        warn(answer.bias)
    if answer.is_interrupted:
        log.warning(f"Interrupted: the estimate holds {answer.spent:,.0f} replications' worth.")
        return Status.INTERRUPTED
    if answer.doubt or (rtol and answer.excess(rtol, scale) > 1):
        warn(
            answer.doubt or "The precision asked for was not reached. Raise the budget.",
            UserWarning,
        )
        return Status.IMPRECISE
    return Status.OK


def _result(problem: Problem, answer: Answer, status: Status) -> Estimate:
    def split(vector: Array) -> list[Array]:
        return [vector[:1], vector[1:, None]]

    fields = as_fields(
        split(answer.means), split(answer.stderrs), None, Layout.of(0.0), problem.parameters
    )
    return Estimate(
        **fields, n=round(answer.spent), method=answer.method, status=status, _dof=answer.freedom
    )


def _not_reached(problem: Problem, end: NotReachedError, level: float, budget: int) -> Estimate:
    size, bound = problem.parameters.size, max(end.chance, LEAST_CHANCE)
    warn(
        f"The level {level:g} was not reached: no run came above {end.reached:.6g}, and the chance "
        f"of the event is below about {bound:.1g}. It may be impossible. If not, raise the budget, "
        "or return a number that rises as the event comes nearer, and not an indicator.",
        UserWarning,
    )
    stderrs, method = np.append(bound, np.full(size, np.inf)), f"TailPilot, up to {end.reached:.6g}"
    answer = Answer(np.zeros(1 + size), stderrs, budget, budget, method)
    return _result(problem, answer, Status.NOT_REACHED)._replace(reached=to_device(end.reached))

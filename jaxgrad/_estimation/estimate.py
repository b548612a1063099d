"""`estimate`: the value and the derivatives of an expectation, with error bars."""

import contextlib
import math
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxgrad._analysis.fingerprint import fingerprint, rules_fingerprint
from jaxgrad._common import checks
from jaxgrad._common.errors import Status, warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, PyTree, real_dtype
from jaxgrad._diagnostics import intervals
from jaxgrad._diagnostics.difference_check import WORTH_TUNING, gain_of_differences
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._diagnostics.step_bias import measure_step_bias
from jaxgrad._estimation.choice import efficient_task
from jaxgrad._estimation.closed_over import run_verb
from jaxgrad._forms.base import Form
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Machine
from jaxgrad._running.result import Estimate, Provenance, Recipe, t_interval
from jaxgrad._running.task import Task, flat_theta, sampling_scheme
from jaxgrad.engine.chunks import Tally
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method

Sampling = Literal["random", "antithetic", "sobol"]

_FIRST_LOOK = 1024  # No standard error is trusted before so many replications.


@lenient
def estimate(
    model: Form,
    theta: PyTree,
    *,
    key: Array,
    n: int,
    method: Method = Auto(),
    order: int = 1,
    check: bool = True,
    sampling: Sampling = "random",
    atol: float | None = None,
    rtol: float | None = None,
    start: int = 0,
    mesh: Mesh | None = None,
    chunk: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the expected output of `model` at `theta`, and its derivatives.

    It works under `jit`, `vmap` and `grad`. Ctrl-C returns the replications finished so far.

    Args:
        model: A `Keyed`, `Simulator`, `Model`, `Chain` or `Events`.
        theta: A number, or a pytree of numbers and arrays.
        key: A JAX random key.
        n: The number of replications; with `atol` or `rtol`, the most to run.
        method: The estimator.
        order: 2 adds the Hessian.
        check: Whether to warn of a bias, and of an interval that cannot be trusted.
        sampling: "random", "antithetic" (n is rounded up to be even) or "sobol" (16 scrambles,
            and n is rounded up to a power of two).
        atol, rtol: Stop once each gradient entry's 95% interval has a half-width of at most `atol`,
            or of `rtol` times the entry.
        start: The index of the first replication, for parts that `Estimate.merge` will join.
        mesh: Devices over which to spread the replications.
        chunk: Replications run side by side. The default suits the model and the platform.
        threads: CPU threads. The default is one for each core.
        progress: Whether to say so once compiling, or the run, has taken two seconds.

    Raises:
        NotApplicableError: The method cannot be right for this model.
        NonFiniteError: A replication is NaN or infinite.

    >>> from jaxgrad import models
    >>> est = estimate(models.mm1(horizon=10), 0.5, key=jax.random.key(0), n=100_000)
    >>> print(f"{est.grad:.2f} +- {est.grad_stderr:.3f}")
    2.46 +- 0.006
    """
    n = checks.whole_number("n", n)
    start = checks.whole_number("start", start, least=0, most=checks.MAX_COUNT - n)
    checks.one_of("order", order, (1, 2))
    machine = Machine(mesh, chunk, threads, progress)

    def verb(problem: Problem, theta: PyTree, key_data: Array, method: Method) -> Estimate:
        live_theta, fixed_theta = flat_theta(problem, theta)
        scheme = sampling_scheme(sampling, key_data, problem, n)
        if start % scheme.copies or (start and sampling == "sobol"):
            raise ValueError("start must be even for antithetic pairs, and 0 for Sobol points.")
        task = efficient_task(problem, fixed_theta, scheme, method, order, n, machine)

        first, planned, precise = start // scheme.copies, scheme.units(n), True
        if atol is None and rtol is None:
            tally = task.tally(first, first + planned)
        else:
            tally, planned, precise = _until_precise(task, first, planned, atol, rtol)
        result = task.result(tally, planned, live_theta)

        if not precise and result.status == Status.OK:
            result = result._replace(status=Status.IMPRECISE)
            warn(
                f"The precision asked for was not reached in {result.n:,} replications. Raise n.",
                UserWarning,
            )
        if check:
            warn_if_biased(task, tally)
            result = result._replace(method=result.method + _step_bias(task, tally) + _advice(task))
        if (check or atol or rtol) and not task.traced and result.status == Status.OK:
            result = _unless_distrusted(result, task, tally)
        step_for = n if task.profile.uses_n else None
        recipe = Recipe(
            fingerprint(problem),
            task.title,
            sampling,
            order,
            real_dtype().name,
            step_for,
            rules_fingerprint(problem),
        )
        options = jax.tree.leaves((method, problem.box if task.profile.takes_steps else None))
        ranges = ((start, start + result.n),)
        return result._replace(_origin=Provenance(key_data, fixed_theta, options, recipe, ranges))

    return run_verb(verb, model, theta, checks.key_data(key), method)


def _advice(task: Task) -> str:
    """Advise `tune` in `Estimate.method`, if differences look far better than the default."""
    if task.traced or not task.is_default or gain_of_differences(task) < WORTH_TUNING:
        return ""
    return "; differences look over 10 times as efficient, if a small bias will do: try jg.tune"


def _step_bias(task: Task, tally: Tally) -> str:
    """Give the measured bias of a Hessian's step in words, and warn unless it is small."""
    with contextlib.suppress(KeyboardInterrupt):  # The estimate itself is complete.
        if bias := measure_step_bias(task, tally):
            if bias.warning:
                warn(bias.warning)
            return f", with a measured bias of {bias.size:.1g}"
    return ""


def _unless_distrusted(result: Estimate, task: Task, tally: Tally) -> Estimate:
    with contextlib.suppress(KeyboardInterrupt):  # The estimate itself is complete.
        if message := intervals.distrust(task, tally):
            warn(message, UserWarning)
            return result._replace(status=Status.IMPRECISE)
    return result


def _until_precise(
    task: Task, first: int, budget: int, atol: float | None, rtol: float | None
) -> tuple[Tally, int, bool]:
    """Give the tally, the units that it was meant to hold, and whether they are enough."""
    checks.positive_numbers("atol", atol)
    checks.positive_numbers("rtol", rtol)
    task.require_untraced("Sampling to a precision")
    scheme = task.scheme
    goal = min(budget, scheme.units(_FIRST_LOOK))
    tally = task.tally(first, first + goal, budget)
    while int(tally.count) == goal:
        (_, grad, *_), (_, stderr, *_) = task.summary(tally)
        half_width = t_interval(0.0, stderr, scheme.degrees_of_freedom(goal), 0.95)[1]
        allowed = np.maximum(max(atol or 0, 1e-300), (rtol or 0) * np.abs(grad))
        excess = float(np.minimum(half_width / allowed, 1e3).max())
        # A rare event may not have occurred yet.
        unseen = excess <= 1 and intervals.is_unsettled(task, tally)
        if (excess <= 1 and not unseen) or goal == budget:
            return tally, goal, excess <= 1
        growth = 2 if unseen else min(1.1 * excess**2, 8 if scheme.copies < 16 else 2)
        done, goal = goal, min(budget, scheme.units(math.ceil(growth * goal * scheme.copies)))
        try:
            tally = tally.merge(task.tally(first + done, first + goal, budget))
        except KeyboardInterrupt:
            break
    return tally, goal, False

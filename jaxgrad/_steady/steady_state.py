"""`steady_state`: derivatives of a chain's long-run mean cost."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError, Status, warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._forms.chain import Chain
from jaxgrad._forms.events import Events
from jaxgrad._forms.keyed import Keyed
from jaxgrad._forms.simulator import Simulator
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import MAX_WORK, Machine
from jaxgrad._running.result import Estimate, to_device
from jaxgrad._running.task import Task, flat_theta
from jaxgrad._steady import regenerative
from jaxgrad._steady.batch_means import BATCHES, batched, from_one_run, with_short_memory
from jaxgrad._steady.long_run import LongRun, kind_of_long_run
from jaxgrad._steady.rival import is_far_better
from jaxgrad._steady.run_lengths import RunLengths
from jaxgrad.engine.sampling import Grouped, Independent
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.shared.base import Method, as_method, profile

Design = Literal["replications", "growing", "batch_means", "regenerative"]
TaskFor = Callable[..., Task]  # It takes a problem, a method, and perhaps a sampling scheme.

_STAGES = 3
_NO_LOOP = (
    "steady_state needs a Chain or Events, or a function with a scan that can be lifted, not {!r}. "
    "Use estimate for other models."
)


@lenient
def steady_state(
    chain: Form,
    theta: PyTree,
    *,
    key: Array,
    budget: int,
    method: Method = Auto(),
    order: int = 1,
    design: Design = "replications",
    warmup: int | None = None,
    check: bool = True,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the long-run cost for each step of a chain, or unit of an event model's time.

    The model's own `horizon` or `until`, `warmup` and `reduce` play no part. An output that only
    `final` pays gets the long-run mean of `final`, and any other that of its running costs. Of a
    function with a `scan`, it is the output if every round of that were in the steady state.

    A pilot, outside the budget, finds the warm-up. If rates or shifts repeat, each run counts
    whole periods. If the chain does not settle, there is a `BiasWarning`, the status is
    `NOT_SETTLED`, and the standard errors are infinite. It does not work under `jit`.

    Args:
        budget: The number of steps or events to simulate.
        design: "replications", whose length follows the method's rate; "growing", the same in
            three stages of doubling length; "batch_means" of one long run; or "regenerative"
            cycles, for `IPA` and `LR`. An event model takes the first two.
        warmup: The steps or events to discard from each run, in place of the pilot's choice.
        chain, theta, key, method, order, check, mesh, progress: As for `estimate`.

    >>> from jaxgrad import models
    >>> est = steady_state(models.mm1(), 0.5, key=jax.random.key(0), budget=10**7)
    >>> print(f"{est.value:.1f} {est.grad:.1f}")
    1.0 4.0
    """
    if not isinstance(chain, Chain | Events | Keyed | Simulator):
        raise TypeError(_NO_LOOP.format(chain))
    if getattr(chain, "stop", None):
        raise ValueError("A model with stop= has no steady state. Leave that out, or use estimate.")
    budget = checks.whole_number("budget", budget, least=1024, most=MAX_WORK)
    checks.one_of("design", design, LongRun.designs)
    checks.one_of("order", order, (1, 2))
    if design == "regenerative" and warmup is not None:
        raise ValueError("Regenerative cycles need no warm-up. Leave out warmup=.")
    if warmup is not None:
        warmup = checks.whole_number("warmup", warmup, least=0, most=budget // 2)
    method, machine = as_method(method), Machine(mesh, progress=progress)
    endless = chain._endless if isinstance(chain, Events) else chain
    problem = method._variant(problem_of(endless, theta).variant("long run"))
    if isinstance(chain, Keyed | Simulator) and problem.steps == 1:
        raise TypeError(_NO_LOOP.format(chain))
    if design not in (kind := kind_of_long_run(problem)).designs:
        raise NotApplicableError(f"An event model has no design {design!r}. Use 'replications'.")
    scheme, flat = Independent(checks.key_data(key)), flat_theta(problem, theta)[1]

    def task_for(runs: Problem, method: Method, scheme: Independent = scheme) -> Task:
        return Task(runs, flat, scheme, method, order, budget, machine)

    steps = kind.as_a_chain(problem)
    plain = Task(steps, flat, scheme, method if steps is problem else IPA(), 0, budget, machine)
    plain.require_untraced("steady_state")
    run = kind(problem, flat, scheme, budget, warmup, _STAGES if design == "growing" else 1)
    if design == "batch_means" and not run.trouble:
        task, result = _by_batch_means(run, method, task_for)
    elif design == "regenerative" and not run.trouble:
        task, result = _by_cycles(run, method, task_for, getattr(chain, "regenerates", None))
        if check and not task.interrupted:
            task.tally(0, 1)  # The difference check needs plain samples, as cycles move with theta.
    else:
        task, result = _by_replications(run, method, task_for, order)
    if run.trouble:
        warn(f"The chain does not settle. {run.trouble}")
        return _unsettled(result)
    if check:
        warn_if_biased(task)
    return result


def _unsettled(result: Estimate) -> Estimate:
    """Give the result with infinite standard errors, and the status that says why."""
    names = [f"{quantity}_stderr" for quantity in result._quantities]
    stderrs = {name: getattr(result, name) for name in names}
    unknown = jax.tree.map(lambda stderr: np.full(stderr.shape, np.inf), stderrs)
    return result._replace(status=Status.NOT_SETTLED, **to_device(unknown))


def _by_batch_means(run: LongRun, method: Method, task_for: TaskFor) -> tuple[Task, Estimate]:
    skip = run.memory if run.warmup is None else run.warmup
    batches = int(np.clip((run.budget - skip) // (8 * run.memory), 8, BATCHES))
    problem = batched(run.problem, run.budget - skip, skip, "mean", batches)
    task = task_for(problem, with_short_memory(method, run.problem, 2 * run.memory))
    return task, from_one_run(task)


def _by_cycles(
    run: LongRun, method: Method, task_for: TaskFor, regenerates: Any
) -> tuple[Task, Estimate]:
    length = int(np.clip(run.budget // 256, 2 * run.memory, 2**15))
    task = task_for(run.resized(length, 0), method, Grouped(run.scheme.key_data))
    held, runs = regenerative.held_inputs(task, regenerates), run.budget // length
    return task, regenerative.from_cycles(task, regenerates, held, run.settling.mean, runs)


def _by_replications(
    run: LongRun, method: Method, task_for: TaskFor, order: int
) -> tuple[Task, Estimate]:
    def power_of(method: Method) -> float:
        return profile(method, run.problem, order).run_length_power

    def first_stage(method: Method, scheme: Independent) -> tuple[Task, RunLengths]:
        lengths = run.plan(power_of(method))[0]
        return task_for(run.resized(lengths.horizon, lengths.warmup), method, scheme), lengths

    def by(method: Method) -> tuple[Task, Estimate]:
        plan = run.plan(power_of(method))
        return _replicate(plan, lambda *lengths: task_for(run.resized(*lengths), method))

    run.find_period(power_of(method))
    is_open = order == 1 and not run.trouble and profile(method, run.problem).is_default
    if not (is_open and (rival := run.rival()) and is_far_better(rival, method, first_stage)):
        return by(method)
    task, result = by(rival)
    label = f"Auto: {result.method}, as a pilot found it more efficient"
    return task, result._replace(method=label)


def _replicate(
    plan: list[RunLengths], task_for: Callable[[float, float], Task]
) -> tuple[Task, Estimate]:
    """Run the stages, and weight them by the steps that they count."""
    parts: list[Estimate] = []
    for runs, horizon, skip in plan:
        task, start = task_for(horizon, skip), sum(p.n for p in parts)
        stop = checks.whole_number("The number of runs", start + runs)
        try:
            parts.append(task.result(task.tally(start, stop), runs, task.theta))
        except KeyboardInterrupt:
            if not parts:
                raise
        if task.interrupted:
            parts[-1] = parts[-1]._replace(status=Status.INTERRUPTED)
            break
    steps = np.array([part.n * horizon for part, (_, horizon, _) in zip(parts, plan, strict=False)])
    weighted = functools.partial(np.tensordot, axes=1)
    shares = steps / steps.sum()
    fields: dict[str, PyTree] = {}
    for name in parts[0]._quantities:
        centres, stderrs = (
            [getattr(p, name + suffix) for p in parts] for suffix in ("", "_stderr")
        )
        fields[name] = jax.tree.map(lambda *x: weighted(shares, np.array(x)), *centres)
        fields[f"{name}_stderr"] = jax.tree.map(
            lambda *s: weighted(shares**2, np.square(s)) ** 0.5, *stderrs
        )
    lengths = ", ".join(
        f"{horizon:,.0f} after a warm-up of {skip:,.0f}" for _, horizon, skip in plan
    )
    return task, parts[-1]._replace(
        **to_device(fields),
        n=sum(part.n for part in parts),
        method=f"{task.label}; runs of {lengths}",
        _dof=int(1 / sum(w**2 / max(p._dof, 1) for w, p in zip(shares, parts, strict=True)) + 1e-9),
    )

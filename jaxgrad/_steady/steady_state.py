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
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import MAX_WORK, Machine
from jaxgrad._running.result import Estimate, to_device
from jaxgrad._running.task import Task, flat_theta
from jaxgrad._steady import events, regenerative
from jaxgrad._steady.batch_means import BATCHES, batched, from_one_run, with_short_memory
from jaxgrad._steady.periods import Period, period_of, varies_with_time
from jaxgrad._steady.rival import far_better_scores
from jaxgrad._steady.run_lengths import RunLengths, plan_runs
from jaxgrad._steady.schedules import hidden_schedule
from jaxgrad._steady.settling import settle
from jaxgrad.engine.sampling import Grouped, Independent
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.shared.base import Method, as_method, profile

Design = Literal["replications", "growing", "batch_means", "regenerative"]

_STAGES = 3
_DRIFTS = (
    "After {:,} steps its mean cost still drifts, or depends on the run. It may have no steady "
    "state, like a queue with a load of 1 or more. If it has one, raise the budget."
)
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
    checks.one_of("design", design, ("replications", "growing", "batch_means", "regenerative"))
    checks.one_of("order", order, (1, 2))
    if design == "regenerative" and warmup is not None:
        raise ValueError("Regenerative cycles need no warm-up. Leave out warmup=.")
    endless = chain._endless if isinstance(chain, Events) else chain
    problem, machine = problem_of(endless, theta), Machine(mesh, progress=progress)
    problem = as_method(method)._variant(problem.variant("long run"))
    if isinstance(chain, Keyed | Simulator) and problem.steps == 1:
        raise TypeError(_NO_LOOP.format(chain))
    timed = problem if isinstance(problem, EventProblem) else None
    if timed and design not in ("replications", "growing"):
        raise NotApplicableError(f"An event model has no design {design!r}. Use 'replications'.")
    method = as_method(method)
    scheme, flat = Independent(checks.key_data(key)), flat_theta(problem, theta)[1]

    def task_for(runs: Problem, method: Method = method, scheme: Independent = scheme) -> Task:
        return Task(runs, flat, scheme, method, order, budget, machine)

    steps, asked = (events.event_by_event(timed), IPA()) if timed else (problem, method)
    Task(steps, flat, scheme, asked, 0, budget, machine).require_untraced("steady_state")
    settling = settle(steps, flat, scheme, budget, bool(timed and varies_with_time(timed)))
    if warmup is not None:
        warmup = checks.whole_number("warmup", warmup, least=0, most=budget // 2)
    memory = settling.steps if settling.settled else settling.steps // 4
    trouble = "" if settling.settled else _DRIFTS.format(settling.steps)

    if design == "batch_means" and settling.settled:
        skip = memory if warmup is None else warmup
        batches = int(np.clip((budget - skip) // (8 * memory), 8, BATCHES))
        run = batched(problem, budget - skip, skip, "mean", batches)
        task = task_for(run, with_short_memory(method, problem, 2 * memory))
        result = from_one_run(task)
    elif design == "regenerative" and settling.settled:
        length = int(np.clip(budget // 256, 2 * memory, 2**15))
        task = task_for(problem.resized(length, 0, "mean"), scheme=Grouped(scheme.key_data))
        regenerates: Any = getattr(chain, "regenerates", None)
        held = regenerative.held_inputs(task, regenerates)
        result = regenerative.from_cycles(task, regenerates, held, settling.mean, budget // length)
        if check and not task.interrupted:
            task.tally(0, 1)  # The difference check needs plain samples, as cycles move with theta.
    else:
        stages = _STAGES if design == "growing" else 1
        resized: Callable[..., Problem] = functools.partial(problem.resized, reduce="mean")
        period = Period()

        def plan_for(method: Method) -> list[RunLengths]:
            power = profile(method, problem, order).run_length_power
            if timed:  # A longer run does nothing for the noise of a term at its end.
                return plan_runs(budget, min(power, 1), memory, warmup, stages, 8, period.length)
            return plan_runs(budget, power, memory, warmup, stages, 2)

        if timed:
            gap = events.mean_gap(settling)
            period = period_of(timed, flat, settling.states.state, gap, budget, plan_for(method)[0])
            resized, trouble = (
                functools.partial(events.resized, timed, gap),
                period.trouble or trouble,
            )
            if not (period.length or trouble):
                last = plan_for(method)[-1]
                trouble = hidden_schedule(timed, flat, scheme, settling.states, gap, last)

        def first_stage(method: Method, scheme: Independent) -> tuple[Task, RunLengths]:
            run = plan_for(method)[0]
            return task_for(resized(run.horizon, run.warmup), method, scheme), run

        scores = None if trouble or order > 1 else far_better_scores(problem, method, first_stage)
        chosen = scores or method
        task, result = _replicate(
            plan_for(chosen), lambda *sizes: task_for(resized(*sizes), chosen)
        )
        if scores:
            result = result._replace(
                method=f"Auto: {result.method}, as a pilot found it more efficient"
            )
    if trouble:
        warn(f"The chain does not settle. {trouble}")
        names = [f"{quantity}_stderr" for quantity in result._quantities]
        unknown = {
            n: jax.tree.map(lambda s: np.full(s.shape, np.inf), getattr(result, n)) for n in names
        }
        return result._replace(status=Status.NOT_SETTLED, **to_device(unknown))
    if check:
        warn_if_biased(task)
    return result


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

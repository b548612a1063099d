"""The check that every verb makes, in a small share of its time."""

import dataclasses

import numpy as np

from jaxgrad._analysis.hazards import has_cusp
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.errors import NotApplicableError, log, warn
from jaxgrad._diagnostics import events, second_opinion, static_check
from jaxgrad._diagnostics.audit import MOST_MEASURED, Audit, Bias, is_harmful, window_for
from jaxgrad._model.problem import Problem
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally
from jaxgrad.methods.shared.base import Coverage

_MOST_STEPS = 2048
_SHARE = 0.025  # of a run of a second or more
_SECONDS = 0.06  # for a shorter one


def warn_if_biased(task: Task, tally: Tally | None = None, elsewhere: bool = False) -> None:
    try:
        if not task.interrupted and (message := suspect(task, tally, elsewhere)):
            warn(message)
    except KeyboardInterrupt:  # the estimate itself is complete, so hand it over
        log.warning("Interrupted before the search for jumps had finished.")


def suspect(task: Task, tally: Tally | None, elsewhere: bool = False) -> str | None:
    """A bias, in words. A declaration that contradicts itself raises `NotApplicableError`.

    A measurement cannot run under a trace, nor clear a method that was also used `elsewhere`.
    """
    if task.traced:
        return static_check.doubts(task.problem, task.method)
    if task.problem.process:
        return events.suspect(task, tally) or blur(task, tally)
    for coverage in task.method._coverage(task.problem):
        if not static_check.is_settled(coverage) and (message := _measure(task, tally, coverage)):
            return message
    from_form = static_check.doubts if elsewhere else static_check.omissions
    return from_form(task.problem, task.method) or blur(task, tally)


def _measure(task: Task, tally: Tally | None, coverage: Coverage) -> str | None:
    if (problem := coverage.problem).steps > _MOST_STEPS or problem.recursion.batch:
        coverage = coverage._replace(problem=problem.resized(min(problem.steps, _MOST_STEPS), 0))
    audit = Audit(task, coverage, window_for(task, tally))
    searched = audit.search(*_allowance(task, tally))
    harmful = {p: bias for p, bias in audit.confirm(searched, 512).items() if is_harmful(bias)}
    if not harmful and not searched.jumps:
        harmful = unseen_biases(audit, searched.steep)
        if harmful and (flaw := declared_flaw(audit)):
            raise NotApplicableError(flaw)
    if harmful:
        return describe(task.problem, coverage, task.label, harmful)
    verdicts = classify_sites(coverage.problem, coverage.held).verdicts
    loose = [s for s in static_check.loose_sites(coverage) if verdicts[s] is not Verdict.STAIRCASE]
    if loose and not searched.jumps and not second_opinion.is_available(coverage):
        return static_check.doubts(task.problem, task.method)
    return None


def unseen_biases(audit: Audit, steep: bool) -> dict[int, Bias]:
    """Those that a search cannot see. A declaration that has passed once is not tried again."""
    task, coverage = audit.task, audit.coverage
    if not (coverage.declared and coverage.problem.declared):
        wanted = static_check.loose_sites(coverage) and second_opinion.is_available(coverage)
        return second_opinion.biases(task, coverage) if wanted else {}
    passed: list[bool] = coverage.problem.cache.get(unseen_biases, list)
    if passed or coverage.flaw != "jumps":
        return {}
    if second_opinion.is_available(coverage):
        found = second_opinion.biases(task, coverage)
    else:
        parameters = range(0 if steep else min(len(task.theta), MOST_MEASURED))
        found = {p: bias for p in parameters if (bias := audit.bias(p, 512, 512, 4096)).exceeds(6)}
    passed.extend([True] * (not found))
    return found


def declared_flaw(audit: Audit) -> str | None:
    coverage = audit.coverage
    flaw = coverage.declared and second_opinion.flaw_in_declaration(audit.task, coverage.problem)
    remedy = "That makes the gradient wrong. Correct it, or leave out jumps= to have them found."
    return f"{flaw} {remedy}" if flaw else None


def blur(task: Task, tally: Tally | None) -> str | None:
    """Whether the terms depend on how near to their levels the two sides are taken."""
    if task.problem.process:
        return events.too_wide(task, tally)
    if task.setting.bandwidth is None or task.problem.recursion.batch:
        return None
    planned = int(tally.count) if tally else 1024  # so that the same compiled code serves
    machine = dataclasses.replace(task.machine, progress=False)

    def gradient(bandwidth: float) -> list[np.ndarray]:
        setting = task.setting._replace(bandwidth=np.asarray(bandwidth, task.theta.dtype))
        arguments = task.method, task.theta, setting
        part = machine.run(task.job, arguments, task.scheme, 0, min(planned, 1024), planned)
        return [side[1] for side in task.summary(part)]

    (near, noise), (far, _) = gradient(1), gradient(16 if has_cusp(task.problem) else 2)
    change, scale = np.abs(far - near), np.asarray(task.setting.scale_of(task.theta))[:, None]
    steep = change > noise + 0.02 * np.abs(near) + 2e-3 * np.abs(near * scale).max(0) / scale
    if not steep.any():
        return None
    name = task.problem.parameters.names("theta")[np.argwhere(steep)[0, 0]]
    return (
        "The path is so steep beside a jump that the jump's size cannot be told, as at a cusp or "
        f"among very fine steps. The bias in {name} may be {change[steep][0]:.2g}. Turn on "
        "jax_enable_x64, or use FDC()."
    )


def describe(problem: Problem, coverage: Coverage, label: str, biases: dict[int, Bias]) -> str:
    names, sites = problem.parameters.names("theta"), static_check.loose_sites(coverage)
    biases = dict(list(biases.items())[:MOST_MEASURED])
    sizes = ", ".join(f"{bias} in {names[p]}" for p, bias in biases.items())
    if coverage.problem.outputs != problem.outputs:
        remedy = "Declare them in jumps= and use OverIPA(DPA()), or use OverIPA(FDC())."
    elif sites:
        remedy = f"Look at {static_check.places(sites)}. {static_check.remedy(coverage, sites)}"
    elif coverage.declared and problem.declared:
        decisions = classify_sites(coverage.problem, coverage.held).having(Verdict.OPEN)
        where = f" The decisions are at {static_check.places(decisions)}." * bool(decisions)
        remedy = f"A jump is missing from jumps=, or its level is wrong.{where} Leave out jumps=."
    elif problem.recursion.finding == "never":
        remedy = "Leave out jumps= and use Auto(), or use FDC()."
    elif coverage.method._omitted(problem):
        remedy = "Use Auto() or LR()."
    else:
        remedy = "Write the jump as a comparison and use Auto(), or use FDC()."
    return (
        f"The sample path {coverage.flaw} in {', '.join(names[p] for p in biases)}, which "
        f"{label.partition(';')[0]} does not account for. The bias is about {sizes}. {remedy}"
    )


def _allowance(task: Task, tally: Tally | None) -> tuple[int, float]:
    """The lanes and the seconds to search. A gradient of exactly 0 +- 0 earns a far longer look."""
    if tally and not tally.moments[1].mean.any() and not tally.moments[1].squares.any():
        return max(2 * int(tally.count), 4096), max(task.seconds, 0.2)
    return 2048, _SHARE * task.seconds if task.seconds > 0.9 else _SECONDS

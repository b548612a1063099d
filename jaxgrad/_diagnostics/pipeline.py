"""The one pipeline that checks a gradient for bias, for every form and every verb.

Its stages, for each assumption that the method makes:

1. `static_check` asks what the model's form proves. A quick examination then skips to the end.
2. `jump_search` looks along sample paths for jumps that have no term, and names the suspects
   among the parameters. Where paths cannot be searched, a doubt makes them all suspects.
3. `audit` measures the bias in each suspect, and in a thorough examination in the others too.
4. `second_opinion` sets the method beside the terms that would be found, for rare jumps.

Then, whatever was proved, `difference_check` compares the gradient with differences of the values,
and `bandwidth` checks the terms themselves. Before all of these, `as_written` compares a rewritten
function with its original. The verbs make a quick examination, in a small share of their time.
`jaxgrad.check` makes a thorough one.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad._analysis.sites import Verdict
from jaxgrad._common.errors import NotApplicableError, log, warn
from jaxgrad._diagnostics import (
    as_written,
    bandwidth,
    difference_check,
    outputs,
    second_opinion,
    static_check,
)
from jaxgrad._diagnostics.audit import MOST_MEASURED, Audit, Bias, is_harmful, radius_for
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally
from jaxgrad.methods.shared.base import Coverage

Biases = dict[int, Bias]  # The keys are places in the flat theta.

_MOST_STEPS = 2048  # A quick examination follows so many steps of a path.
_SHARE = 0.025  # The search gets this share of a run that takes a second or more.
_SECONDS = 0.06  # The search gets so many seconds after a shorter run.
_LEAST_MEASURED = 512  # A bias is measured on at least so many replications.


class Finding(NamedTuple):
    """Something that is wrong, in words, and the parameters that it concerns."""

    message: str
    parameters: Sequence[int] = ()
    is_refusal: bool = False  # This tells whether the model contradicts itself.


class _Suspects(NamedTuple):
    parameters: Sequence[int]
    enough: int  # So many replications clear a suspect.
    saw_jumps: bool = False
    saw_steep_slopes: bool = False


def warn_if_biased(task: Task, tally: Tally | None = None, elsewhere: bool = False) -> None:
    """Make a quick examination, and warn of what it finds."""
    try:
        if not task.interrupted and (message := suspect(task, tally, elsewhere)):
            warn(message)
        if not (task.interrupted or task.traced) and (message := outputs.alerts(task)):
            warn(message, UserWarning)
    except KeyboardInterrupt:  # The estimate itself is complete, so hand it over.
        log.warning("Interrupted before the search for jumps had finished.")


def suspect(task: Task, tally: Tally | None, elsewhere: bool = False) -> str | None:
    """Give the first finding of a quick examination. Under a trace, only the static check runs."""
    if task.traced:
        return static_check.without_a_run(task.problem, task.method)
    # Each host's own clock ends its stages, so hosts examine alone, and then share what they found.
    own = next(Examination(task.on_this_host(), tally, elsewhere=elsewhere).findings(), None)
    finding = task.machine.first_of_all_hosts(own)
    if finding and finding.is_refusal:
        raise NotApplicableError(finding.message)
    return finding.message if finding else None


@dataclasses.dataclass
class Examination:
    """An examination is one pass through the stages of the bias check.

    Attributes:
        tally: The task's own run, if it was of plain samples.
        thorough: The replications for each stage, or 0 for a quick examination.
        elsewhere: Whether the method was also used at other thetas, where no measurement made
            here can clear it.
        measured: Every bias that has been measured so far.
    """

    task: Task
    tally: Tally | None
    thorough: int = 0
    elsewhere: bool = False
    measured: Biases = dataclasses.field(default_factory=dict)

    def findings(self) -> Iterator[Finding]:
        """Yield the findings. Each stage runs only when its findings are asked for."""
        problem, method, found = self.task.problem, self.task.method, False
        if message := self.task.caveat or as_written.mismatch(self.task):
            yield Finding(message)
        for coverage in method._coverage(problem):
            for finding in self._measure(coverage):
                found = True
                yield finding
        if not found and (biases := difference_check.disagreement(self.task)) is not None:
            found = True
            cause = bandwidth.too_wide(self.task, self.tally)
            yield Finding(cause or _disagreement_in_words(self.task, biases), list(biases))
        if found:
            return
        from_form = static_check.doubts if self.elsewhere else static_check.omissions
        message = (
            from_form(problem, method)
            or outputs.lost_to_rounding(self.task)
            or bandwidth.too_wide(self.task, self.tally)
        )
        if message:
            yield Finding(message)

    def _measure(self, coverage: Coverage) -> Iterator[Finding]:
        if not self.thorough and static_check.is_settled(coverage):
            return
        if not (self.thorough and coverage.problem.has_fixed_length):
            coverage = _shortened(coverage)
        audit = Audit(self.task, coverage, radius_for(self.task, self.tally))
        suspects = self._suspects(audit)
        least = self.thorough or _LEAST_MEASURED
        traced = {p: audit.bias(p, least, suspects.enough) for p in suspects.parameters}
        harmful = {p: bias for p, bias in traced.items() if is_harmful(bias)}
        unexplained = self._unexplained(audit, suspects)
        if not (harmful or unexplained or suspects.saw_jumps):
            harmful = _unseen_biases(audit, suspects.saw_steep_slopes)
        self.measured |= traced | harmful

        may_refuse = self.thorough or not suspects.saw_jumps
        if (harmful or unexplained) and may_refuse and (flaw := _flaw_in_declaration(audit)):
            yield Finding(flaw, [*harmful, *unexplained], is_refusal=True)
            return
        if harmful:
            yield Finding(_description(self.task, coverage, harmful), list(harmful))
        for p, bias in unexplained.items():
            yield Finding(
                f"{self.task.label} has a bias of {bias} in "
                f"{self.task.problem.parameters.names('theta')[p]}, though no undeclared jump was "
                "found. Look for a stop_gradient or a wrong custom derivative.",
                [p],
            )
        is_open = not (self.thorough or suspects.saw_jumps or _can_be_cleared(coverage))
        if is_open and (message := static_check.doubt(coverage)):
            yield Finding(message)

    def _suspects(self, audit: Audit) -> _Suspects:
        if not audit.coverage.is_searchable:
            count = len(audit.radius) if static_check.doubt(audit.coverage) else 0
            enough = int(np.clip(self.tally.count if self.tally else 0, 4096, 2**16))
            return _Suspects(range(min(count, MOST_MEASURED)), self.thorough or enough)
        seen = audit.search(*self._allowance())
        parameters = [] if static_check.is_settled(audit.coverage) else seen.parameters
        enough = max(2048, 64 * seen.lanes // max(seen.jumps, 1))
        return _Suspects(parameters[:MOST_MEASURED], enough, bool(seen.jumps), seen.steep)

    def _allowance(self) -> tuple[int, float]:
        """Choose the lanes and the seconds to search.

        A gradient of 0 +- 0 gets a far longer search.
        """
        tally, seconds = self.tally, self.task.seconds
        if self.thorough:
            return self.thorough, math.inf
        if tally and not tally.moments[1].mean.any() and not tally.moments[1].squares.any():
            return max(2 * int(tally.count), 4096), max(seconds, 0.2)
        return 2048, _SHARE * seconds if seconds > 0.9 else _SECONDS

    def _unexplained(self, audit: Audit, suspects: _Suspects) -> Biases:
        """Measure the clear biases in parameters that are not suspects, if it is thorough."""
        others = [p for p in range(len(audit.radius)) if p not in suspects.parameters]
        count = MOST_MEASURED - len(suspects.parameters) if self.thorough else 0
        biases = {p: audit.bias(p, self.thorough, self.thorough) for p in others[:count]}
        self.measured |= biases
        # Samples rarely land on a steep slope, so there a standard error is not to be trusted.
        return {p: b for p, b in biases.items() if b.exceeds(5) and not suspects.saw_steep_slopes}


def _shortened(coverage: Coverage) -> Coverage:
    problem = coverage.problem
    if problem.steps <= _MOST_STEPS and not problem.recursion.batch:
        return coverage
    return coverage._replace(problem=problem.resized(min(problem.steps, _MOST_STEPS), 0))


def _can_be_cleared(coverage: Coverage) -> bool:
    """Tell whether measurements that found nothing would have met every jump that is in doubt."""
    if coverage.missing_terms and coverage.problem.parameters.size > MOST_MEASURED:
        return False
    verdicts = (coverage.sites.verdicts[site] for site in static_check.loose_sites(coverage))
    return all(v is Verdict.STAIRCASE for v in verdicts) or second_opinion.is_available(coverage)


def _unseen_biases(audit: Audit, steep: bool) -> Biases:
    """Measure the biases that a search cannot see. A declaration that has passed is spared."""
    task, coverage = audit.task, audit.coverage
    if not (coverage.adds_jump_terms and coverage.problem.declared):
        wanted = static_check.loose_sites(coverage) and second_opinion.is_available(coverage)
        return second_opinion.biases(task, coverage) if wanted else {}
    passed: list[bool] = coverage.problem.cache.get(_unseen_biases, list)
    if passed or coverage.flaw != "jumps":
        return {}
    if second_opinion.is_available(coverage):
        found = second_opinion.biases(task, coverage)
    else:
        parameters = range(0 if steep else min(len(task.theta), MOST_MEASURED))
        found = {p: bias for p in parameters if (bias := audit.bias(p, 512, 512, 4096)).exceeds(6)}
    passed.extend([True] * (not found))
    return found


def _flaw_in_declaration(audit: Audit) -> str | None:
    if not audit.coverage.adds_jump_terms:
        return None
    flaw = second_opinion.flaw_in_declaration(audit.task, audit.coverage.problem)
    remedy = "That makes the gradient wrong. Correct it, or leave out jumps= to have them found."
    return f"{flaw} {remedy}" if flaw else None


def _description(task: Task, coverage: Coverage, biases: Biases) -> str:
    """Describe the biases that jumps cause, with their likely place and the remedy."""
    problem, label = task.problem, task.label
    names, sites = problem.parameters.names("theta"), static_check.loose_sites(coverage)
    biases = dict(list(biases.items())[:MOST_MEASURED])
    sizes = ", ".join(f"{bias} in {names[p]}" for p, bias in biases.items())
    if not coverage.is_searchable:
        return f"{static_check.doubt(coverage)} The bias is about {sizes}."
    if coverage.problem.outputs != problem.outputs:
        remedy = "Use Auto() with order=2, or OverIPA(FDC())."
    elif sites:
        remedy = f"Look at {static_check.places(sites)}. {static_check.remedy(coverage, sites)}"
    elif coverage.adds_jump_terms and problem.declared:
        decisions = coverage.sites.having(Verdict.OPEN)
        where = f" The decisions are at {static_check.places(decisions)}." * bool(decisions)
        remedy = f"A jump is missing from jumps=, or its level is wrong.{where} Leave out jumps=."
    elif problem.recursion.finding == "never":
        remedy = "Leave out jumps= and use Auto(), or use FDC()."
    elif coverage.omitted:
        remedy = "Use Auto() or LR()."
    else:
        remedy = "Write the jump as a comparison and use Auto(), or use FDC()."
    return (
        f"The sample path {coverage.flaw} in {', '.join(names[p] for p in biases)}, which "
        f"{label.partition(';')[0]} does not account for. The bias is about {sizes}. {remedy}"
    )


def _disagreement_in_words(task: Task, biases: Biases) -> str:
    names = task.problem.parameters.names("theta")
    coverage = task.method._coverage(task.problem)[0]
    reach = coverage.sites.reach
    if reach.detachments:
        place = reach.detachments[0].quoted()
        cause = f"A stop_gradient at {place} may drop part of it. {static_check.ATTACH}"
    elif reach.custom_derivatives:
        cause = f"The derivative rule at {reach.custom_derivatives[0].quoted()} may be wrong."
    elif sites := static_check.loose_sites(coverage):
        cause = f"Look at {static_check.places(sites)}."
    else:
        cause = "The path may have a jump that no decision shows, or a slope too steep to sample."
    sizes = ", ".join(f"{bias} in {names[p]}" for p, bias in biases.items())
    about = f" The bias is about {sizes}." if sizes else ""
    return (
        f"The gradient is biased: {task.label.partition(';')[0]} disagrees with differences of the "
        f"values on common random numbers.{about} {cause} Use FDC(), or pass check=False "
        "if the difference is meant."
    )

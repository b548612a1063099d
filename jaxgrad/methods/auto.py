"""The default method."""

import dataclasses

from jaxgrad._analysis.dependence import dependence
from jaxgrad._analysis.hazards import steers_a_continuum
from jaxgrad._analysis.plan import finds_jumps, plan_for
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._ir.program import Site
from jaxgrad._model.cache import remembered
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.problem import Problem
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.events.dpa import EventDPA
from jaxgrad.methods.events.lr import knows_every_law
from jaxgrad.methods.events.needed import needed_terms
from jaxgrad.methods.jumps.base import JumpMethod, jumping_inputs
from jaxgrad.methods.lr import LR
from jaxgrad.methods.over_ipa import OverIPA, has_exact_hessian
from jaxgrad.methods.shared import scores
from jaxgrad.methods.shared.base import Method, Profile

_SHORT = 8  # Over so many steps, the reservoir can follow a fair share of the pairs.


@dataclasses.dataclass(frozen=True)
class Auto(JumpMethod):
    """Pathwise, plus a term for every jump: declared, found in the model, or of a discrete input.

    It is `IPA` where nothing jumps, and `DPA` where each condition can be solved for an input.
    Otherwise it is `LR` if that applies, and last `DPA` with sampled roots, which is slow. A
    policy that steers real numbers gets `LR` too, for its paths never merge. Where both `DPA` and
    `LR` apply to a chain or an event model, and n is 2,048 or more, a pilot chooses between them.
    `Estimate.method` says which. It is unbiased unless it warns.

    The Hessian of a continuous path is `OverIPA(DPA())`, which has no step. Where the path jumps,
    it is a central difference of the gradient, whose bias is measured.

    Args:
        slots: As for `DPA`.
    """

    def _for_events(self, order: int) -> Method:
        return EventDPA(DPA(slots=self.slots), is_default=True, holds_lives=True)

    def _variant(self, problem: Problem) -> Problem:
        if "scored" not in problem.recursion.variants or _scores_instead(problem):
            return problem
        is_better = _needs_scores(problem) and _scores_instead(problem.variant("scored"))
        return problem.variant("scored") if is_better else problem

    def _resolve(self, problem: Problem, order: int) -> Method:
        return self._choice(problem, order)._resolve(problem, order)

    def _profile(self, problem: Problem, order: int) -> Profile:
        chosen = self._choice(problem, order)._profile(problem, order)
        return chosen._replace(label=_route(problem), is_default=True)

    def _choice(self, problem: Problem, order: int = 1) -> Method:
        terms = DPA(slots=self.slots)
        if order == 2 and not jumping_inputs(problem) and has_exact_hessian(problem):
            return OverIPA(terms)
        return _scores_instead(problem) or terms


def _without_levels(problem: Problem) -> list[Site]:
    if not finds_jumps(problem):
        return []
    sampled = [site for group in plan_for(problem).sampled for site in group.members]
    return sampled + classify_sites(problem).having(Verdict.HIDDEN)


def _needs_scores(problem: Problem) -> bool:
    """Tell whether jump terms would be missing, slow, or noisy for want of pairs that merge."""
    never_merges = problem.steps > _SHORT and steers_a_continuum(problem)
    return never_merges or bool(_without_levels(problem))


def _scores_instead(problem: Problem) -> LR | None:
    return None if problem.recursion.bare or not _needs_scores(problem) else sound_scores(problem)


def rival_of_pairs(problem: Problem) -> tuple[Problem, LR] | None:
    """Give `LR` and its problem, if `Auto` would follow pairs for long and `LR` is unbiased too."""
    if isinstance(problem, EventProblem):
        return (problem, LR()) if needed_terms(problem) and knows_every_law(problem) else None
    has_terms = problem.steps > _SHORT and (jumping_inputs(problem) or plan_for(problem).groups)
    if not has_terms or _scores_instead(problem):
        return None
    scored = problem.variant("scored")
    method = None if scored.recursion.bare else sound_scores(scored)
    return (scored, method) if method else None


@remembered
def sound_scores(problem: Problem) -> LR | None:
    """Give `LR`, if theta moves no decision once the inputs are held at their values."""
    parts = dependence(problem, tuple(problem.shapes)).parts
    held = tuple(
        name
        for name in parts
        if "support" not in parts[name] and problem.inspect(name, scores.is_scorable)
    )
    supports_move = any("support" in dependence(problem, held).parts[name] for name in held)
    left = classify_sites(problem, held).having(Verdict.OPEN, Verdict.HIDDEN, Verdict.AUTHORED)
    if left or supports_move or not scores.scored_inputs(problem, held):
        return None
    return LR(inputs=None if len(held) == len(parts) else held)


@remembered
def _route(problem: Problem) -> str:
    """Give what `Auto` does on a problem, in words."""
    plan = plan_for(problem)
    places = ", ".join(dict.fromkeys(str(site.location) for site in _without_levels(problem)))
    if method := _scores_instead(problem):
        reason = f"no level can be derived at {places}" if places else "paths that part never merge"
        return f"Auto: {method._profile(problem, 1).label}, as {reason}"
    parts = [
        f"{title} for {', '.join(map(repr, dict.fromkeys(names)))}"
        for title, names in [
            ("jump terms", jumping_inputs(problem)),
            ("derived levels", [group.name for group in plan.derived]),
        ]
        if names
    ]
    if plan.sampled:
        parts.append(
            f"sampled roots (slow: no level can be derived at {places}, nor does LR apply)"
        )
    route = f"Auto: DPA, with {' and '.join(parts)}" if parts else "Auto: IPA"
    return f"{route}; {note}" if (note := problem.recursion.note) and (parts or places) else route

"""The static check: what a model's form says about a method's bias.

It needs no run, so it works under `jit`. It can prove a method sound, which spares the search for
jumps. It can find a bias that is certain, an *omission*. And it can name the lines that leave the
method in *doubt*, for a measurement to settle.
"""

from jaxgrad._analysis.hazards import frozen_draws
from jaxgrad._analysis.pivots import DISTANT
from jaxgrad._analysis.plan import finds_jumps, plan_for
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._ir.program import Site
from jaxgrad._model.problem import Problem
from jaxgrad.methods.shared.base import Coverage, Method, profile

_MOST_NAMED = 3
ATTACH = "If an environment detaches its state there, use Keyed(fn, ignore_stop_gradient=True)."


def _adds_found_terms(coverage: Coverage) -> bool:
    return coverage.adds_jump_terms and finds_jumps(coverage.problem.deciding, coverage.held)


def is_settled(coverage: Coverage) -> bool:
    """Tell whether it is certain that the method accounts for every jump, which spares a search."""
    found = coverage.sites
    fine = {Verdict.HARMLESS, *[Verdict.OPEN] * _adds_found_terms(coverage)}
    # Equality between numbers that no input reaches holds at single points, if not everywhere.
    left = [
        s
        for s, v in found.verdicts.items()
        if v not in fine and not (v is Verdict.FIXED and s.is_tie)
    ]
    return not (left or coverage.omitted or coverage.missing_terms)


def loose_sites(coverage: Coverage) -> list[Site]:
    """Give the sites that neither the method nor the model's author accounts for."""
    recursion = coverage.problem.deciding.recursion
    vouched = recursion.finding == "never" and (coverage.adds_jump_terms or not recursion.jumps)
    if vouched or coverage.flaw != "jumps":
        return []
    ignored = [] if _adds_found_terms(coverage) else [Verdict.OPEN]
    return coverage.sites.having(Verdict.HIDDEN, Verdict.STAIRCASE, *ignored)


def places(sites: list[Site]) -> str:
    """Give the source lines of some sites, in words."""
    named = list(dict.fromkeys(site.location.quoted() for site in sites))
    more = f" and {len(named) - _MOST_NAMED} more lines" * (len(named) > _MOST_NAMED)
    return ", ".join(named[:_MOST_NAMED]) + more


def remedy(coverage: Coverage, sites: list[Site]) -> str:
    """Say what a user can do about these sites, which no term accounts for."""
    found = coverage.sites
    verdicts = {found.verdicts[site] for site in sites}
    is_undeclared = Verdict.OPEN in verdicts and coverage.problem.recursion.jumps is None
    if is_undeclared and found.custom_derivatives:
        return (
            f"The model sets a derivative of its own at {found.custom_derivatives[0]}, so no "
            "jump term was added. If that accounts for the jump, say so with jumps=False. If not, "
            f"use Auto() with jumps=True.{f' {ATTACH}' * bool(found.reach.detachments)}"
        )
    if Verdict.OPEN in verdicts:
        return "Use Auto(), which accounts for it. If nothing jumps there, say so with jumps=False."
    if Verdict.HIDDEN in verdicts:
        return (
            "A while_loop, a callback or a key of jax.random that is used twice hides the "
            "decision, or the operation is not proved continuous. Give each draw a key of its own, "
            "write an inner loop as a lax.scan, or use FDC(). If nothing jumps there, say so with "
            "jumps=False."
        )
    return (
        "Only discrete inputs reach the decision, so the expectation is a staircase in theta. Use "
        "FDC() with a step that spans several of its steps."
    )


def omissions(problem: Problem, method: Method) -> str | None:
    """Describe the bias that is certain from the model's form, or give None if there is none."""
    if draws := frozen_draws(problem):
        return (
            f"The model draws with jax.random at {draws[0].quoted()}, from a key that is the same "
            "in every replication, so that randomness is never averaged over. Wrap a function of "
            "(theta, key) as jg.Keyed(fn), or make the draw an input. If it is meant to be fixed, "
            "draw it outside the model."
        )
    if omitted := [name for coverage in method._coverage(problem)[:1] for name in coverage.omitted]:
        return (
            f"theta moves the probabilities of {', '.join(map(repr, omitted))}, whose draws pass "
            f"no derivative, so {profile(method, problem).label} is biased. Use Auto() or LR()."
        )
    return None


def doubts(problem: Problem, method: Method) -> str | None:
    """Describe any bias that the model's form makes certain or leaves possible."""
    found = (doubt(coverage) for coverage in method._coverage(problem))
    return omissions(problem, method) or next(filter(None, found), None)


def without_a_run(problem: Problem, method: Method) -> str | None:
    """Give the warning for when no values can be compared: any doubt, or a stopped derivative."""
    if found := doubts(problem, method):
        return found
    recursion = problem.deciding.recursion
    is_meant = recursion.finding == "never" and not recursion.jumps
    for coverage in method._coverage(problem)[:1]:
        if not is_meant and (stops := coverage.sites.reach.detachments):
            return (
                "The gradient may be biased: a value that theta moves passes through a "
                f"stop_gradient at {stops[0].quoted()}. {ATTACH} If it is meant, say so with "
                "jumps=False."
            )
    return None


def doubt(coverage: Coverage) -> str | None:
    """Describe the jumps that the model's form allows and this coverage leaves out, if any."""
    if coverage.missing_terms:
        return (
            "The gradient may be biased: IPA leaves out the terms for "
            f"{', '.join(coverage.missing_terms)}, which theta moves. Use Auto()."
        )
    if not (sites := loose_sites(coverage)):
        return None
    return (
        f"The gradient may be biased: theta moves a decision at {places(sites)}, which "
        f"{profile(coverage.method, coverage.problem).label} does not account for. "
        f"{remedy(coverage, sites)}"
    )


def listing(problem: Problem, method: Method) -> tuple[str, ...]:
    """List each line at which theta moves a decision, and what the method does about it."""
    coverage, verdicts = method._coverage(problem)[:1], classify_sites(problem.deciding).verdicts
    rows = (f"{site.location}: {_handling(site, v, *coverage)}" for site, v in verdicts.items())
    return tuple(dict.fromkeys(rows))


def _handling(site: Site, verdict: Verdict, coverage: Coverage | None = None) -> str:
    if verdict in (Verdict.HARMLESS, Verdict.FIXED, Verdict.STAIRCASE):
        return verdict.value
    if coverage is None:
        return "the differences span it"
    problem = coverage.problem.deciding
    twins = [
        s for s in coverage.sites.verdicts if (s.location, s.kind) == (site.location, site.kind)
    ]
    if not twins:
        return "it stays put while the inputs are held by value"
    has_terms = coverage.adds_jump_terms and not coverage.missing_terms
    if has_terms and problem.declared:
        return "it is left to the levels in jumps="
    if has_terms and verdict is Verdict.OPEN and not coverage.is_searchable:
        return "it has a term"
    routes = [
        f"a level is derived for {group.name!r}"
        + f", drawn {group.lag} step(s) before" * bool(group.lag)
        if group.name
        else "its roots are sampled" + " over the whole run" * (group.route == DISTANT)
        for group in plan_for(problem, coverage.held).groups
        if has_terms and site.location in {member.location for member in group.members}
    ]
    if routes:
        return " and ".join(dict.fromkeys(routes))
    return verdict.value if verdict is not Verdict.OPEN else "no term accounts for it"

"""What a method does about each of a model's sites. It needs no run, so it works under `jit`."""

from jaxgrad._analysis.hazards import frozen_draws
from jaxgrad._analysis.pivots import DISTANT
from jaxgrad._analysis.plan import finds_jumps, plan_for
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._ir.program import Site
from jaxgrad._model.problem import Problem
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.events.dpa import EventDPA
from jaxgrad.methods.events.lr import EventLR
from jaxgrad.methods.events.structure import process_of
from jaxgrad.methods.shared.base import Coverage, Method
from jaxgrad.methods.shared.pathwise import Pathwise

_MOST_NAMED = 3


def _adds_found_terms(coverage: Coverage) -> bool:
    return coverage.declared and finds_jumps(coverage.problem, coverage.held)


def is_settled(coverage: Coverage) -> bool:
    """Whether it is certain that the method accounts for every jump, which spares a search."""
    found = classify_sites(coverage.problem, coverage.held)
    fine = {Verdict.HARMLESS, *[Verdict.OPEN] * _adds_found_terms(coverage)}
    # Equality between numbers that no input reaches holds at single points, if not everywhere.
    left = [
        s
        for s, v in found.verdicts.items()
        if v not in fine and (v, s.kind) != (Verdict.FIXED, "tie")
    ]
    return not (left or found.doubtful or coverage.method._omitted(coverage.problem))


def loose_sites(coverage: Coverage) -> list[Site]:
    """Those that neither the method nor the model's author accounts for."""
    recursion = coverage.problem.recursion
    vouched = recursion.finding == "never" and (coverage.declared or not recursion.jumps)
    if vouched or coverage.flaw != "jumps":
        return []
    ignored = [] if _adds_found_terms(coverage) else [Verdict.OPEN]
    return classify_sites(coverage.problem, coverage.held).having(
        Verdict.HIDDEN, Verdict.STAIRCASE, *ignored
    )


def places(sites: list[Site]) -> str:
    named = list(dict.fromkeys(site.location.quoted() for site in sites))
    more = f" and {len(named) - _MOST_NAMED} more lines" * (len(named) > _MOST_NAMED)
    return ", ".join(named[:_MOST_NAMED]) + more


def remedy(coverage: Coverage, sites: list[Site]) -> str:
    found = classify_sites(coverage.problem, coverage.held)
    verdicts = {found.verdicts[site] for site in sites}
    if (
        Verdict.OPEN in verdicts
        and found.custom_derivatives
        and coverage.problem.recursion.jumps is None
    ):
        return (
            f"The model sets a derivative of its own at {found.custom_derivatives[0]}, so no "
            "jump term was added. If that accounts for the jump, say so with jumps=False. If not, "
            "use Auto() with jumps=True."
        )
    if Verdict.OPEN in verdicts:
        return "Use Auto(), which accounts for it. If nothing jumps there, say so with jumps=False."
    if Verdict.HIDDEN in verdicts:
        return (
            "A while_loop, a callback, jax.random or an unknown operation hides the decision. Use "
            "lax.scan for the loop and the model's uniforms or inputs for the draws, or use FDC()."
        )
    return (
        "Only discrete inputs reach the decision, so the expectation is a staircase in theta. Use "
        "FDC() with a step that spans several of its steps."
    )


def omissions(problem: Problem, method: Method) -> str | None:
    """The bias that is certain from the model's form."""
    if draws := frozen_draws(problem):
        return (
            f"The model draws with jax.random at {draws[0].quoted()}, from a key that is the same "
            "in every replication, so that randomness is never averaged over. Wrap a function of "
            "(theta, key) as jg.Keyed(fn), or make the draw an input. If it is meant to be fixed, "
            "draw it outside the model."
        )
    if omitted := method._omitted(problem):
        return (
            f"theta moves the probabilities of {', '.join(map(repr, omitted))}, whose draws pass "
            f"no derivative, so {method._label(problem)} is biased. Use Auto() or LR()."
        )
    return None


def doubts(problem: Problem, method: Method) -> str | None:
    """That, or else the bias that the model's form allows."""
    if certain := omissions(problem, method):
        return certain
    if problem.process:
        return _doubts_of_events(problem, method)
    found = (_doubt(coverage, method._label(problem)) for coverage in method._coverage(problem))
    return next(filter(None, found), None)


def _doubt(coverage: Coverage, label: str) -> str | None:
    if not (sites := loose_sites(coverage)):
        return None
    return (
        f"The gradient may be biased: theta moves a decision at {places(sites)}, which {label} "
        f"does not account for. {remedy(coverage, sites)}"
    )


def _doubts_of_events(problem: Problem, method: Method) -> str | None:
    if isinstance(method, Pathwise) and (terms := EventDPA(DPA()).titles(problem)):
        return (
            f"The gradient may be biased: IPA leaves out the terms for {', '.join(terms)}, which "
            "theta moves. Use Auto()."
        )
    if method._takes_steps(1):
        return None
    chain = process_of(problem).transitions.chain
    held = tuple(chain.shapes) if isinstance(method, EventLR) else ()
    return _doubt(Coverage(chain, method, held, declared=True), method._label(problem))


def listing(problem: Problem, method: Method) -> tuple[str, ...]:
    """Each line at which theta moves a decision, and what the method does about it."""
    if problem.process:
        verdicts = classify_sites(problem.process.transitions.chain).verdicts
        handled = {Verdict.OPEN: "it has a term"} if isinstance(method, EventDPA) else {}
        said = (f"{site.location}: {handled.get(v, v.value)}" for site, v in verdicts.items())
        return tuple(dict.fromkeys(said))
    coverage = next(iter(method._coverage(problem)), None)
    rows = (
        f"{site.location}: {_handling(problem, coverage, site)}"
        for site in classify_sites(problem).verdicts
    )
    return tuple(dict.fromkeys(rows))


def _handling(problem: Problem, coverage: Coverage | None, site: Site) -> str:
    verdict = classify_sites(problem).verdicts[site]
    if verdict in (Verdict.HARMLESS, Verdict.FIXED, Verdict.STAIRCASE):
        return verdict.value
    if coverage is None:
        return "the differences span it"
    found = classify_sites(problem, coverage.held)
    twins = [s for s in found.verdicts if (s.location, s.kind) == (site.location, site.kind)]
    if not twins:
        return "it stays put while the inputs are held by value"
    if coverage.declared and problem.declared:
        return "it is left to the levels in jumps="
    routes = [
        f"a level is derived for {group.name!r}"
        + f", drawn {group.lag} step(s) before" * bool(group.lag)
        if group.name
        else "its roots are sampled" + " over the whole run" * (group.route == DISTANT)
        for group in plan_for(problem, coverage.held).groups
        if coverage.declared and not set(twins).isdisjoint(group.members)
    ]
    if routes:
        return " and ".join(dict.fromkeys(routes))
    return verdict.value if verdict is not Verdict.OPEN else "no term accounts for it"

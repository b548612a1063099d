"""Classifies the sites of a model: every place at which its path may jump as theta moves.

A site matters only if theta moves its guard, and its decision reaches the cost. Of those, `kinks`
clears the ones at which both branches agree. For the rest, what else reaches the guard decides:

    u > theta              a continuous input: OPEN, so a jump term can account for it
    poisson_draw > theta   only discrete inputs: a STAIRCASE
    1.0 > theta            no input: FIXED
    the same, in a while loop or behind an operation with no row: HIDDEN
"""

import collections
import dataclasses
import enum
import functools
import math
from collections.abc import Hashable, Iterator

import numpy as np

from jaxgrad._analysis import pivots
from jaxgrad._analysis.abstract.constants import entries_read
from jaxgrad._analysis.kinks import Kinks
from jaxgrad._analysis.piecewise_levels import by_pieces
from jaxgrad._analysis.reach import Reach
from jaxgrad._analysis.singularities import add_singular_sites
from jaxgrad._analysis.step import StepProgram, is_built_in, read_step
from jaxgrad._ir.location import Location
from jaxgrad._ir.program import Site, Value
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


class Verdict(enum.Enum):
    """A verdict says what a site whose guard moves with theta means for a gradient."""

    HARMLESS = "nothing jumps there"
    FIXED = "no random input reaches it, so it changes only at isolated values of theta"
    STAIRCASE = "only discrete inputs reach it, so the expectation is a staircase"
    HIDDEN = "it cannot be followed"
    AUTHORED = "it is left to the custom derivative around it"
    OPEN = "the path may jump there"


@dataclasses.dataclass(frozen=True, eq=False)
class Classification:
    """The sites of a problem, along a path on which the inputs `held` keep their outcomes.

    Attributes:
        verdicts: For each site that moves and that can affect the output.
        unmoved: The other sites that the inputs can flip.
        pivots: For each open site, or else for the sites of its pieces.
        custom_derivatives: Where the model's author has set a derivative that reaches the output.
            That may be the jumps' own term.
    """

    step: StepProgram
    reach: Reach
    verdicts: dict[Site, Verdict]
    unmoved: list[Site]
    pivots: dict[Site, pivots.Pivots]
    custom_derivatives: list[Location]

    def having(self, *verdicts: Verdict) -> list[Site]:
        return [site for site, verdict in self.verdicts.items() if verdict in verdicts]


def classify_sites(problem: Problem, held: tuple[str, ...] = ()) -> Classification:
    """Classify a problem's sites. A problem that only extends or resizes another shares them."""
    return _classify(problem.core, tuple(name for name in held if name not in problem.discrete))


@remembered
def _classify(problem: Problem, held: tuple[str, ...]) -> Classification:
    step = read_step(problem, held)
    reach = Reach(step)
    if add_singular_sites(reach, problem):
        reach = Reach(step)
    trusted = problem.recursion.finding == "always"
    classifier = _Classifier(reach, [] if trusted else reach.custom_derivatives)
    verdicts = dict(classifier.verdicts())
    opened = [site for site, verdict in verdicts.items() if verdict is Verdict.OPEN]
    unsure = frozenset(name for name in held if not problem.inspect(name, is_built_in))
    choose = functools.partial(pivots.choose_pivots, step, unsure=unsure)
    chosen, written = choose(opened) if opened else {}, step.program.sites
    for site, found in chosen.items():
        found.route[classifier.unread(site)] = pivots.IDLE
    unsolved = {s: p for s, p in chosen.items() if (p.route >= pivots.LOCAL).any()}
    pieces = by_pieces(reach, {s: p for s, p in unsolved.items() if not s.is_remote}, choose)
    pieces = {site: found for site, found in pieces.items() if _can_be_used(problem, step, found)}
    for site, found in chosen.items():
        if site in pieces:
            continue
        is_sampled = site in unsolved
        if site.is_remote and is_sampled:
            del verdicts[site]
        elif (found.route == pivots.IDLE).all():
            verdicts[site] = Verdict.HARMLESS if site.is_tie else classifier.without_density(site)
        elif is_sampled and site.guard in reach.irreversible:
            verdicts[site] = Verdict.HIDDEN
        elif (found.route == pivots.DISTANT).any() and not problem.has_fixed_length:
            # The search for such a root needs a table of all the run's uniforms.
            verdicts[site] = Verdict.HIDDEN
    unmoved = [site for site in written if site not in verdicts and reach.can_flip(site)]
    opened = [site for site in opened if verdicts.get(site) is Verdict.OPEN]
    chosen = {s: p for site in opened for s, p in pieces.get(site, {site: chosen[site]}).items()}
    return Classification(step, reach, verdicts, unmoved, chosen, classifier.custom_derivatives)


def _can_be_used(problem: Problem, step: StepProgram, pieces: dict[Site, pivots.Pivots]) -> bool:
    """Tell whether there are pieces, none of which has its level in a stand-in for event times."""
    shapes = pivots.continuous_inputs(step)
    is_stand_in = [name in problem.recursion.stand_ins for name in shapes]
    barred = np.repeat(is_stand_in, list(map(math.prod, shapes.values())))
    return bool(pieces) and not any(
        barred[p.place[p.route != pivots.IDLE]].any() for p in pieces.values()
    )


class _Classifier:
    def __init__(self, reach: Reach, custom_derivatives: list[Location]) -> None:
        self.reach, self.custom_derivatives = reach, custom_derivatives
        self._decisions: dict[Site, list[Value]] = collections.defaultdict(list)

    def verdicts(self) -> Iterator[tuple[Site, Verdict]]:
        """Give each site's verdict.

        Of several sites that have one guard, the first stands for all.
        """
        reach, kinks = self.reach, functools.cache(Kinks)
        first: dict[Hashable, Site] = {}
        for program, site in reach.lines:
            if not (isinstance(site, Site) and site.guard in reach.moving):
                continue
            if site.decision not in reach.live:
                continue
            if site.kind == "tied steps" and not reach.may_rest(site.guard):
                continue
            if site in kinks(program):
                yield site, Verdict.HARMLESS
                continue
            twin = first.setdefault((site.kind, site.guard, site.active), site)
            self._decisions[twin].append(site.decision)
            if twin is site:
                yield site, self._verdict(site)

    def unread(self, site: Site) -> np.ndarray:
        """Mark the entries of a comparison, or of another on its guard, that nothing uses."""
        decisions, program = self._decisions[site], self.reach.step.program
        if any(decision.dtype != bool or decision.shape != site.shape for decision in decisions):
            return np.zeros(site.size, bool)
        return ~np.any([entries_read(program, decision) for decision in decisions], axis=0)

    def without_density(self, site: Site) -> Verdict:
        """Judge a site whose guard has no slope in any continuous input."""
        reach = self.reach
        is_keyed = site.guard in reach.keyed
        never_ties = site.is_tie and not (is_keyed and reach.may_rest(site.guard))
        if site.guard not in reach.random or never_ties:
            return Verdict.FIXED
        return Verdict.HIDDEN if site.in_while or is_keyed else Verdict.STAIRCASE

    def _verdict(self, site: Site) -> Verdict:
        if site.in_custom_rule and self.custom_derivatives:
            return Verdict.AUTHORED
        if site.kind == "unknown" and site.decision in self.reach.random:
            # A key may be what makes it random.
            return Verdict.HIDDEN
        if site.guard not in self.reach.dense:
            return self.without_density(site)
        if site.is_tie and site.in_while and not self.reach.may_rest(site.guard):
            return Verdict.HARMLESS
        return Verdict.HIDDEN if site.in_while or site.kind == "unknown" else Verdict.OPEN

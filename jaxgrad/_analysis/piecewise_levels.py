"""Finds levels piece by piece, for the guards that are monotone in no one input.

The guard `max(x) - theta` can pass zero only where one of its pieces `x[i] - theta` does. Each
piece has a level in a pivot of its own, and that level counts if the whole guard changes its sign
there too. So a site is replaced by sites for its pieces, once every one of them can be solved.

In a chain, a piece may read nothing but the state, as the running maximum `m` does in
`maximum(m, x) - theta`. It then had the same value at the end of the step before, so it becomes a
guard of that step's next state, and is opened in turn. Here that gives the pieces `x - theta` and
`m - theta` again, so by induction the levels of `x` are all that there are.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxgrad._analysis.pieces import PieceBuilder
from jaxgrad._analysis.pivots import IDLE, PRESUMED, Pivots
from jaxgrad._analysis.reach import Reach
from jaxgrad._ir.program import Program, Site

ChoosePivots = Callable[[Sequence[Site]], dict[Site, Pivots]]

_MOST_ROUNDS = 6  # Each round opens one more choice, or goes back one more step.
_MOST_SITES, _MOST_GUARDS = 48, 2**14  # These limit the pieces of one site.


def by_pieces(
    reach: Reach, unsolved: dict[Site, Pivots], choose: ChoosePivots
) -> dict[Site, dict[Site, Pivots]]:
    """Give the sites of the pieces and their pivots, for each site whose pieces all have levels.

    The sites that are returned have been added to the step's program.

    Args:
        unsolved: Sites that have a guard with no level, and their pivots.
        choose: Gives the pivots of some sites of the program.
    """
    homes = {line: program for program, line in reach.lines if line in unsolved}
    builders = {program: PieceBuilder(program, reach.dense) for program in set(homes.values())}
    searches = [
        _PieceSearch(reach, site, found, homes[site], builders[homes[site]])
        for site, found in unsolved.items()
        if site.kind == "threshold"
    ]
    for _ in range(_MOST_ROUNDS):
        searches = [search for search in searches if search.refine()]
        if not (candidates := [site for search in searches for site in search.open]):
            break
        found = choose(candidates)
        for search in searches:
            search.judge(found)
    results = {search.site: search.solved for search in searches if not search.open}
    kept = {piece for pieces in results.values() for piece in pieces}
    for program in builders:
        program.lines[:] = [
            line for line in program.lines if not getattr(line, "whole", None) or line in kept
        ]
    return results


class _PieceSearch:
    """The search for the pieces of one site.

    Attributes:
        open: The sites that have no levels yet, or that have not been judged.
        solved: The sites whose guards all have levels.
    """

    def __init__(
        self, reach: Reach, site: Site, found: Pivots, program: Program, builder: PieceBuilder
    ) -> None:
        self.site, self.open = site, [site]
        self.solved: dict[Site, Pivots] = {}
        self._step, self._program, self._builder = reach.step, program, builder
        self._is_idle = (found.route == IDLE).reshape(site.shape)
        self._wholes = {site.guard} if site.active is None else set()

    def refine(self) -> bool:
        """Replace each open site by new ones, and tell whether the search can go on."""
        found = [self._moved_back_a_step(site) for site in self.open]
        found = [
            self._opened(s) if own is None else own for s, own in zip(self.open, found, strict=True)
        ]
        if any(own is None for own in found):
            return False
        self.open = [site for own in found for site in own or ()]
        self._program.lines += self.open
        sites = [*self.open, *self.solved]
        return len(sites) <= _MOST_SITES and sum(site.size for site in sites) <= _MOST_GUARDS

    def judge(self, found: dict[Site, Pivots]) -> None:
        """Set aside the open sites whose guards all have levels, or have no roots."""
        sites, self.open = self.open, []
        for site in sites:
            route, more = found[site].route, len(site.shape) - len(self.site.shape)
            is_idle = np.expand_dims(self._is_idle, tuple(len(site.repeats) + np.arange(more)))
            route[np.broadcast_to(is_idle, site.shape).ravel()] = IDLE
            if (route > PRESUMED).any():
                self.open.append(site)
            elif (route != IDLE).any():
                self.solved[site] = found[site]

    def _opened(self, site: Site) -> list[Site] | None:
        pieces, whole = self._builder.pieces(site.guard), site.whole or site
        return [dataclasses.replace(whole, guard=piece, whole=whole) for piece in pieces] or None

    def _moved_back_a_step(self, site: Site) -> list[Site] | None:
        """Give the sites that stand for this one a step earlier, or None if it reads a draw."""
        step = self._step
        if self._program is not step.program or not step.state:
            return None
        following = dict(zip(step.state, step.following, strict=True))
        if (guard := self._builder.substituted(site.guard, following)) is None:
            return None
        if guard in self._wholes:
            return []
        self._wholes.add(guard)
        earlier = dataclasses.replace(site, guard=guard, active=None, whole=None)
        self._program.lines.append(earlier)
        return [dataclasses.replace(earlier, whole=earlier)]

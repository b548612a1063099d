"""Sorts the guards of a problem's open sites into groups whose roots are found the same way."""

import collections
import dataclasses
import functools
import math

import numpy as np

from jaxgrad._analysis import pivots
from jaxgrad._analysis.abstract.domain import ANY
from jaxgrad._analysis.sites import Classification, classify_sites
from jaxgrad._analysis.step import StepProgram
from jaxgrad._ir.program import Site
from jaxgrad._model.problem import Problem

NOWHERE = 2**31 - 1  # A decision that is not watched has this position.


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Some guards, as one vector.

    Attributes:
        lag: The steps from the pivot's draw to the decision.
        name: The input that holds the pivots, if the levels are derived.
        members: For each site, the indices of its guards.
        elements: For each guard, its pivot within that input.
    """

    route: int
    lag: int
    name: str
    form: int
    members: dict[Site, np.ndarray]
    elements: np.ndarray

    @property
    def size(self) -> int:
        return len(self.elements)

    @property
    def has_pieces(self) -> bool:
        """Tell whether some of the guards are pieces of others."""
        return any(site.whole for site in self.members)

    @property
    def stepped(self) -> np.ndarray:
        """Tell whether each guard has a root at every whole number."""
        return np.concatenate([np.full(len(k), s.is_stepped) for s, k in self.members.items()])


@dataclasses.dataclass(frozen=True, eq=False)
class JumpPlan:
    """How the jumps that were found are accounted for.

    Attributes:
        positions: For each site that an input can flip, its decisions' places in a step's order.
            A root belongs to the first that differs between its sides.
        span: The number of those places.
        random_state: For each array of the state, whether it may have a slope in earlier inputs.
    """

    step: StepProgram | None = None
    groups: tuple[Group, ...] = ()
    positions: dict[Site, np.ndarray] = dataclasses.field(default_factory=dict)
    span: int = 0
    random_state: tuple[bool, ...] = ()

    def by(self, *routes: int) -> list[Group]:
        return [group for group in self.groups if group.route in routes]

    @property
    def derived(self) -> list[Group]:
        return self.by(pivots.DERIVED, pivots.PRESUMED)

    @property
    def sampled(self) -> list[Group]:
        return self.by(pivots.LOCAL, pivots.DISTANT)

    @property
    def may_tie(self) -> bool:
        """Tell whether some pivot has several derived levels, which could then coincide."""
        return any(np.bincount(group.elements).max() > 1 for group in self.derived)

    @property
    def is_crowded(self) -> bool:
        """Tell whether a pivot may have so many levels that the margins around them add up."""
        return any(
            g.stepped.any() or (g.name and np.bincount(g.elements).max() > 64) for g in self.groups
        )

    @property
    def lag(self) -> int:
        return max((group.lag for group in self.groups), default=0)


def finds_jumps(problem: Problem, held: tuple[str, ...] = ()) -> bool:
    """Tell whether jumps are to be found: not if they are declared, or may have hand-made terms."""
    return (
        problem.recursion.finding != "never"
        and not classify_sites(problem, held).custom_derivatives
    )


def plan_for(problem: Problem, held: tuple[str, ...] = ()) -> JumpPlan:
    """Plan how the jumps of a problem get their terms, with some inputs held at their values."""
    if not finds_jumps(problem, held):
        return JumpPlan()
    found = classify_sites(problem, held)
    return problem.core.cache.get(found, functools.partial(_plan, found))


def _plan(found: Classification) -> JumpPlan:
    shapes = pivots.continuous_inputs(found.step)
    names, starts = list(shapes), np.cumsum([0, *map(math.prod, shapes.values())])
    positions, span = found.step.program.positions([*found.pivots, *found.unmoved])
    sorted_out = collections.defaultdict(dict)  # type: ignore[var-annotated]
    for site, (route, lag, place, form, _) in found.pivots.items():
        positions[site] = np.where(route == pivots.IDLE, NOWHERE, positions[site])
        derived = route <= pivots.PRESUMED
        which = np.searchsorted(starts, place, side="right") - 1
        traits = [which, form, np.full(site.size, site.is_stepped)]
        keys = np.column_stack(
            [route, lag * (route != pivots.DISTANT), *(t * derived for t in traits)]
        )
        for key in np.unique(keys[route != pivots.IDLE], axis=0):
            indices = np.flatnonzero((keys == key).all(1))
            sorted_out[tuple(key.tolist())][site] = indices, (place - starts[which])[indices]
    groups = [
        Group(
            route,
            lag,
            name=names[which] if route <= pivots.PRESUMED else "",
            form=form if route <= pivots.PRESUMED else ANY,
            members={site: indices for site, (indices, _) in listed.items()},
            elements=np.concatenate([elements for _, elements in listed.values()]),
        )
        for (route, lag, which, form, _), listed in sorted_out.items()
    ]
    random_state = tuple(value in found.reach.dense for value in found.step.state)
    return JumpPlan(found.step, tuple(groups), positions, span, random_state)

"""Chooses for each guard the input to solve it for, and proves what can be of the solution.

The abstract interpreter describes a guard by its input of highest rank, so each ranking of the
inputs offers one pivot. A few rankings are tried, and each guard keeps the best offer. Any pivot
that passes gives an unbiased term. Conditioning on the others leaves a density in this one, which
is the conditional Monte Carlo of Fu and Hu (1997), "Conditional Monte Carlo".

For example, `sin(a) + b > theta` has the form ANY in `a`, and is affine in `b`. So its route is
DERIVED, with the pivot `b`. In a chain the pivot may have been drawn some steps earlier: its lag.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad._analysis.abstract import interpreter, transfer
from jaxgrad._analysis.abstract.combining import combine
from jaxgrad._analysis.abstract.constants import Fact
from jaxgrad._analysis.abstract.domain import (
    AFFINE,
    ANY,
    MAYBE,
    NEVER,
    UNLIKELY,
    AbstractValue,
    join_forms,
    where,
)
from jaxgrad._analysis.step import StepProgram
from jaxgrad._ir.program import Node, Site

IDLE, DERIVED, PRESUMED, LOCAL, DISTANT = range(5)
"""The routes to a guard's roots, best first.

IDLE: it has none. DERIVED: it is monotone in the pivot, and has a slope in no other input where it
has none in that. PRESUMED: the same, unless some function of theta is exactly 0. LOCAL: wherever it
has a slope, it has one in an input of one known step. DISTANT: nothing is known.
"""

_FEW = 8  # Up to so many elements, or columns, are each tried as the pivot.
# A pivot with a smaller share of a guard's spread would hardly ever meet its level.
_LEAST_SHARE = 2e-4
_SMALL = 4  # With so few inputs, sampling a function's roots is better than presuming.


class Pivots(NamedTuple):
    """Flat arrays, with an entry for each guard of a site."""

    route: np.ndarray
    lag: np.ndarray  # This is the steps from the draw to the decision.
    place: np.ndarray  # This is the pivot's position among a step's continuous inputs.
    form: np.ndarray
    gain: np.ndarray


def continuous_inputs(step: StepProgram) -> dict[str, tuple[int, ...]]:
    """Give the shape of each of a step's continuous inputs, by name."""
    return {n: node.outputs[0].shape for n, node in step.draws.items() if n not in step.discrete}


def choose_pivots(
    step: StepProgram, sites: Sequence[Site], unsure: frozenset[str]
) -> dict[Site, Pivots]:
    """Choose the best pivots that any of several rankings proves.

    Inputs `unsure` may have atoms.
    """
    shapes = continuous_inputs(step)
    size = sum(map(math.prod, shapes.values()))
    nodes = step.program.nodes  # To try every ranking on a large program would take too long.
    is_large = len(nodes) > 500 or size > 10_000 or any(node.loop for node in nodes)
    presume = bool(step.state) or size > _SMALL
    best: dict[Site, Pivots] = {}
    for ranks in _rankings(shapes, size):
        history = _analyse_steps(step, shapes, ranks, unsure)
        for site in sites:
            new = _routes(site, history, ranks, presume)
            old = best.setdefault(site, new)
            better = _is_better(new, old)
            best[site] = Pivots(*(np.where(better, *pair) for pair in zip(new, old, strict=True)))
        if is_large and all((found.route <= PRESUMED).all() for found in best.values()):
            break
    return best


def _is_better(new: Pivots, old: Pivots) -> np.ndarray:
    """Compare two choices of pivot. A weak one has a large variance, which outweighs its speed."""
    stronger, weaker = new.gain > 4 * old.gain, old.gain > 4 * new.gain
    quicker = (new.route < old.route) | ((new.route == old.route) & (new.form < old.form))
    solved = (new.route <= PRESUMED) & (old.route <= PRESUMED) & (new.route != IDLE)
    return np.where(solved, stronger | (quicker & ~weaker), quicker)


def _rankings(shapes: dict[str, tuple[int, ...]], size: int) -> Iterator[np.ndarray]:
    """Rank the elements of a step's inputs in several ways. The last ranks them all alike."""
    places = np.arange(size)
    groups = np.split(places, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    orders = [places, places[::-1]]
    for group, shape in zip(groups, shapes.values(), strict=False):
        layouts = [group]
        if len(shape) > 1:  # A scan may run over either axis, and read any column.
            for grid in (group.reshape(shape[0], -1), group.reshape(-1, shape[-1]).T):
                layouts += [
                    np.roll(grid, k, 1).ravel() for k in range(min(grid.shape[1], _FEW // 2))
                ]
        orders += [np.append(np.setdiff1d(places, group), layout) for layout in layouts]
    orders += [np.append(np.delete(places, p), p) for p in places if size <= _FEW]
    yield from {order.tobytes(): np.argsort(order) for order in orders}.values()
    yield np.zeros(size, int)


def _analyse_steps(
    step: StepProgram, shapes: dict[str, tuple[int, ...]], ranks: np.ndarray, unsure: frozenset[str]
) -> list[interpreter.AbstractGuards] | None:
    """Analyse the guards at each step until they repeat, or give None if they never do."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    own = dict(zip(shapes, np.split(ranks, ends[:-1]), strict=False))
    theta = [Fact(AbstractValue.fixed(np.full(value.shape, UNLIKELY))) for value in step.theta]
    state = [fact.abstract for fact in interpreter.analyse(step.start, theta)[0]]
    history: list[interpreter.AbstractGuards] = []

    def draw(node: Node, parts: Sequence[Fact]) -> list[Fact]:
        name = node.params["name"]
        if name in step.discrete:
            found = transfer.unknown(node, parts)
            moves = bool(node.params["slopes"])
            return [Fact(found[0] if moves else found[0].without_slope()), Fact(found[1])]
        rank = own[name].reshape(shapes[name]) + len(history) * len(ranks)
        older = any(not part.is_known and part.abstract.sloped.any() for part in parts)
        sizes = {
            part: fact.abstract.gain for part, fact in zip(node.params["parts"], parts, strict=True)
        }
        spread = sizes.get("scale", np.maximum(sizes.get("low", 0), sizes.get("high", 1)))
        drawn = AbstractValue.drawn(rank, AFFINE, older, spread)
        if name in unsure:
            drawn = drawn.having(form=ANY, flat=MAYBE, leak=MAYBE * older)
        # A law that follows a draw of higher rank in the same step passes that pivot on.
        law = transfer.everything([p.abstract for p in parts if not p.is_known], "unknown")
        return [Fact(where(law.pivot > rank, combine([drawn, law], "unknown"), drawn))]

    while len(history) < interpreter.MOST_ROUNDS:
        results, guards = interpreter.analyse(step.program, [*theta, *map(Fact, state)], draw)
        history.append(guards)
        before, state = state, [fact.abstract for fact in results[: len(state)]]
        pairs = zip(before, state, strict=True)
        if all(interpreter.shifted(a, len(ranks)).matches(b) for a, b in pairs):
            return history
    return None


def _routes(
    site: Site, history: list[interpreter.AbstractGuards] | None, ranks: np.ndarray, presume: bool
) -> Pivots:
    if history is None:
        return Pivots(*np.broadcast_arrays(np.full(site.size, DISTANT), 0, 0, ANY, 1.0))
    m = AbstractValue(
        *(
            np.stack(f).reshape(len(history), -1)
            for f in zip(*(h[site] for h in history), strict=True)
        )
    )
    size, real = len(ranks), m.sloped & (m.pivot >= 0)
    # The count starts from the newest rank.
    back = np.arange(1, len(history) + 1)[:, None] * size - 1 - m.pivot
    offset, flat, leak = (np.where(real, f, 0).max(0) for f in (back, m.flat, m.leak))
    form = join_forms(np.where(real, m.form, AFFINE))
    steady, timely = ((~real | (back // unit == offset // unit)).all(0) for unit in (1, size))
    has_a_say = np.where(real, m.share, 1).min(0) > _LEAST_SHARE
    monotone = steady & has_a_say & (form < ANY) & (ranks.max() == size - 1)
    route = np.select(
        [
            ~real.any(0) | (site.is_tie & (flat < MAYBE)),
            monotone & (leak == NEVER),
            monotone & (leak == UNLIKELY) & presume,
            timely & ((leak == NEVER) | (len(history) == 1)),
        ],
        [IDLE, DERIVED, PRESUMED, LOCAL],
        DISTANT,
    )
    return Pivots(
        route, offset // size, np.argsort(ranks)[size - 1 - offset % size], form, m.gain[-1]
    )

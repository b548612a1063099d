"""The abstract interpreter: a description of each guard of a program, through its scans.

It takes the lines in order, and applies the transfer function of each. A short scan is unrolled.

A long scan has no fixed point in the usual sense, for each round reads inputs of higher rank than
the last. But it soon has one up to a shift. In `w = maximum(w + u[t], 0)`, the carry after round t
is monotone in its pivot `u[t]`, and so is that after round t + 1 in `u[t + 1]`. The transfer
functions only compare ranks, so by induction every later round repeats it too. If no such pattern
shows within `MOST_ROUNDS`, nothing is claimed of the loop.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxgrad._analysis.abstract import domain, transfer
from jaxgrad._analysis.abstract.constants import Fact
from jaxgrad._analysis.abstract.domain import AbstractValue
from jaxgrad._ir.program import Loop, Node, Program, Site, Value

AbstractGuards = dict[Site, AbstractValue]
DrawRule = Callable[[Node, Sequence[Fact]], list[Fact]]

MOST_ROUNDS = 24  # The analysis waits so many rounds for the pattern to repeat.
_MOST_UNROLLED = 2000  # A loop with more operations in all is not followed round by round.


def analyse(
    program: Program, given: Sequence[Fact], draw: DrawRule | None = None
) -> tuple[list[Fact], AbstractGuards]:
    """Find the facts about a program's outputs, and the abstract values of its guards."""
    facts, guards = dict(zip(program.inputs, given, strict=True)), {}

    def read(value: Value) -> Fact:
        return facts[value] if value in facts else Fact.of_constant(value)

    for line in program.lines:
        if isinstance(line, Site):
            guards[line] = read(line.guard).abstract
            continue
        operands = list(map(read, line.inputs))
        if line.loop and line.loop.length:
            results, inner = _scan(line, line.loop, operands)
            guards |= inner
        elif draw and line.name == "draw":
            results = draw(line, operands)
        else:
            results = transfer.propagate(line, operands)
        facts.update(zip(line.outputs, results, strict=True))
    return list(map(read, program.outputs)), guards


def shifted(
    m: AbstractValue, by: np.ndarray | int, low: int = 0, high: float = np.inf
) -> AbstractValue:
    """Add `by` to the ranks from `low` to `high`. An array adds a leading axis."""
    by = np.reshape(by, np.shape(by) + (1,) * len(m.shape))
    pivot = m.pivot + by * ((m.pivot >= low) & (m.pivot <= high))
    return AbstractValue(pivot, *(np.broadcast_to(field, pivot.shape) for field in m[1:]))


def _row(fact: Fact, index: int) -> Fact:
    if fact.is_known:
        return Fact.known(lambda: fact.number[index])
    return Fact(fact.abstract.at(index))


def _scan(node: Node, loop: Loop, operands: list[Fact]) -> tuple[list[Fact], AbstractGuards]:
    assert loop.length
    split, way = loop.consts + loop.carries, -1 if loop.reverse else 1
    consts, carry, rows = operands[: loop.consts], operands[loop.consts : split], operands[split:]
    order = range(loop.length)[::way]
    shift = None
    if loop.length > MOST_ROUNDS and loop.length * len(loop.body.lines) > _MOST_UNROLLED:
        rows = [Fact(_alike(row.abstract)) for row in rows]
        shift = _shift([row.abstract.map(lambda f: f[::way]) for row in rows], consts)
        if shift is None:
            return _give_up(node, loop, operands)

    history: list[list[AbstractValue]] = []  # Each round adds its scanned results, then its guards.
    for done, index in enumerate(order, 1):
        results, guards = analyse(loop.body, [*consts, *carry, *(_row(row, index) for row in rows)])
        history.append([*(fact.abstract for fact in results[loop.carries :]), *guards.values()])
        before, carry = carry, results[: loop.carries]
        if shift is None:
            # Evaluate it now, since doing so later would recurse through every round.
            for fact in carry:
                fact.abstract  # noqa: B018
            continue
        carry, (stride, *span) = [Fact(fact.abstract) for fact in carry], shift
        pairs = zip(before, carry, strict=True)
        repeats = (shifted(a.abstract, stride, *span).matches(b.abstract) for a, b in pairs)
        if done > 1 and all(repeats):
            carry = [Fact(shifted(f.abstract, stride * (loop.length - done), *span)) for f in carry]
            break
        if done == MOST_ROUNDS:
            return _give_up(node, loop, operands)

    def stacked(rounds: Sequence[AbstractValue]) -> AbstractValue:
        parts = [domain.assembled(rounds, np.stack)]
        if shift:
            ahead = np.arange(1, len(order) - len(rounds) + 1)
            rest = shifted(rounds[-1], shift[0] * ahead, *shift[1:])
            parts.append(rest.having(channel=AbstractValue.drawn(rest.pivot, 0, False).channel))
        return domain.assembled(parts, np.concatenate).map(lambda field: field[::way])

    whole = [stacked(rounds) for rounds in zip(*history, strict=True)]
    scanned = len(node.outputs) - loop.carries
    return [*carry, *map(Fact, whole[:scanned])], dict(zip(guards, whole[scanned:], strict=True))


def _alike(m: AbstractValue) -> AbstractValue:
    """Describe every row as the worst one, but with its own ranks."""
    worst = {name: getattr(m, name).max(0) for name in ("sloped", "older", "flat", "leak")}
    return m.having(
        **worst, form=domain.join_forms(m.form), zero=np.minimum(m.zero.max(0), domain.MAYBE)
    )


def _shift(rows: Sequence[AbstractValue], consts: Sequence[Fact]) -> tuple[int, int, int] | None:
    """Find what each round adds to the rows' ranks, and their span, if nothing else changes."""
    ranks = np.hstack(
        [np.zeros((1, 0), int)] * (not rows) + [m.pivot.reshape(len(m.pivot), -1) for m in rows]
    )
    ranks = ranks[:, (ranks >= 0).any(0)]
    if not ranks.size:
        return 0, 0, 0
    strides, low, high = np.unique(np.diff(ranks, axis=0)), ranks.min(), ranks.max()
    fixed = (fact.abstract.pivot for fact in consts if not fact.is_known)
    if len(strides) > 1 or low < 0 or any(((p >= low) & (p <= high)).any() for p in fixed):
        return None
    return strides[0], low, high


def _give_up(node: Node, loop: Loop, operands: list[Fact]) -> tuple[list[Fact], AbstractGuards]:
    whole = transfer.everything([fact.abstract for fact in operands], "unknown")
    sites = [site for site in loop.body.sites if not site.in_while]
    guards = {site: whole.filling(_shape_inside(loop, site)) for site in sites}
    return list(map(Fact, transfer.unknown(node, operands))), guards


def _shape_inside(loop: Loop, site: Site) -> tuple[int, ...]:
    """Give the shape of a site's guards over all the rounds of a loop."""
    assert loop.length
    for line in loop.body.nodes:
        if line.loop and line.loop.length and site in line.loop.body.sites:
            return loop.length, *_shape_inside(line.loop, site)
    return loop.length, *site.guard.shape

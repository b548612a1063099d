"""Interval analysis: bounds on all the entries of each value, at any theta within the model's own.

It is abstract interpretation over intervals (Cousot and Cousot, 1977), and proves that a divisor is
never zero, or that an operand stays inside a domain. An end that is never reached is moved inwards
by the least amount, so `exp(x)` has a positive lower end. A loop is run until its carries stop
growing, and an end that keeps moving is widened to the next of 0 and infinity.

The sign of a number in theta is unknown, but it is the same in every draw. So a range also keeps
a sign *relative* to such numbers. For example, every entry of `-theta * log(u)` has the sign of
theta. Then so does their sum, which is therefore safe to divide by, whatever its interval.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad._analysis.reach import Reach
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.primitives import Row, formula_at, row_of
from jaxgrad._ir.program import Loop, Node, Program, Site, Value

TINY = 1e-300


class Sign(NamedTuple):
    """A value times `way`, and times the signs of some numbers in theta, is not negative."""

    way: int
    factors: frozenset[Value]
    is_strict: bool


class Range(NamedTuple):
    """Bounds on a value's entries, and their relative sign if the bounds do not tell it."""

    low: float = -math.inf
    high: float = math.inf
    relative: Sign | None = None

    @property
    def sign(self) -> Sign | None:
        if self.low >= 0 or self.high <= 0:
            return Sign(1 if self.low >= 0 else -1, frozenset(), self.low > 0 or self.high < 0)
        return self.relative

    @property
    def is_zero(self) -> bool:
        return self.low == self.high == 0

    @property
    def avoids_zero(self) -> bool:
        return bool(self.sign and self.sign.is_strict)


class Ranges:
    """The range of each value of a step, over a whole run. `theta` has that of each leaf."""

    def __init__(self, reach: Reach, theta: Sequence[Range]) -> None:
        self._reach, step = reach, reach.step
        self._found: dict[Value, Range] = {}
        first = self._run(step.start, theta)
        self._fixed_point(step.program, theta, first, [])

    def __getitem__(self, value: Value) -> Range:
        if isinstance(value.constant, np.ndarray):
            numbers = value.constant[value.constant == value.constant]
            is_ordered = numbers.size and numbers.dtype.kind != "c"
            return Range(float(numbers.min()), float(numbers.max())) if is_ordered else Range()
        return self._found.get(value, Range())

    def extend(self, lines: Iterable[Node | Site]) -> None:
        """Work out the ranges of more lines' results."""
        for node in (line for line in lines if isinstance(line, Node)):
            operands = [self[value] for value in node.inputs]
            if node.loop:
                results = self._loop(node.loop, operands)
            else:
                with np.errstate(all="ignore"):
                    results = [self._result(node, operands)] * len(node.outputs)
            self._set(node.outputs, results)

    def _set(self, values: Sequence[Value], ranges: Sequence[Range]) -> None:
        for value, found in zip(values, ranges, strict=False):
            if value.dtype == bool:
                found = Range(0.0, 1.0)
            elif value in self._reach.moving and value not in self._reach.random:
                found = _generic(value, found)
            self._found[value] = found

    def _run(self, program: Program, given: Sequence[Range]) -> list[Range]:
        self._set(program.inputs, given)
        self.extend(program.lines)
        return [self[value] for value in program.outputs]

    def _fixed_point(
        self, body: Program, consts: Sequence[Range], carry: list[Range], rows: Sequence[Range]
    ) -> list[Range]:
        """Give the results of a loop's body, from any carry that the loop can reach."""
        changing = self._reach.dataflow.affected_by(body.inputs[len(consts) :])
        for number in range(64):
            results = self._run(body, [*consts, *carry, *rows])
            # A sign relative to a number that changes from round to round means nothing.
            results = [_forgetting(result, changing) for result in results]
            grown = [_hull(pair) for pair in zip(carry, results, strict=False)]
            if grown == carry:
                return results
            carry = list(map(_widened, carry, grown)) if number else grown
        return self._run(body, [*consts, *[Range()] * len(carry), *rows])

    def _loop(self, loop: Loop, operands: list[Range]) -> list[Range]:
        split = loop.consts + loop.carries
        first = operands[loop.consts : split]
        results = self._fixed_point(loop.body, operands[: loop.consts], first, operands[split:])
        return results if loop.length else [_hull(p) for p in zip(first, results, strict=False)]

    def _result(self, node: Node, operands: list[Range]) -> Range:
        if node.name == "draw":
            return self._drawn(node, operands)
        row = row_of(node)
        if (formula := formula_at(node.location)) and formula.is_monotone:
            # The image holds for the formula's last step, and no other is asked about.
            return _opened(*formula.image)
        if any(np.dtype(v.dtype).kind == "c" for v in node.inputs if v.is_real):
            return Range(*row.image) if node.name == "abs" else Range()
        return _clipped(_apply(node, row, operands), row, strictly=False)

    def _drawn(self, node: Node, parts: list[Range]) -> Range:
        named = dict(zip(node.params["parts"], parts, strict=True))
        if ends := node.params["support"]:
            return _opened(self[ends[0]].low, self[ends[1]].high)
        if node.params["name"] in self._reach.step.discrete:
            return named.get("values", Range(0.0))
        return Range() if parts else _opened(0.0, 1.0)


def _generic(value: Value, found: Range) -> Range:
    """Apply what holds generically: a function of theta alone is zero only at isolated points."""
    if found.low == 0 < found.high and not (value.node and row_of(value.node).saturates):
        return found._replace(low=TINY)
    if found.sign is None and value.size == 1:
        return found._replace(relative=Sign(1, frozenset([value]), True))
    return found


def _forgetting(found: Range, values: set[Value]) -> Range:
    is_stale = found.relative and not values.isdisjoint(found.relative.factors)
    return found._replace(relative=None) if is_stale else found


def _opened(low: float, high: float) -> Range:
    """Give the open interval that has the same ends."""

    def inward(end: float, way: float) -> float:
        return (
            end if math.isinf(end) else math.nextafter(end, way * math.inf) if end else way * TINY
        )

    return Range(inward(low, 1), inward(high, -1))


def _clipped(found: Range, row: Row, strictly: bool) -> Range:
    low, high, _ = _opened(*row.image) if strictly else Range(*row.image)
    return found._replace(low=float(np.fmax(found.low, low)), high=float(np.fmin(found.high, high)))


def _widened(before: Range, after: Range) -> Range:
    low = next(end for end in (before.low, TINY, 0.0, -math.inf) if end <= after.low)
    high = next(end for end in (before.high, -TINY, 0.0, math.inf) if end >= after.high)
    return after._replace(low=low, high=high)


def _shared_sign(ranges: Sequence[Range], strict_if: Callable[[list[bool]], bool]) -> Sign | None:
    """Give the sign that all share, but for any that are zero. `strict_if` is `any` or `all`."""
    signs = [r.sign for r in ranges if not r.is_zero]
    if not signs or None in signs or len({sign[:2] for sign in signs if sign}) > 1:
        return None
    strictness = [r.avoids_zero for r in ranges]
    assert signs[0]
    return signs[0]._replace(is_strict=strict_if(strictness))


def _hull(ranges: Sequence[Range]) -> Range:
    return Range(min(r.low for r in ranges), max(r.high for r in ranges), _shared_sign(ranges, all))


def _sum(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high, _shared_sign([a, b], any))


def _negated(a: Range) -> Range:
    return Range(-a.high, -a.low, a.relative and a.relative._replace(way=-a.relative.way))


def _product(a: Range, b: Range) -> Range:
    def times(x: float, y: float) -> float:
        return math.copysign(max(abs(x * y), TINY), x * y) if x and y else 0.0

    corners, s, t = [times(x, y) for x in a[:2] for y in b[:2]], a.sign, b.sign
    sign = s and t and Sign(s.way * t.way, s.factors ^ t.factors, s.is_strict and t.is_strict)
    low, high = min(corners), max(corners)
    if sign and not sign.factors:
        least = TINY * sign.is_strict
        low, high = (max(low, least), high) if sign.way > 0 else (low, min(high, -least))
    return Range(low, high, sign)


def _reciprocal(a: Range) -> Range:
    if a.high <= 0 and not a.is_zero:
        return _negated(_reciprocal(_negated(a)))
    if a.low >= 0 and not a.is_zero:
        return Range(max(1 / a.high, TINY), 1 / a.low if a.low else math.inf)
    return Range(relative=a.relative)


def _magnitude(a: Range) -> Range:
    return Range(max(a.low, -a.high, TINY * a.avoids_zero), max(a.high, -a.low))


def _power(a: Range, exponent: int) -> Range:
    if abs(exponent) > 64:
        return Range()
    base = a if exponent % 2 else _magnitude(a)
    result = functools.reduce(_product, [base] * abs(exponent), Range(1.0, 1.0))
    return _reciprocal(result) if exponent < 0 else result


def _repeated(a: Range, least: int, most: int) -> Range:
    """Give the range of a sum of so many entries."""
    return _product(a, Range(float(least), float(most)))


def _apply(node: Node, row: Row, operands: list[Range]) -> Range:
    """Give the range of an operation's results, before its image narrows that."""
    if not operands:
        return Range()
    a, b = operands[0], operands[-1]
    is_twice = len(operands) == 2 and node.inputs[0] is node.inputs[1]
    count = node.inputs[0].size // max(node.outputs[0].size, 1) if node.outputs else 0
    match node.name:
        case "add" | "add_any":
            return _sum(a, b)
        case "sub":
            return _sum(a, _negated(b))
        case "neg":
            return _negated(a)
        case "mul":
            return _power(a, 2) if is_twice else _product(a, b)
        case "div" if node.outputs[0].is_real:
            return _product(a, _reciprocal(b))
        case "abs":
            return _magnitude(a)
        case "square" | "integer_pow":
            return _power(a, int(node.params.get("y", 2)))
        case "pow" if b.low == b.high and b.low % 1 == 0:
            return _power(a, int(b.low))
        case "pow":
            return Range(TINY * (a.low > 0)) if a.low >= 0 else Range()
        case "hypot":
            return Range(max(_magnitude(a).low, _magnitude(b).low))
        case "max" | "min":
            pick = max if node.name == "max" else min
            return Range(pick(a.low, b.low), pick(a.high, b.high), _shared_sign([a, b], all))
        case "clamp":
            x = operands[1]
            return Range(min(max(a.low, x.low), b.low), min(max(a.high, x.high), b.high))
        case "logaddexp" | "logaddexp2":
            return _opened(max(a.low, b.low), math.inf)
        case "select_n":
            which = constant_of(node.inputs[0])
            cases = range(len(operands) - 1) if which is None else np.unique(which)
            return _hull([operands[1 + int(case)] for case in cases])
        case "reduce_sum":
            return _repeated(a, count, count)
        case "cumsum":
            return _repeated(a, 1, node.inputs[0].size)
        case "scatter-add":
            return _sum(a, _repeated(b, 0, node.inputs[2].size))
        case "reduce_prod" | "cumprod":
            return Range(TINY * (a.low > 0)) if a.low >= 0 else Range()
        case "dot_general":
            axes = node.params["dimension_numbers"][0]
            inner = math.prod(node.inputs[0].shape[axis] for axis in axes[0])
            is_norm = is_twice and node.outputs[0].size == 1 and axes[0] == axes[1]
            return _repeated(_power(a, 2) if is_norm else _product(a, b), inner, inner)
        case "convert_element_type" if not node.outputs[0].is_real:
            return Range(float(np.trunc(a.low)), float(np.trunc(a.high)))
        case "sort" if len(operands) == 1:
            return a
    if row.pattern == "moves":
        data = [r for i, r in enumerate(operands) if i not in range(len(operands))[row.indices]]
        fill = node.params.get("fill_value") or 0.0
        return _hull(data + [Range(fill, fill)] * (node.params.get("fill_value") == fill))
    if row.effect == "copy" or (row.effect == "extreme" and len(operands) == 1):
        return a
    if row.numpy and (row.is_monotone or row.is_flat) and len(operands) == 1:
        ends = row.numpy(np.clip(a[:2], *(row.domain[0] if row.domain else Range()[:2])))
        found = Range(float(ends.min()), float(ends.max()))
        is_inside = not row.domain or row.domain[0][0] < a.low <= a.high < row.domain[0][1]
        return _clipped(found, row, strictly=row.is_monotone and is_inside)
    return _opened(*row.image) if row.is_monotone else Range()

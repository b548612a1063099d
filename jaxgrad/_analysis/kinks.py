"""Proves that nothing jumps at a comparison, as in `where(a > b, a, b)` or `(x > 0) * x`.

Set the two sides equal, and write each value as a polynomial in what is not understood. If every
result comes out the same whichever way the comparison goes, the path has at most a kink there.
Equal polynomials are equal values, so the proof is sound. Where it fails, the site just keeps its
term, which costs time and adds no bias.

For example, at the tie of `where(x > 1, x * x, 2 * x - 1)`, `x` is 1, and both branches are 1.
"""

import collections
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from jaxgrad._common.trees import real_dtype
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.primitives import is_idle, row_named, row_of
from jaxgrad._ir.program import Node, Program, Site, Value

Polynomial = dict[tuple[int, ...], float]
"""A coefficient for each product of unknowns, which are numbered. NaN marks an undefined value."""

_MOST_TERMS = 24
_MOST_DEPTH = 60
_COMPARISONS = {"gt": (0, 1), "ge": (0, 1), "lt": (1, 0), "le": (1, 0)}  # The larger operand first.
_ALGEBRA = {"add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "select_n"}
_LOGIC = {"and", "or", "not"}


def _number(x: float) -> Polynomial:
    return {(): float(x) if math.isfinite(x) else math.nan} if x else {}


def _as_number(p: Polynomial) -> float | None:
    return None if set(p) - {()} else p.get((), 0.0)


def _sum(p: Polynomial, q: Polynomial, factor: float = 1.0) -> Polynomial:
    rounding = 4 * float(np.finfo(real_dtype()).eps)
    total = {term: p.get(term, 0) + factor * q.get(term, 0) for term in p | q}
    return {term: c for term, c in total.items() if not abs(c) <= rounding * abs(p.get(term, 0))}


def _product(p: Polynomial, q: Polynomial) -> Polynomial:
    if _is_undefined(p) or _is_undefined(q):
        return _number(math.nan)
    total: Polynomial = {}
    for (s, a), (t, b) in itertools.product(p.items(), q.items()):
        total = _sum(total, {tuple(sorted(s + t)): a * b})
    return total


def _is_undefined(p: Polynomial) -> bool:
    return any(map(math.isnan, p.values()))


def _copies(node: Node) -> bool:
    """Tell whether each entry of the result is the first operand's, as a number."""
    source = node.inputs[0]
    if node.name == "convert_element_type":
        return node.outputs[0].is_real or source.dtype == bool
    spreads_a_scalar = node.name == "broadcast_in_dim" and not source.shape
    return spreads_a_scalar or node.name in ("gate", "custom_derivative")


def _is_understood(node: Node) -> bool:
    if not node.inputs or len(node.outputs) != 1:
        return False
    if node.name in _LOGIC:
        return node.outputs[0].dtype == bool
    if node.name == "eq":  # A `cond` picks its branch in this way.
        return not node.inputs[0].is_real
    if node.name == "select_n":
        return len(node.inputs) == 3
    if row_of(node).is_flat or not node.params.get("keeps_axes", True):
        return False
    arithmetic = node.name in _ALGEBRA or bool(row_of(node).numpy)
    return (arithmetic and node.outputs[0].is_real) or node.name in _COMPARISONS or _copies(node)


class _Algebra:
    """The values of a program as polynomials, given some of them."""

    def __init__(self, unknowns: dict[Hashable, int], given: dict[Value, Polynomial]) -> None:
        self.unknowns, self.given, self._found = unknowns, given, dict(given)

    def assuming(self, more: dict[Value, Polynomial]) -> "_Algebra":
        return _Algebra(self.unknowns, self.given | more)

    def __call__(self, value: Value, depth: int = 0) -> Polynomial:
        if value not in self._found:
            constant = value.constant
            if isinstance(constant, np.ndarray) and not value.shape and value.dtype.kind != "c":
                found = _number(float(value.constant))
            elif value.node and _is_understood(value.node) and depth < _MOST_DEPTH:
                found = self._apply(value.node, *(self(v, depth + 1) for v in value.node.inputs))
            else:
                found = self._unknown(value)
            self._found[value] = found
        return self._found[value]

    def _unknown(self, name: Hashable, *arguments: Polynomial) -> Polynomial:
        if any(map(_is_undefined, arguments)):
            return _number(math.nan)
        key = name, *(frozenset(p.items()) for p in arguments)
        return {(self.unknowns.setdefault(key, len(self.unknowns)),): 1.0}

    def _function(self, name: str, *arguments: Polynomial) -> Polynomial:
        numbers = list(map(_as_number, arguments))
        if None in numbers:
            return self._unknown(name, *arguments)
        function: Any = np.reciprocal if name == "reciprocal" else row_named(name).numpy
        with np.errstate(all="ignore"):
            return _number(function(*numbers))

    def _times(self, p: Polynomial, q: Polynomial) -> Polynomial:
        return _product(p, q) if len(p) * len(q) <= _MOST_TERMS else self._unknown("mul", p, q)

    def _apply(self, node: Node, p: Polynomial, *rest: Polynomial) -> Polynomial:
        name = node.name
        if _copies(node):
            return p
        if row_of(node).numpy:
            return self._function(name, p, *rest)
        if name in _COMPARISONS:
            larger, smaller = ((p, *rest)[i] for i in _COMPARISONS[name])
            gap = _as_number(_sum(larger, smaller, -1))  # Another tie may go either way.
            return _number(gap > 0) if gap and gap == gap else self._unknown(name, p, *rest)
        q = rest[0] if rest else {}
        match name:
            case "add" | "add_any":
                return _sum(p, q)
            case "sub":
                return _sum(p, q, -1)
            case "neg":
                return _sum({}, p, -1)
            case "mul" | "and":
                return self._times(p, q)
            case "div":
                return self._times(p, self._function("reciprocal", q))
            case "or":
                return _sum(_sum(p, q), self._times(p, q), -1)
            case "not":
                return _sum(_number(1), p, -1)
            case "eq":
                gap = _as_number(_sum(p, q, -1))
                return self._unknown(name, p, q) if gap is None else _number(gap == 0)
            case "select_n":
                if (chosen := _as_number(p)) in (0, 1):
                    return rest[1] if chosen else q
                return _sum(q, self._times(p, _sum(rest[1], q, -1)))
        power = node.params.get("y", 2)
        return self._times(p, p) if power == 2 else self._function("pow", p, _number(power))

    def solutions(self, value: Value, target: Polynomial) -> Iterator[dict[Value, Polynomial]]:
        """List what follows for the values behind `value` if it equals `target`, case by case."""
        node, cases = value.node, []
        if node and _is_understood(node):
            late = node.inputs[0] if _copies(node) else max(node.inputs, key=_recency)
            other = [self(v) for v in node.inputs if v is not late]
            if _copies(node):
                cases = [target]
            elif node.name in ("neg", "abs"):
                cases = [_sum({}, target, -1), target][: 1 + (node.name == "abs")]
            elif node.name == "add" and other:
                cases = [_sum(target, other[0], -1)]
            elif node.name == "sub" and other:
                cases = [_sum(other[0], target, 1 if late is node.inputs[0] else -1)]
            elif node.name == "mul" and other and (factor := _as_number(other[0])):
                cases = [_sum({}, target, 1 / factor)]
        if not cases or late.constant is not None:
            yield {value: target}
        else:
            for case in cases:
                yield from ({value: target} | more for more in self.solutions(late, case))


def _recency(value: Value) -> int:
    return -1 if value.constant is not None else value.serial


class Kinks:
    """Tells which of a program's own sites are kinks."""

    def __init__(self, program: Program) -> None:
        self._kept = set(program.outputs)
        self._readers: dict[Value, list[Node]] = collections.defaultdict(list)
        for node in program.nodes:
            for value in node.inputs:
                self._readers[value].append(node)

    def __contains__(self, site: Site) -> bool:
        node = site.decision.node
        if node and node.name == "rem":
            return self._wraps_smoothly(node)
        if node is None or node.name not in (*_COMPARISONS, "eq", "ne", "sign"):
            return False
        algebra, outcomes = _Algebra({}, {}), (-1, 0, 1) if node.name == "sign" else (0, 1)
        return all(
            self._agree(
                site.decision,
                [algebra.assuming(tie | {site.decision: _number(o)}) for o in outcomes],
            )
            for tie in itertools.islice(algebra.solutions(site.guard, {}), 64)
        )

    def _wraps_smoothly(self, rem: Node) -> bool:
        """Tell whether `x % period` is used alike at its two ends, as in `(angle % 2 - 1) ** 2`."""
        period, inside, waiting = constant_of(rem.inputs[1]), set(), list(rem.outputs)
        while waiting:  # JAX's `%` goes on to give the remainder the sign of the period.
            readers = [node for node in self._readers[waiting.pop()] if is_idle(node)]
            waiting += [value for node in readers for value in node.outputs if value not in inside]
            inside.update(waiting)
        used = [
            value
            for value in inside | set(rem.outputs)
            if value in self._kept or not all(map(is_idle, self._readers[value]))
        ]
        is_plain = len(used) == 1 and used[0].node and used[0].node.name == "select_n"
        if not is_plain or period is None or np.ptp(period):
            return False
        ends = (_number(end) for end in (0, float(period.flat[0])))
        unknowns: dict[Hashable, int] = {}
        return self._agree(used[0], [_Algebra(unknowns, {used[0]: end}) for end in ends])

    def _agree(self, decision: Value, cases: list[_Algebra]) -> bool:
        """Follow the decision for as long as it makes a difference."""
        differing, seen = [decision], {decision}
        while differing:
            value = differing.pop()
            if value in self._kept or len(seen) > _MOST_DEPTH:
                return False
            for node in self._readers[value]:
                if not _is_understood(node):
                    return False
                (result,) = node.outputs
                first, *others = (case(result) for case in cases)
                if result not in seen and any(_sum(first, other, -1) for other in others):
                    seen.add(result)
                    differing.append(result)
        return True

"""Adds sites for the jumps that no decision shows: at a pole, and at the edge of a domain.

`1 / x` is infinite at its pole, which an error bar shows. But `arctan(1 / x)` just jumps there, and
so does `x / abs(x)`. Likewise `log(x)` is NaN below 0, which is an error, but `isfinite(log(x))`
just jumps. So a pole or an edge gets a site if something later can make it finite again, unless
`ranges` proves it out of reach. The jump's term then comes from the model's own values on the two
sides, and is zero if there was no jump after all.

Much sound code divides by something like `k + x`, which is positive only because the parameter `k`
is. Such a site is *remote*, and so is one at which a numerator would have to vanish by coincidence.
A remote site is kept only where its term is cheap. Elsewhere it is left to the check by values.
"""

import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.ranges import TINY, Range, Ranges
from jaxgrad._analysis.reach import Reach
from jaxgrad._analysis.zeros import Zeros
from jaxgrad._common.trees import is_traced
from jaxgrad._ir.builder import Builder
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.guards import Guard
from jaxgrad._ir.primitives import Interval, formula_at, is_idle, row_of
from jaxgrad._ir.program import Kind, Node, Program, Value
from jaxgrad._model.problem import Problem


def add_singular_sites(reach: Reach, problem: Problem) -> bool:
    """Put each site into the step's program, just after its operation. True if there are any."""
    search, added = _Singularities(reach, problem), False
    for program, node in reach.lines:
        if not (isinstance(node, Node) and node.scope.decides):
            continue
        if not reach.live.isdisjoint(node.outputs):
            builder = Builder([])
            search.add_sites(program, node, builder)
            if builder.program.sites:
                place = program.lines.index(node) + 1
                program.lines[place:place], added = builder.program.lines, True
    return added


class _Singularities:
    def __init__(self, reach: Reach, problem: Problem) -> None:
        self.reach, self.problem = reach, problem
        self.varying = reach.moving & reach.dense
        # This gathers the arguments of trusted formulas, as they are seen.
        self._entered: set[Value] = set()

    @functools.cached_property
    def proved(self) -> Ranges:
        return Ranges(self.reach, self._bounds)

    @functools.cached_property
    def presumed(self) -> Ranges:
        """Give the ranges that hold if every parameter that may be positive is so."""
        positive = [r._replace(low=max(r.low, TINY)) if r.high > 0 else r for r in self._bounds]
        return Ranges(self.reach, positive)

    @functools.cached_property
    def _bounds(self) -> list[Range]:
        if is_traced(self.problem.recursion.bounds):
            return [Range()] * len(self.reach.step.theta)
        lows, highs = (
            jax.tree.leaves(self.problem.parameters.unflatten(s)) for s in self.problem.box
        )
        return [
            Range(float(low.min(initial=math.inf)), float(high.max(initial=-math.inf)))
            for low, high in zip(lows, highs, strict=True)
        ]

    def add_sites(self, program: Program, node: Node, builder: Builder) -> None:
        if self.varying.isdisjoint(node.inputs):
            return
        for operand, domain in self._domains(node):
            self._add_edges(node, builder, operand, domain)
        for edge in row_of(node).edges(node):
            # No range proves a matrix definite, so only code that asks is taken to be in doubt.
            if not self._before_tests_for_nan.isdisjoint(node.outputs):
                margin = self._trace(builder, node, edge.function, *node.inputs)
                self._add(node, builder, edge.kind, margin, remote=False)
        if not is_idle(node):
            for pole in row_of(node).poles(node):
                self._add_pole(program, node, builder, pole)
            if node.name == "pow":
                self._add_zero_to_the_zero(node, builder)

    def _add(self, node: Node, builder: Builder, kind: Kind, guard: Value, remote: bool) -> None:
        if jnp.issubdtype(guard.dtype, jnp.complexfloating):  # It is zero where both parts are.
            for part in (jnp.real, jnp.imag):
                self._add(node, builder, kind, self._trace(builder, node, part, guard), remote)
            return
        is_repeated = self.problem.steps > 1 or node.scope.repeats or node.scope.in_while
        if guard.size and guard in self.reach.dense and not (remote and is_repeated):
            builder.add_site_at(node, kind, guard)
            builder.program.sites[-1].is_remote = remote

    def _trace(self, builder: Builder, node: Node, function: Callable, *operands: Value) -> Value:
        """Add a guard's value to the program, and to the sets and the ranges."""
        count = len(builder.program.lines)
        (value,) = builder.trace(function, *operands, location=node.location, decides=False)
        for line in (lines := builder.program.lines[count:]):
            for known in (self.reach.dense, self.reach.moving, self.reach.random):
                if isinstance(line, Node) and not known.isdisjoint(line.inputs):
                    known.update(line.outputs)
        self.proved.extend(lines)
        self.presumed.extend(lines)
        return value

    # Edges of domains

    def _domains(self, node: Node) -> Iterator[tuple[Value, Interval]]:
        """Find the operands that theta and the draws may carry out of an operation's domain."""
        if formula := formula_at(node.location):
            outer = (v for v in node.inputs if not (v.node and formula_at(v.node.location)))
            for value in (v for v in outer if v in self.varying and v not in self._entered):
                self._entered.add(value)
                yield from ((value, domain) for domain in formula.domain)
            return
        power = constant_of(node.inputs[1]) if node.name == "pow" else None
        if power is None or (power != np.round(power.real)).any():
            pairs = zip(node.inputs, row_of(node).domain, strict=False)
            yield from ((value, domain) for value, domain in pairs if value in self.varying)

    @functools.cached_property
    def _before_decisions(self) -> set[Value]:
        """List the values whose NaN some decision may turn into a number."""
        return self._before(_decides)

    @functools.cached_property
    def _before_tests_for_nan(self) -> set[Value]:
        return self._before(_tests_for_nan)

    def _before(self, is_wanted: Callable[[Node], bool]) -> set[Value]:
        nodes = (n for n in self.reach.dataflow.nodes if is_wanted(n) and not is_idle(n))
        live = (n for n in nodes if not self.reach.live.isdisjoint(n.outputs))
        return self.reach.dataflow.affecting(*(v for n in live for v in n.inputs if v.is_real))

    def _add_edges(self, node: Node, builder: Builder, operand: Value, domain: Interval) -> None:
        if self._before_decisions.isdisjoint(node.outputs):
            return
        for edge, way in zip(domain, (1, -1), strict=True):

            def is_inside(found: Range, edge: float = edge, way: int = way) -> bool:
                end = found.low if way > 0 else found.high
                return way * (end - edge) >= 0 or (not edge and found.avoids_zero)

            if math.isinf(edge) or is_inside(self.proved[operand]):
                continue
            margin = self._trace(builder, node, lambda x, e=edge, w=way: w * (x - e), operand)
            remote = is_inside(self.presumed[operand])
            self._add(node, builder, "threshold", margin, remote)
            if self.reach.may_rest(operand):
                self._add(
                    node, builder, "tie", self._trace(builder, node, _negated, margin), remote
                )

    # Poles

    def _add_pole(self, program: Program, node: Node, builder: Builder, pole: Guard) -> None:
        saturates, cofactors, has_kinks = self._aftermath(node)
        if not (saturates or (cofactors and has_kinks)):
            return
        divisor = self._trace(builder, node, pole.function, *node.inputs)
        if pole.kind == "steps":
            if _holds_a_whole_number(self.proved[divisor]):
                remote = not (saturates and _holds_a_whole_number(self.presumed[divisor]))
                self._add(node, builder, "steps", divisor, remote)
                if any(map(self.reach.may_rest, node.inputs)):
                    other_way = self._trace(builder, node, _negated, divisor)
                    self._add(node, builder, "tied steps", other_way, remote)
            return
        whole = Program(program.inputs, [*program.lines, *builder.program.lines])
        zeros = Zeros(self.reach, self.proved, whole)
        surfaces = zeros.surfaces(divisor, is_touched=bool(row_of(node).domain))
        if row_of(node).effect == "logarithmic" and self.proved[divisor].low < 0:
            return  # It crosses the edge of its domain, which has its own site.
        own = [
            v for v in cofactors if not v.node or v.node in whole.lines[: whole.lines.index(node)]
        ]
        shared = Zeros(self.reach, self.proved, whole)
        vanishing = (
            [found for cofactor in own for found in shared.surfaces(cofactor)] if surfaces else []
        )
        if not zeros.is_complete:
            surfaces += [found for found in vanishing if found not in surfaces]
        for surface in surfaces:
            is_likely = saturates or surface in vanishing or not zeros.is_complete
            remote = self.presumed[divisor].avoids_zero or not is_likely
            self._add(node, builder, "threshold", surface, remote)

    def _aftermath(self, node: Node) -> tuple[bool, list[Value], bool]:
        """Find the operations that may make an infinite result finite again.

        That is whether something saturates it, what it is multiplied by, and whether any of those
        factors, or the result itself, passes through a kink or a root.
        """
        dataflow = self.reach.dataflow
        after = dataflow.moved_by(node.outputs) & self.reach.live
        readers = [n for n in dataflow.nodes if not after.isdisjoint(n.inputs)]
        readers = [n for n in readers if not self.reach.live.isdisjoint(n.outputs)]
        saturates = row_of(node).saturates and node.name != "rsqrt"
        saturates |= any(row_of(n).saturates or _decides(n) for n in readers)
        products = (
            n
            for n in [node, *readers]
            if row_of(n).effect in ("product", "quotient") or n.name == "dot_general"
        )
        factors = (v for n in products for v in n.inputs if v in self.varying and v not in after)
        cofactors = [
            v for v in dict.fromkeys(factors) if not (node.name == "div" and v is node.inputs[1])
        ]
        around = after | (dataflow.affecting(*cofactors, *node.inputs) & self.varying)
        has_kinks = any(_bends(n) and not around.isdisjoint(n.outputs) for n in dataflow.nodes)
        return saturates, cofactors, has_kinks

    def _add_zero_to_the_zero(self, node: Node, builder: Builder) -> None:
        """Add a site for `0 ** y`, which is 1 where `y` rests at 0, and 0 beyond."""
        base, exponent = node.inputs
        may_be_zero = self.reach.may_rest(base) or base not in self.reach.moving | self.reach.dense
        if exponent not in self.varying or not may_be_zero:
            return
        if not (self.proved[base].avoids_zero or self.proved[exponent].avoids_zero):
            constant = constant_of(base)
            if constant is None or not np.all(constant):
                self._add(node, builder, "threshold", exponent, self.presumed[exponent].avoids_zero)


def _negated(x: jax.Array) -> jax.Array:
    return -x


def _holds_a_whole_number(found: Range) -> bool:
    return bool(np.floor(found.high) >= found.low)


def _decides(node: Node) -> bool:
    """Tell whether a node makes a decision from floats."""
    is_cast = node.name == "convert_element_type" and not node.outputs[0].is_real
    is_deciding = is_cast or row_of(node).continuity in ("deciding", "unproved")
    return is_deciding and any(value.is_real for value in node.inputs)


def _tests_for_nan(node: Node) -> bool:
    is_with_itself = node.name in ("eq", "ne") and node.inputs[0] is node.inputs[1]
    return is_with_itself or node.name == "is_finite"


def _bends(node: Node) -> bool:
    """Tell whether a node is not analytic where it is finite, as at a kink or the end of a root."""
    row = row_of(node)
    return row.continuity != "smooth" or bool(row.domain) or node.name == "cbrt"

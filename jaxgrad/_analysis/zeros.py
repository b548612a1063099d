"""Where a divisor may be zero, as the surfaces on which some simpler values change sign.

A guard must cross zero, but a divisor such as `abs(x)` or `hypot(x, y)` only touches it. So the
divisor is factored: a product is zero where a factor is, and `abs(x)` or `sqrt(x)` where `x` is.

A sum of squares is zero only where all its terms are. If two of them vary independently, that is a
set of codimension 2, which a path almost surely misses and across which nothing can jump. So
normalising a vector is safe, but `x / hypot(x, 2 * x)` is not. The terms are independent if their
Jacobian has rank 2 or more. That is tested at one random point, as an identity is by the
Schwartz-Zippel lemma.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.ranges import Ranges
from jaxgrad._analysis.reach import Reach
from jaxgrad._common.trees import Array
from jaxgrad._ir.primitives import row_of
from jaxgrad._ir.program import Node, Program, Value
from jaxgrad.engine.compiling import compiled_without_optimising

# These add up terms that are not negative.
_SUMS = "add", "add_any", "reduce_sum", "max", "reduce_max"


@dataclasses.dataclass
class Zeros:
    """Factors the divisors of one program.

    Attributes:
        is_complete: False once a divisor has been met that may touch zero where no factor crosses.
    """

    reach: Reach
    ranges: Ranges
    program: Program
    is_complete: bool = True

    def __post_init__(self) -> None:
        self._seen: set[Value] = set()

    def _is_dense(self, value: Value) -> bool:
        return value in self.reach.dense

    def surfaces(self, value: Value, is_touched: bool = False) -> list[Value]:
        """Find values of which one changes sign wherever `value` is zero.

        Args:
            is_touched: Whether a root is taken of it, so that it is not meant to be negative.
        """
        if value in self._seen or not self._is_dense(value) or self.ranges[value].avoids_zero:
            return []
        self._seen.add(value)
        if not (node := value.node):
            return [value]
        row = row_of(node)
        if self._is_joint(node, is_touched):
            return self._joint(value, is_touched)
        if _passes_zeros(node) or row.effect in ("product", "extreme", "choice"):
            operands = node.inputs
        elif row.effect in ("quotient", "power"):
            operands = node.inputs[:1]
        else:
            return [value]
        is_touched |= bool(row.domain)
        return [found for operand in operands for found in self.surfaces(operand, is_touched)]

    def _is_joint(self, node: Node, is_touched: bool) -> bool:
        """Tell whether a value is zero only where several terms are."""
        are_signed = all(self.ranges[operand].low >= 0 for operand in node.inputs)
        if node.name == "sub":  # A variance may be taken as the mean square less the squared mean.
            return is_touched and are_signed and all(map(self._is_dense, node.inputs))
        is_norm = node.name == "dot_general" and self.ranges[node.outputs[0]].low >= 0
        return (
            node.name == "hypot"
            or (is_norm and len(set(node.inputs)) == 1)
            or (node.name in _SUMS and are_signed)
        )

    def _parts(self, value: Value, is_touched: bool) -> list[Value]:
        """List the parts of a sum of squares, or none if the value is a single term."""
        if not (node := value.node):
            return []
        dense = list(dict.fromkeys(filter(self._is_dense, node.inputs)))
        is_numerator_or_base = node.name in ("div", "pow") and dense == node.inputs[:1]
        is_scaling = node.name == "mul" or is_numerator_or_base
        is_clipping = node.name == "max" and len(dense) == 1
        goes_on = _passes_zeros(node) or (len(dense) == 1 and is_scaling) or is_clipping
        if row_of(node).picks_entries or len(node.outputs) > 1:
            return []
        if node.name == "sub" and self._is_joint(node, is_touched):
            self.is_complete = False
        return dense if goes_on or self._is_joint(node, is_touched) else []

    def _joint(self, total: Value, is_touched: bool) -> list[Value]:
        parts: dict[Value, list[Value]] = {}
        waiting = [total]
        while waiting:
            if (value := waiting.pop()) not in parts:
                parts[value] = self._parts(value, is_touched)
                waiting += parts[value]
        terms = [value for value, below in parts.items() if not below]
        if (len(terms) == 1 and terms[0].size == 1) or self._has_rank_one(total, parts, terms):
            return [found for term in terms for found in self.surfaces(term)]
        self.is_complete = True
        products = (term.node for term in terms if term.node and term.node.name == "mul")
        common = [v for node in products for v in node.inputs if _is_spread(v, node.outputs[0])]
        return [found for factor in common for found in self.surfaces(factor)]

    def _has_rank_one(
        self, total: Value, parts: dict[Value, list[Value]], terms: list[Value]
    ) -> bool:
        """Tell whether an entry of `total` has terms with parallel slopes in two directions."""
        free = [*self.program.inputs]
        free += [v for n in self.program.nodes if _is_costly(n) for v in n.outputs]
        needed = [n for n in self.program.needed(free, terms, []) if isinstance(n, Node)]
        read = dict.fromkeys([*terms, *(v for node in needed for v in node.inputs)])
        free = [v for v in read if v in free or not (v.node or isinstance(v.constant, np.ndarray))]
        generator = np.random.default_rng(0)
        point = {v: generator.uniform(0.2, 0.8, v.shape) for v in free if v.is_real}
        varied = [v for v in point if self._is_dense(v)]
        directions = [generator.normal(size=(2, *v.shape)).astype(v.dtype) for v in varied]

        def at(*arrays: Array) -> list[Array]:
            given = {v: jnp.asarray(point[v], v.dtype) if v in point else _blank(v) for v in free}
            return self.program.run(given | dict(zip(varied, arrays, strict=True)), terms, [])[0]

        def gram(directions: list[Array]) -> Array:
            primals = [jnp.asarray(point[v], v.dtype) for v in varied]
            slopes = jax.vmap(lambda *along: jax.jvp(at, primals, list(along))[1])(*directions)
            products = (jnp.stack([a * a, a * b, b * b]).real for a, b in slopes)
            return _added_up(total, parts, dict(zip(terms, products, strict=True)))

        with jax.core.eval_context():
            aa, ab, bb = np.asarray(compiled_without_optimising(gram)(directions), np.float64)
        return bool(((aa * bb > 0) & (aa * bb - ab**2 < 1e-5 * aa * bb)).mean() > 0.01)


def _passes_zeros(node: Node) -> bool:
    row = row_of(node)
    return row.keeps_zero and node.params.get("y", 1) > 0 and node.params.get("keeps_axes", True)


def _is_spread(factor: Value, product: Value) -> bool:
    is_broadcast = factor.node is not None and factor.node.name == "broadcast_in_dim"
    return factor.size < product.size or is_broadcast


def _is_costly(node: Node) -> bool:
    """Tell whether a node's results are better taken as given than computed for the test."""
    row = row_of(node)
    return bool(node.loop) or node.name in ("draw", "library") or row.is_random or row.is_foreign


def _blank(value: Value) -> Array:
    return jnp.zeros(value.shape, value.dtype)


def _added_up(value: Value, parts: dict[Value, list[Value]], known: dict[Value, Array]) -> Array:
    """Sum the entries of the terms' Gram matrix as the terms are summed, along a leading axis."""
    if value not in known:
        node, below = value.node, {v: _added_up(v, parts, known) for v in parts[value]}
        assert node
        row, (first, *_) = row_of(node), below.values()
        if row.pattern == "reduces":
            known[value] = first.sum([axis + 1 for axis in node.params["axes"]])
        elif row.pattern == "contracts":
            known[value] = jax.vmap(lambda x: node.apply(x, jnp.ones_like(x))[0])(first)
        elif row.pattern == "moves":

            def moved(number: int) -> Array:
                operands = (
                    below[v][number].astype(v.dtype) if v in below else _blank(v)
                    for v in node.inputs
                )
                return node.apply(*operands)[0]

            known[value] = jnp.stack([moved(number) for number in range(3)])
        else:
            spread = (
                jax.vmap(lambda x: jnp.broadcast_to(x, value.shape))(x) for x in below.values()
            )
            known[value] = jnp.asarray(sum(spread))
    return known[value]

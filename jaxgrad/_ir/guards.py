"""The guards of the operations that turn floats into decisions, and of those that have poles.

`primitives` says which operation has which. A guard must be positive on exactly one side of its
decision, counting a tie, for a value may rest on its level. So `x >= c` has the guard `c - x`.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, sum_of
from jaxgrad._ir.evaluation import constant_of, evaluate
from jaxgrad._ir.program import Kind, Node

_FEWEST_BITS = 7  # Rounding to a mantissa of so many bits passes for continuous.
_MOST_PAIRS = 2**16  # Up to so many pairs of entries may change places.


class Guard(NamedTuple):
    """A function of an operation's operands, whose sign or level decides one of its results."""

    kind: Kind
    function: Callable[..., Array]  # It is a function of the node's operands.
    result: int = 0  # The guard decides this output.


@jax.custom_jvp
def exact_difference(a: Array, b: Array) -> Array:
    """Subtract so that a tie gives exactly 0.

    A plain `a - b` may be fused with a product in `a`, and keep that product's rounding error.
    """
    return jnp.where(a == b, 0, a - b)


exact_difference.defjvp(lambda ab, dots: (exact_difference(*ab), dots[0] - dots[1]))


def _difference(a: Array, b: ArrayLike = 0) -> Array:
    return a - b


def _shortfall(a: Array, b: ArrayLike = 0) -> Array:
    return b - a


def _first(a: Array, *_: Array) -> Array:
    return a


Guards = Callable[[Node], list[Guard]]

ABOVE, BELOW = Guard("threshold", _difference), Guard("threshold", _shortfall)
EQUAL = Guard("tie", _difference), Guard("tie", _shortfall)
FLOOR, CEILING = Guard("steps", _shortfall), Guard("steps", _first)
ROUND = Guard("steps", lambda x: x + 0.5), Guard("tied steps", lambda x: -0.5 - x)
REMAINDER = Guard("steps", lambda a, b: -a / b), Guard("tied steps", lambda a, b: a / b)
BRANCH_CUT = Guard("threshold", lambda y, x: -y)
EXPONENT = [Guard("steps", lambda x: -jnp.log2(jnp.abs(x)), result) for result in (0, 1)]

FIRST, SECOND = Guard("threshold", _first), Guard("threshold", lambda a, b, *_: b)
BOTH = Guard("threshold", lambda y, x: y * y + x * x)
DETERMINANT = Guard("threshold", lambda a, *_: jnp.linalg.det(a))
DEFINITE = Guard("threshold", lambda a: jnp.linalg.eigvalsh(a, symmetrize_input=False)[..., 0])


def always(*guards: Guard) -> Guards:
    """Make the rule of a primitive whose guards do not depend on its parameters."""
    return lambda node: list(guards)


def unknown(node: Node, first_result: int = 0) -> list[Guard]:
    """Give guards for a jump that may hide between any real operand and any later result."""
    return [
        Guard("unknown", lambda *operands, i=i: operands[i], result)
        for result in range(first_result, len(node.outputs))
        for i, operand in enumerate(node.inputs)
        if operand.is_real
    ]


def cast(node: Node) -> list[Guard]:
    """Give the guards of a cast.

    A cast to integers rounds towards zero. A cast to floats is continuous, unless it is coarse.
    """
    (result,) = node.outputs
    if result.is_real:
        return unknown(node) if jnp.finfo(result.dtype).nmant < _FEWEST_BITS else []
    return list(EQUAL) if result.dtype == bool else [FLOOR, Guard("tied steps", _first)]


def rounding(node: Node) -> list[Guard]:
    """Give the guards of `reduce_precision`, which has none if its steps are too fine to matter."""
    return unknown(node) if node.params["mantissa_bits"] < _FEWEST_BITS else []


def bitcast(node: Node) -> list[Guard]:
    """Give the guards of a cast of bits, which is understood only where it reads a sign."""
    return [BELOW] if node.location.is_in("signbit") else unknown(node)


def equality(node: Node) -> list[Guard]:
    """Give the guards of a test for equality.

    Comparing a value with itself is a test for NaN, which changes at the edge of a domain.
    """
    return [] if node.inputs[0] is node.inputs[1] else list(EQUAL)


def contest(node: Node) -> list[Guard]:
    """Give the guards of `argmin` or `argmax`: each entry against the best of those before it."""

    def lead(x: Array) -> Array:
        x = jnp.moveaxis(x if node.name == "argmax" else -x, node.params["axes"][0], 0)
        return x[1:] - (x[:1] if len(x) == 2 else lax.cummax(x[:-1]))

    return [Guard("threshold", lead)]


def _order(node: Node, operand: int, axis: int, result: int, is_rising: bool) -> Guard:
    """Compare every pair of entries along an axis. At a tie, the earlier stays first."""
    shape = node.inputs[operand].shape
    if math.prod(shape) * (shape[axis] - 1) // 2 > _MOST_PAIRS:
        return Guard("unknown", lambda *operands: operands[operand], result)
    earlier, later = np.triu_indices(shape[axis], 1)

    def gaps(*operands: Array) -> Array:
        x = jnp.moveaxis(operands[operand], axis, 0)
        return x[earlier] - x[later] if is_rising else x[later] - x[earlier]

    return Guard("threshold", gaps, result)


def sort(node: Node) -> list[Guard]:
    """Give the guards of a sort.

    Only the first key comes out continuous. Further keys break ties, in either direction.
    """
    keys = [k for k in range(node.params["num_keys"]) if node.inputs[k].is_real]
    axis, carried = node.params["dimension"], range(1, len(node.outputs))
    guards = [_order(node, key, axis, out, True) for key in keys for out in carried]
    if node.params["num_keys"] > 1:
        ties = (_order(node, key, axis, out, False) for key in keys for out in carried)
        guards += [tie._replace(kind="tie") for tie in ties if tie.kind == "threshold"]
    return guards


def top_k(node: Node) -> list[Guard]:
    """Give the guard of `top_k`, which changes where two entries change their order."""
    return [_order(node, 0, node.params.get("axis", -1), 1, False)]


def search(node: Node) -> list[Guard]:
    """Give the guards of `searchsorted`: every query against every entry of its table.

    A trial on zeros shows which way a tie goes.
    """
    order, shape = _table_axes(node), node.inputs[0].shape
    if order is None or shape[order[-1]] * node.outputs[0].size > _MOST_PAIRS:
        return unknown(node)
    zeros = (np.zeros(operand.shape, operand.dtype) for operand in node.inputs)
    passes_ties = evaluate(node, *zeros)[0].any()

    def gaps(table: Array, x: Array, *_: Array) -> Array:
        table = _beside_its_queries(table, order, node)
        return table - x[..., None] if passes_ties else x[..., None] - table

    return [Guard("threshold", gaps)]


def _beside_its_queries(table: Array, order: tuple[int, ...], node: Node) -> Array:
    table, more = table.transpose(order), len(node.outputs[0].shape) + 1 - len(order)
    return table.reshape(*table.shape[:-1], *(1,) * more, -1)


def _table_axes(node: Node) -> tuple[int, ...] | None:
    """Find the axes of a table that match the result's, and then the sorted axis.

    Under `vmap`, only trials can show them.
    """
    table, queries = node.inputs[:2]
    if len(table.shape) == 1:
        return (0,)
    generator = np.random.default_rng(0)

    def passes(order: tuple[int, ...]) -> bool:
        entries = np.sort(generator.random(table.shape), order[-1]).astype(table.dtype)
        x = np.asarray(generator.random(queries.shape), queries.dtype)
        with contextlib.suppress(ValueError):  # The shapes may not fit.
            counts = (_beside_its_queries(entries, order, node) < x[..., None]).sum(-1)
            return np.array_equal(counts, evaluate(node, entries, x)[0])
        return False

    orders = itertools.permutations(range(len(table.shape))) if len(node.inputs) == 2 else []
    return next((order for order in orders if all(passes(order) for _ in range(24))), None)


def interpolation(node: Node) -> list[Guard]:
    """Give the guards of `interp`. There are none if the knots rise and no option is given."""
    knots = constant_of(node.inputs[1]) if len(node.inputs) == 3 else None
    if knots is not None and (np.diff(knots) > 0).all():
        return []
    if node.params["is_periodic"]:
        return unknown(node)

    def gaps(x: Array, knots: Array, *_: Array) -> Array:
        return knots.reshape(1, -1) - x.reshape(-1, 1)

    return [Guard("threshold", gaps), Guard("tie", lambda *operands: -gaps(*operands))]


def negative_power(node: Node) -> list[Guard]:
    """Give the pole of a power, unless its exponent is known not to be negative."""
    power = constant_of(node.inputs[1]) if node.name == "pow" else node.params["y"]
    return [] if power is not None and np.all(power >= 0) else [FIRST]


def diagonal(node: Node) -> list[Guard]:
    """Give the poles of a triangular solve. A Cholesky factor has none."""
    matrices = {node.inputs[0]}
    for _ in range(4):  # It may have been masked or transposed since.
        if any(m.node and m.node.name == "cholesky" for m in matrices):
            return []
        matrices = {operand for m in matrices if m.node for operand in m.node.inputs}
    guard = Guard("threshold", lambda a, b: jnp.diagonal(a, axis1=-2, axis2=-1))
    return [] if node.params["unit_diagonal"] else [guard]


def tridiagonal_determinant(below: Array, middle: Array, above: Array, _: Array) -> Array:
    """Compute the determinant whose zeros are the poles of a tridiagonal solve."""
    bands = zip((below, middle, above), (-1, 0, 1), strict=True)
    size = middle.shape[-1]
    return jnp.linalg.det(sum_of(band[..., None] * np.eye(size, k=k) for band, k in bands))


def singular_matrix(node: Node) -> list[Guard]:
    """Give the poles of a linear solve whose matrix is an operand."""
    shape = node.inputs[0].shape
    is_matrix = node.params["const_lengths"].matvec == 1 and len(shape) > 1
    return [DETERMINANT] if is_matrix and shape[-1] == shape[-2] else []

"""Running totals: finding them in a loop's carry, and turning them into costs.

Pairs of paths merge only when their states are equal, so a total must not stay in the state. If the
output is affine in it, then `output = offset + L(total)`, and each step can pay `L(increment)`. For
example, `(start + total) / 100 - theta` pays `increment / 100` at each step, and the rest once.
"""

from collections.abc import Collection, Sequence

import numpy as np

from jaxgrad._ir.primitives import row_of
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph

_ADDING = "add", "add_any", "sub"


def is_total(carried: Value, following: Value, others: Sequence[Value]) -> bool:
    """Tell whether a loop only adds to a carry, and no other result of its body reads it."""
    if carried.dtype == bool or graph.is_key(carried) or carried in graph.needed(others):
        return False
    sums, affected = {carried}, {carried}
    for node in graph.ordered([following]):
        places = [place for place, value in enumerate(node.inputs) if value in affected]
        if not places:
            continue
        affected.update(node.outputs)
        keeps = {"add": ([0], [1]), "sub": ([0],), "scatter-add": ([0],), "copy": ([0],)}
        keeps["select_n"] = (list(range(1, len(node.inputs))),)
        keeps["convert_element_type"] = ([0],) * (node.outputs[0].dtype == carried.dtype)
        if places in keeps.get(node.name, ()) and all(node.inputs[p] in sums for p in places):
            sums.update(node.outputs)
    return following in sums and following is not carried


def _linear_operands(node: Node) -> tuple[Sequence[int], bool]:
    """List the operands in which a node is linear, and tell whether it is so in all together."""
    row, every = row_of(node), range(len(node.inputs))
    if node.name == "convert_element_type":
        is_rounded = node.inputs[0].is_real and not node.outputs[0].is_real
        return every if not (is_rounded or node.outputs[0].dtype == bool) else (), True
    if node.name in (*_ADDING, "neg", "copy", "reduce_sum", "cumsum"):
        return every, True
    if node.name == "select_n":
        return every[1:], True
    if row.pattern == "moves" and node.name != "gather" and not node.params.get("update_jaxpr"):
        return [place for place in every if place not in every[row.indices]], True
    if node.name == "div":
        return every[: int(node.outputs[0].is_real)], False
    return every if node.name in ("mul", "dot_general") else (), False


def affine_totals(
    outputs: Sequence[Value], totals: Collection[Value], last: Collection[Value]
) -> set[Value]:
    """Find the totals in which the outputs are affine, with factors free of the values `last`."""
    nodes, affine = graph.ordered(outputs), set(filter(_adds_exactly, totals))
    while True:
        linear = graph.following(affine, nodes)
        unknown = graph.following({*last, *totals} - affine, nodes)
        offender = next((n for n in nodes if not _is_affine(n, linear, unknown)), None)
        if not offender:
            return affine
        affine -= graph.needed(offender.inputs)


def _adds_exactly(value: Value) -> bool:
    """Tell whether sums of this type may be regrouped. Others wrap round or saturate, in use."""
    return value.dtype in (np.int32, np.int64, np.uint32, np.uint64, np.float32, np.float64)


def _is_unsigned(value: Value) -> bool:
    return value.dtype in (np.uint32, np.uint64)


def _signed(value: Value) -> Value:
    """Read an unsigned increment as signed, since one that lowers its total has wrapped round."""
    if not _is_unsigned(value):
        return value
    return graph.emit(lambda x: x.astype(f"int{8 * x.dtype.itemsize}"), value)


def _is_affine(node: Node, linear: set[Value], unknown: set[Value]) -> bool:
    if not (places := [place for place, value in enumerate(node.inputs) if value in linear]):
        return True
    may_wrap = node.name in ("sub", "neg") and _is_unsigned(node.outputs[0])
    if may_wrap or not all(map(_adds_exactly, node.outputs)):
        return False
    allowed, jointly = _linear_operands(node)
    terms = allowed if jointly else places[:1]
    factors = (value for place, value in enumerate(node.inputs) if place not in terms)
    return set(places) <= set(terms) & set(allowed) and unknown.isdisjoint(factors)


def linear_part(outputs: Sequence[Value], increments: dict[Value, Value]) -> list[Value]:
    """Compute what the outputs gain when each total gains its increment."""
    parts = dict(increments)
    for node in graph.ordered(outputs):
        if not parts.keys().isdisjoint(node.inputs):
            allowed, jointly = _linear_operands(node)
            operands = [
                parts.get(value) or (graph.zeros_like(value) if jointly and p in allowed else value)
                for p, value in enumerate(node.inputs)
            ]
            if node.name == "convert_element_type":
                operands = list(map(_signed, operands))
            parts.update(zip(node.outputs, graph.with_inputs(node, operands).outputs, strict=True))
    return [_signed(parts.get(output) or graph.zeros_like(output)) for output in outputs]

"""Gives a step's inputs their laws.

An input starts as plain noise. One that only a marked draw reads becomes that draw, with its law.
The methods that score draws also want the law of `loc + scale * normal`, of `scale * exponential`
and of `uniform < p`. The others do better with the noise itself.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad import dist
from jaxgrad._common.trees import Array, real_dtype, static_result
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.primitives import row_of
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph, rows
from jaxgrad._transforms.samplers import NOISES, coin
from jaxgrad._transforms.step_graph import Input, StepGraph
from jaxgrad.dist._lifetimes import LogOfUniform
from jaxgrad.dist._marker import MARK

_MOST_INPUTS = 16  # A step has at most so many inputs, since each has code of its own to compile.
_LARGEST_SPLIT = 2**16


class InputLaw(NamedTuple):
    """An input's `value` is a draw from `make(*operands)`."""

    value: Value
    make: Callable[..., dist.Distribution]
    operands: Sequence[Value] = ()


def tidied(step: StepGraph) -> StepGraph:
    """Give each part of the noise that is read separately its own input, up to a limit."""
    while (finer := _split(step)) is not step:
        step = finer
    return _merged(step)


def with_shared_noise(step: StepGraph) -> StepGraph:
    """Let the draws before the loop reuse the noise of the rounds, idle in the first step.

    A decision on the state then has the same pivot, whichever step drew that state.
    """
    marks, redirect = _marks(step), {}
    plain = [each for each in step.inputs if each.value not in marks]
    late = graph.needed(step.final)
    spare = [
        each
        for each in plain
        if each.stride is not None and each.stride.any() and each.value not in late
    ]
    for first in (each for each in plain if each.when):
        for each in spare:
            if (each.source.noise, each.value.shape) == (first.source.noise, first.value.shape):
                redirect[first.value] = each.value
                spare = [other for other in spare if other is not each]
                break
    return step.rewired(redirect, step.inputs)


def _split(step: StepGraph) -> StepGraph:
    """Split an input whose parts are read apart, as in `gap, talk = exponential(key, (2,))`."""
    readers = step.readers()
    for place, each in enumerate(step.inputs):
        nodes = readers[each.value]
        are_moves = all(n and rows.data_of(n) == [0] and n.inputs[0] is each.value for n in nodes)
        if not are_moves or each.value.size > _LARGEST_SPLIT:
            continue
        parts = [v for node in nodes if node for v in node.outputs if v in readers]
        positions = [rows.moved_positions(part, [0]) for part in parts]
        taken = np.concatenate([own.ravel() for own in positions])
        is_partition = len(np.unique(taken)) == len(taken) and all(map(np.size, positions))
        if is_partition and taken.min() >= 0 and len(step.inputs) + len(parts) <= _MOST_INPUTS:
            new = [_part(each, *pair) for pair in zip(parts, positions, strict=True)]
            inputs = [*step.inputs[:place], *new, *step.inputs[place + 1 :]]
            return step.rewired(dict(zip(parts, (n.value for n in new), strict=True)), inputs)
    return step


def _part(whole: Input, value: Value, positions: np.ndarray) -> Input:
    first, stride = (p if p is None else p.ravel()[positions] for p in (whole.first, whole.stride))
    return whole._replace(value=graph.like(value), first=first, stride=stride)


def _merged(step: StepGraph) -> StepGraph:
    """Merge the noise of a loop that stays inside the step into one input, a row for each round.

    The analysis needs that order to see a pattern in the rounds.
    """
    marks, is_crowded = _marks(step), len(step.inputs) > _MOST_INPUTS
    groups: dict[object, list[Input]] = collections.defaultdict(list)
    for each in step.inputs:
        loop, noise = each.source.loop if step.horizon == 1 else None, each.source.noise
        if loop and noise != "digits" and each.value.shape == each.source.shape:
            groups[loop].append(each)
        else:
            groups[
                (noise, each.when) if is_crowded and each.value not in marks else each.value
            ].append(each)
    inputs = []
    redirect: dict[Value, Value] = {}
    for group, members in groups.items():
        joined, parts = _joined(members, int(isinstance(group, Node)))
        inputs.append(joined)
        redirect |= parts
    return step.rewired(redirect, inputs)


def _joined(members: list[Input], axes: int) -> tuple[Input, dict[Value, Value]]:
    """Join inputs that share so many leading axes, and give each one's part of the result."""
    if len(members) == 1:
        return members[0], {}
    first, leading = members[0], members[0].value.shape[:axes]
    noises = {each.source.noise for each in members}
    source = first.source._replace(
        name="draws", noise=noises.pop() if len(noises) == 1 else "uniform"
    )
    ends = np.cumsum([0, *(each.value.size // int(np.prod(leading)) for each in members)])
    value = Value((*leading, int(ends[-1])), first.value.dtype)

    def part(each: Input, start: int, stop: int, x: Array) -> Array:
        x = x[..., start:stop].reshape(each.value.shape)
        return x if each.source.noise == source.noise else NOISES[each.source.noise]().icdf(x)

    parts = {
        each.value: graph.emit(functools.partial(part, each, *span), value)
        for each, *span in zip(members, ends, ends[1:], strict=False)
    }
    start, stride = [
        None if any(p is None for p in own) else np.concatenate([np.ravel(p) for p in own])
        for own in zip(*((each.first, each.stride) for each in members), strict=True)
    ]
    return Input(value, source, start, stride, first.when), parts


def _marks(step: StepGraph) -> dict[Value, Node]:
    """Find the marked draws that can be inputs: those whose uniforms nothing else reads."""
    uniforms = {each.value for each in step.inputs if each.source.noise == "uniform"}
    nodes = [n for n in graph.ordered(step.results) if n.name == MARK and n.inputs[1] in uniforms]
    counts = collections.Counter(node.inputs[1] for node in nodes)
    marks = {n.inputs[1]: n for n in nodes if counts[n.inputs[1]] == 1 and _is_whole(n)}
    while True:
        stand_ins = {node.outputs[0]: graph.like(node.outputs[0]) for node in marks.values()}
        parameters = [value for node in marks.values() for value in node.inputs[2:]]
        if not (shared := graph.needed([*step.roots, *parameters], stand_ins) & marks.keys()):
            return dict(list(marks.items())[:_MOST_INPUTS])
        marks = {u: node for u, node in marks.items() if u not in shared}


def _is_whole(mark: Node) -> bool:
    """Tell whether a draw's law takes all its uniforms, to which `vmap` may have added an axis."""
    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in mark.inputs[2:]]
    taken = static_result(
        lambda leaves: mark.params["structure"].unflatten(leaves)._uniforms, shapes
    )
    return taken == mark.inputs[1].shape


def input_laws(step: StepGraph, is_scored: bool) -> tuple[list[InputLaw], dict[Value, Value]]:
    """Give each input a law, and give the redirect that puts their draws into the step."""
    marks, laws, redirect = _marks(step), [], {}
    readers, taken = step.readers(), set(graph.ordered(step.final))
    for each in step.inputs:
        law = InputLaw(each.value, functools.partial(_plain, each))
        if mark := marks.get(each.value):
            make = functools.partial(_rebuilt, mark.params["structure"])
            law = InputLaw(graph.like(mark.outputs[0]), make, mark.inputs[2:])
            redirect[mark.outputs[0]] = law.value
        elif absorbed := (is_scored and _absorbed(each, readers, taken, step)) or (
            step.horizon > 1 and _inverted(each, readers, taken)
        ):
            law, result, stand_in = absorbed
            redirect[result] = stand_in
        laws.append(law)
    return laws, redirect


def _plain(each: Input) -> dist.Distribution:
    law = NOISES[each.source.noise]()
    return law.expand(each.value.shape) if each.value.shape else law


def _rebuilt(structure: jax.tree_util.PyTreeDef, *leaves: Array) -> dist.Distribution:
    return structure.unflatten(leaves)


Readers = dict[Value, list[Node | None]]
# These are a law, the value that it replaces, and the value that stands in for that.
Absorbed = tuple[InputLaw, Value, Value]


def _only_reader(value: Value, readers: Readers, taken: set[Node]) -> Node | None:
    (node, *others) = readers[value]
    if others or not node or node in taken or len(node.outputs) != 1:
        return None
    return node if node.outputs[0].shape == value.shape else None


def _inverted(each: Input, readers: Readers, taken: set[Node]) -> Absorbed | None:
    """Turn a uniform that is read only through its logarithm into that draw, of the same value.

    A threshold that is affine in the draw is then solved for in one step.
    """
    u = each.value
    node = _only_reader(u, readers, taken) if each.source.noise == "uniform" else None
    if not node or node.outputs[0].dtype != u.dtype:
        return None
    drawn, following = graph.like(u), _only_reader(node.outputs[0], readers, taken)
    if node.name == "log":
        return InputLaw(drawn, lambda: LogOfUniform().expand(u.shape)), node.outputs[0], drawn
    is_one_minus = node.name == "sub" and np.all(constant_of(node.inputs[0]) == 1)
    if following and following.name == ("log" if is_one_minus else node.name == "neg" and "log1p"):
        law = InputLaw(drawn, lambda: NOISES["exponential"]().expand(u.shape))
        return law, following.outputs[0], graph.emit(jnp.negative, drawn)
    return None


def _absorbed(each: Input, readers: Readers, taken: set[Node], step: StepGraph) -> Absorbed | None:
    """Absorb a shift and a scale, or a comparison, into the law of a plain noise.

    `taken` has the nodes that no input may absorb, and gains those that this input does.
    """
    if each.source.noise == "uniform":
        return _compared(each.value, readers, taken)
    if each.source.noise not in ("normal", "exponential"):
        return None
    value, is_normal = each.value, each.source.noise == "normal"
    loc, scale = (graph.constant(np.full(value.shape, x, real_dtype())) for x in (0, 1))
    while node := _only_reader(value, readers, taken):
        other = next((operand for operand in node.inputs if operand is not value), value)
        is_scaling = node.name == "mul" or (node.name == "div" and node.inputs[0] is value)
        if is_scaling and (node.name == "div" or not _may_vanish(other, step)):
            scale = _applied(node, value, scale)
        elif node.name == "neg" or (node.name == "sub" and is_normal and node.inputs[1] is value):
            scale = graph.emit(jnp.negative, scale)
        elif not (is_normal and node.name in ("add", "sub")):
            break
        loc, value = _applied(node, value, loc), node.outputs[0]
        taken.add(node)
    if value is each.value or value.dtype != each.value.dtype:
        return None
    drawn = graph.like(value)
    if is_normal:
        return (
            InputLaw(drawn, lambda loc, scale: dist.Normal(loc, jnp.abs(scale)), [loc, scale]),
            value,
            drawn,
        )
    law = InputLaw(drawn, lambda scale: dist.Exponential(mean=jnp.abs(scale)), [scale])
    return law, value, graph.emit(lambda x, scale: x * jnp.sign(stop_gradient(scale)), drawn, scale)


def _applied(node: Node, old: Value, new: Value) -> Value:
    return graph.with_inputs(node, [new if v is old else v for v in node.inputs]).outputs[0]


def _may_vanish(scale: Value, step: StepGraph) -> bool:
    """Tell whether a scale may be 0 with a positive probability, so that a draw has no density."""
    if (number := constant_of(scale)) is not None:
        return not number.all()
    if not (node := scale.node):
        return scale not in step.theta and scale.constant is None
    row = row_of(node)
    if row.effect == "exponential" or node.name == "logistic":
        return False
    if node.name == "add":
        return all(_may_vanish(value, step) for value in node.inputs)
    passes_it_on = row.keeps_zero or row.effect in ("product", "quotient", "power")
    operands = node.inputs[:1] if row.effect in ("quotient", "power") else node.inputs
    return not passes_it_on or any(not v.is_real or _may_vanish(v, step) for v in operands)


def _compared(u: Value, readers: Readers, taken: set[Node]) -> Absorbed | None:
    """Turn `u < p`, or `log(u) < p`, into a Bernoulli draw."""
    node, is_logarithm = _only_reader(u, readers, taken), False
    if node and node.name == "log":
        u, is_logarithm = node.outputs[0], True
        node = _only_reader(u, readers, taken)
    if not node or node.name not in ("lt", "le", "gt", "ge"):
        return None
    taken.add(node)
    level = next(operand for operand in node.inputs if operand is not u)
    is_below = (node.name in ("lt", "le")) == (node.inputs[0] is u)

    def make(level: Array) -> dist.Distribution:
        level = jnp.broadcast_to(level, u.shape).astype(real_dtype())
        return coin(1 - (jnp.exp(jnp.minimum(level, 0)) if is_logarithm else level))

    is_above = Value(u.shape, jnp.asarray(0).dtype)
    decided = graph.emit(lambda above: above == (0 if is_below else 1), is_above)
    return InputLaw(is_above, make, [level]), node.outputs[0], decided

"""A jaxpr as a graph of values, which can be cut up, rewired and run again.

Calls are opened, and nothing else is changed: branches, loops and derivative rules stay as JAX has
them. So, unlike a `Program` from the builder, a graph computes exactly what its function does.
A rewrite is a *redirect*, a dict from values to those that stand in for them.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util

from jaxgrad._common.trees import Array, Tree, is_traced
from jaxgrad._ir import primitives, walker
from jaxgrad._ir.builder import placeholder
from jaxgrad._ir.location import Location, entered, is_library_function, location_of
from jaxgrad._ir.program import Node, Scope, Value
from jaxgrad._ir.walker import Body, Equation
from jaxgrad._transforms import while_loops
from jaxgrad.dist._marker import MARK

Redirect = Mapping[Value, Value]
_CALLS = walker.CALLS | {"remat2", "checkpoint"}


class Graph(NamedTuple):
    """The values at its edges. `effects` has one for each operation that must run, in order."""

    inputs: list[Value]
    outputs: list[Value]
    effects: list[Value]


def is_key(value: Any) -> bool:
    """Tell whether a value is an array of typed random keys."""
    return value.dtype is not None and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def constant(array: Any, aval: Any = None) -> Value:
    """Make a value that stands for a given array."""
    value = placeholder(jax.typeof(array) if aval is None else aval)
    is_plain = not is_traced(array) and isinstance(value.dtype, np.dtype)
    value.constant = np.asarray(array, value.dtype) if is_plain else array
    return value


def like(value: Value) -> Value:
    """Make a new value of the same type, which stands for nothing yet."""
    return Value(value.shape, value.dtype)


def zeros_like(value: Value) -> Value:
    """Make a constant of zeros with a value's shape and type."""
    return constant(np.zeros(value.shape, value.dtype))


def read(
    body: Body,
    operands: Sequence[Value] | None = None,
    caller: Node | None = None,
    substitute: Callable[[Equation], Body | None] = lambda equation: None,
) -> Graph:
    """Make the graph of a jaxpr.

    Args:
        operands: The values that it is applied to. The default is new ones.
        caller: The node whose body it is, if any.
        substitute: Gives a jaxpr to read in place of an equation, or None.
    """
    inputs = [placeholder(v.aval) for v in body.jaxpr.invars] if operands is None else [*operands]
    effects: list[Value] = []
    # They are traced beforehand, or their operations would all pass for the caller's own.
    substitutes = {id(equation): substitute(equation) for equation in walker.equations(body.jaxpr)}

    def call(body: Body, operands: Sequence[Value], outer: Location, line: Any) -> list[Value]:
        outer = entered(body, outer)

        def rule(equation: Equation, operands: list[Value]) -> Sequence[Value]:
            own = location_of(equation, Location(in_sampler=outer.in_sampler))
            here = equation.source_info.traceback if own.file else line
            location = location_of(equation, outer)
            simpler = walker.skipped_scan(equation) or while_loops.simplified(equation, own)
            if simpler := simpler or substitutes.get(id(equation)):
                return call(simpler, operands, location, here)
            if _is_opened(equation):
                return call(walker.bodies(equation)[0], operands, location, here)
            return _operation(equation, operands, location, here, effects)

        return walker.interpret(body, operands, rule, constant)

    outer = (caller.location, caller.params["line"]) if caller else (Location(), None)
    return Graph(inputs, call(body, inputs, *outer), effects)


def _is_opened(equation: Equation) -> bool:
    """Tell whether a call is inlined.

    A library's function stays whole if the analysis knows it by name, or if it hides a loop.
    """
    if equation.primitive.name not in _CALLS:
        return False
    (body,) = walker.bodies(equation)
    if not is_library_function(body) or any(is_key(v.aval) for v in equation.invars):
        return True
    if walker.uses(body.jaxpr, MARK) or body.jaxpr.debug_info.func_filename == __file__:
        return True
    is_known = called_function(equation) in primitives.FUNCTIONS
    return not (is_known or walker.uses(body.jaxpr, "scan", "while"))


def called_function(equation: Equation) -> str:
    """Give the name of the function that an equation calls, without leading underscores."""
    return walker.bodies(equation)[0].jaxpr.debug_info.func_name.lstrip("_")


def _operation(
    equation: Equation, operands: list[Value], location: Location, line: Any, effects: list[Value]
) -> Sequence[Value]:
    def apply(*arrays: Array) -> Sequence[Array]:
        with source_info_util.user_context(line or equation.source_info.traceback):
            return walker.bind(equation, *arrays)

    params = equation.params | {"equation": equation, "line": line}
    node = Node(equation.primitive.name, apply, operands, params, Scope(location))
    is_in_a_formula = location.ours or primitives.is_idle(node)
    if is_in_a_formula and line and line is not equation.source_info.traceback:
        node.apply = _keeping_both_places(equation, line)
    node.outputs = [placeholder(v.aval, node) for v in equation.outvars]
    has_reference = any(hasattr(v.aval, "inner_aval") for v in equation.invars)
    if equation.effects or has_reference:
        results = node.outputs
        node.outputs, node.apply = [*results, Value((), None, node=node)], _with_a_token(node.apply)
        effects.append(node.outputs[-1])
        return results
    return node.outputs


def _with_a_token(apply: Callable[..., Sequence[Array]]) -> Callable[..., Sequence[Any]]:
    return lambda *arrays: [*apply(*arrays), None]


def _keeping_both_places(equation: Equation, line: Any) -> Callable[..., Sequence[Array]]:
    """Run an equation inside a call at the user's line, so that both its places are kept."""

    def inner(*arrays: Array) -> Sequence[Array]:
        with source_info_util.user_context(equation.source_info.traceback):
            return walker.bind(equation, *arrays)

    return functools.partial(at_line, line, inner)


def at_line(line: Any, function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call `function(*arguments)` as if that call had been made at the user's line.

    It is traced beforehand, or each of its own operations would pass for the user's.
    """
    compiled = jax.jit(lambda *own: function(*own))
    compiled.trace(*arguments)
    with source_info_util.user_context(line):
        return compiled(*arguments)


def emit(function: Callable[..., Array], *operands: Value, at: Node | None = None) -> Value:
    """Add `function` of some values to the graph. The node `at` lends it a source line."""
    shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in operands)
    return read(walker.opened(jax.make_jaxpr(function)(*shapes)), operands, at).outputs[0]


def with_inputs(node: Node, inputs: Sequence[Value], shape: tuple[int, ...] | None = None) -> Node:
    """Copy a node with other operands, which may give its results another shape."""
    copy = dataclasses.replace(node, inputs=list(inputs))
    copy.outputs = [
        Value(v.shape if shape is None else shape, v.dtype, node=copy) for v in node.outputs
    ]
    return copy


def resolved(value: Value, redirect: Redirect) -> Value:
    """Follow a value through its replacements, to the one that stands for it now."""
    while value in redirect:
        value = redirect[value]
    return value


def ordered(
    roots: Iterable[Value], redirect: Redirect | None = None, given: Collection[Value] = ()
) -> list[Node]:
    """List the nodes that the roots need, in order. The values `given` need none."""
    order: list[Node] = []
    seen: set[Node] = set()
    waiting: list[Value | Node] = [*reversed([*roots])]
    while waiting:
        if isinstance(item := waiting.pop(), Node):
            order.append(item)
        elif (value := resolved(item, redirect or {})).node and value not in given:
            assert value.node
            if value.node not in seen:
                seen.add(value.node)
                waiting += [value.node, *value.node.inputs[::-1]]
    return order


def needed(roots: Sequence[Value], redirect: Redirect | None = None) -> set[Value]:
    """Give the roots, and every value that they are made from."""
    operands = (value for node in ordered(roots, redirect) for value in node.inputs)
    return {resolved(value, redirect or {}) for value in (*roots, *operands)}


def following(sources: Iterable[Value], nodes: Iterable[Node]) -> set[Value]:
    """Give the sources, and every result of these ordered nodes that is made from one."""
    found = set(sources)
    for node in nodes:
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def rewired(roots: Sequence[Value], redirect: Redirect) -> list[Value]:
    """Give the roots of a graph in which the redirect has been carried out."""
    copies: dict[Value, Value] = {}

    def final(value: Value) -> Value:
        return copies.get(value := resolved(value, redirect), value)

    for node in ordered(roots, redirect):
        if (inputs := list(map(final, node.inputs))) != list(node.inputs):
            copies.update(zip(node.outputs, with_inputs(node, inputs).outputs, strict=True))
    return list(map(final, roots))


def run(
    roots: Sequence[Value],
    given: Mapping[Value, Any],
    redirect: Redirect | None = None,
    rule: Callable[[Node, list[Any]], Sequence[Any]] | None = None,
    lift: Callable[[Any], Any] | None = None,
) -> list[Any]:
    """Work out the roots, with `rule` for each node and `lift` for each constant, if given."""
    known = dict(given)

    def array(value: Value) -> Any:
        if (value := resolved(value, redirect or {})) in known or value.constant is None:
            return known.get(value)  # An effect has no array, so it gives None.
        return lift(value.constant) if lift else _as_array(value.constant)

    for node in ordered(roots, redirect, given):
        operands = list(map(array, node.inputs))
        results = rule(node, operands) if rule else node.apply(*operands)
        for value, result in zip(node.outputs, results, strict=False):
            known.setdefault(value, result)
    return list(map(array, roots))


def _as_array(array: Any) -> Any:
    return jnp.asarray(array) if isinstance(array, np.ndarray) and array.ndim else array

"""Turns jaxprs into a `Program`: calls and branches inlined, and equal operations made one."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, is_traced
from jaxgrad._ir import walker
from jaxgrad._ir.guards import RULES, Guard, exact_difference, guards_of
from jaxgrad._ir.location import Location, is_library_function, location_of
from jaxgrad._ir.program import Loop, Node, Program, Scope, Site, Value, gated
from jaxgrad._ir.walker import Body, Equation

_CALLS = walker.CALLS | {"remat2", "checkpoint"}
_CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})
_DECIDING = frozenset(RULES) - {"convert_element_type", "div", "integer_pow", "is_finite"}
CALLBACKS = frozenset({"pure_callback", "io_callback", "ffi_call"})


def placeholder(aval: Any) -> Value:
    return Value(tuple(getattr(aval, "shape", ())), getattr(aval, "dtype", None))


class Builder:
    """Adds to one program. A "custom_derivative" node marks where the author has set a slope."""

    def __init__(self, inputs: Sequence[Value]) -> None:
        self.program = Program(inputs)
        self._made: dict[Hashable, Sequence[Value]] = {}

    def trace(self, function: Callable[..., Any], *operands: Value, **scope: Any) -> list[Value]:
        """Add what `function` does to the operands, and return the leaves of its result."""
        shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in operands)
        body = walker.opened(jax.make_jaxpr(function)(*shapes))
        return self.call(body, operands, Scope(**scope))

    def add(self, node: Node, avals: Sequence[Any]) -> Sequence[Value]:
        node.outputs = [dataclasses.replace(placeholder(aval), node=node) for aval in avals]
        self.program.lines.append(node)
        return node.outputs

    def call(self, body: Body, operands: Sequence[Value], scope: Scope) -> list[Value]:
        """Add the equations of a jaxpr, and return its results."""

        def rule(equation: Equation, inputs: list[Value]) -> Sequence[Value]:
            if scope.is_literal:
                return self._equation(equation, inputs, scope)
            here = dataclasses.replace(scope, location=location_of(equation, scope.location))
            return self._equation(equation, inputs, here)

        return walker.interpret(body, operands, rule, self._constant)

    def _constant(self, array: Array, aval: Any) -> Value:
        value = placeholder(aval)
        plain = not is_traced(array) and isinstance(value.dtype, np.dtype)
        value.constant = np.asarray(array, value.dtype) if plain else array
        key = (value.dtype, value.constant.tobytes()) if plain and not value.shape else value
        return self._made.setdefault(key, [value])[0]

    def _equation(self, equation: Equation, inputs: list[Value], scope: Scope) -> Sequence[Value]:
        name, inner, location = equation.primitive.name, walker.bodies(equation), scope.location
        is_library = bool(location.within) or location.ours or scope.is_literal
        if name in _CALLS and not _is_search(inner[0]):
            return self.call(inner[0], inputs, scope)
        if name in _CUSTOM and not (is_library or is_library_function(inner[0])):
            results = self.call(inner[0], inputs, dataclasses.replace(scope, in_custom_rule=True))
            return [self._custom_derivative(result, inputs, location) for result in results]
        if name == "stop_gradient" and not is_library:
            return [self._custom_derivative(inputs[0], inputs, location)]
        if name == "cond":
            return self._branches(inner, inputs, scope)
        if _changes_nothing(equation, location):
            return inputs[:1]
        key = (equation.primitive, *inputs, *equation.params.items(), scope.active, scope.decides)
        if key not in self._made:
            self._made[key] = self._operation(equation, inputs, scope)
        return self._made[key]

    def _operation(self, equation: Equation, inputs: list[Value], scope: Scope) -> Sequence[Value]:
        name, inner = equation.primitive.name, walker.bodies(equation)
        node = Node(
            name, functools.partial(_bind, equation), inputs, equation.params, scope.location
        )
        if name in _CALLS | _CUSTOM:
            node.name = "searchsorted" if name in _CALLS else "library"
            function = inner[0].jaxpr.debug_info.func_name
            node.params = {"function": function if _keeps_its_axes(equation) else None}
        elif name == "sub" and not scope.decides:
            node.apply = lambda a, b: [exact_difference(a, b)]
        elif name in ("scan", "while"):
            node.loop = (_scan if name == "scan" else _while)(equation, scope)
        self.add(node, [variable.aval for variable in equation.outvars])
        if scope.decides and not scope.is_literal and any(value.is_real for value in inputs):
            guards = guards_of(node)
            for guard in _unknown_guards(node, inner) if guards is None else guards:
                self._site(node, guard, scope)
        return node.outputs

    def _site(self, node: Node, guard: Guard, scope: Scope) -> None:
        constants = (v.constant for v in node.inputs if isinstance(v.constant, np.ndarray))
        if any(c.size and np.isinf(c).all() for c in constants):
            return  # nothing crosses infinity
        (value,) = self.trace(guard.function, *node.inputs, location=scope.location, decides=False)
        where = scope.active, scope.repeats, scope.in_while, scope.in_custom_rule
        if value.size:
            site = Site(guard.kind, value, node.outputs[guard.result], scope.location, *where)
            self.program.lines.append(site)

    def _custom_derivative(
        self, value: Value, operands: Sequence[Value], location: Location
    ) -> Value:
        node = Node("custom_derivative", lambda x, *_: [x], [value, *operands], {}, location)
        return self.add(node, [value])[0] if value.is_real else value

    def _branches(self, inner: list[Body], inputs: list[Value], scope: Scope) -> list[Value]:
        """Run them all and select, as `vmap` would."""
        index, *operands = inputs
        results = []
        for number, body in enumerate(inner):
            outer = [] if scope.active is None else [scope.active]
            (taken,) = self.trace(functools.partial(_is_taken, number), index, *outer)
            gates = [self._gate(value, taken) if value.is_real else value for value in operands]
            results.append(self.call(body, gates, dataclasses.replace(scope, active=taken)))
        return [self.trace(lax.select_n, index, *cases)[0] for cases in zip(*results, strict=True)]

    def _gate(self, value: Value, taken: Value) -> Value:
        node = Node("gate", lambda *both: [gated(*both)], [value, taken], {}, Location())
        return self.add(node, [value])[0]


def _is_taken(number: int, index: Array, outer: Array = True) -> Array:
    return (index == number) & outer


def _bind(equation: Equation, *operands: Array) -> Sequence[Array]:
    if equation.primitive.name in CALLBACKS:
        operands = lax.stop_gradient(operands)
    return walker.bind(equation, *map(jnp.asarray, operands))


def _is_search(body: Body) -> bool:
    return body.jaxpr.debug_info.func_name == "searchsorted" and is_library_function(body)


def _keeps_its_axes(equation: Equation) -> bool:
    """Under `vmap`, even a function of single numbers may move its operands' axes."""
    shapes = {variable.aval.shape for variable in (*equation.invars, *equation.outvars)}
    return len(shapes - {()}) <= 1 and not walker.uses(
        walker.bodies(equation)[0].jaxpr, "transpose"
    )


def _changes_nothing(equation: Equation, location: Location) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
    # A library stops a derivative that would cancel, or that its caller should not see. And it
    # moves a bound by one float, which has no derivative, to keep a draw off it.
    within_library = name in ("stop_gradient", "nextafter") and bool(location.within)
    return within_library or name in ("copy", "computed_once")


def _unknown_guards(node: Node, inner: list[Body]) -> list[Guard]:
    """An operation that is not understood decides something if it may turn floats into others."""
    if node.loop or node.name == "library":
        return []
    hidden = node.name in CALLBACKS or any(walker.uses(b.jaxpr, *_DECIDING) for b in inner)
    return [
        Guard("unknown", lambda *operands, i=i: operands[i], result)
        for result, output in enumerate(node.outputs)
        for i, operand in enumerate(node.inputs)
        if operand.is_real and (hidden or not output.is_real)
    ]


def _scan(equation: Equation, scope: Scope) -> Loop:
    (body,), length = walker.bodies(equation), equation.params["length"]
    consts, carries = walker.scan_counts(equation)
    builder = Builder([placeholder(variable.aval) for variable in body.jaxpr.invars])
    inside = dataclasses.replace(scope, active=None, repeats=(*scope.repeats, length))
    builder.program.outputs = builder.call(body, builder.program.inputs, inside)
    return Loop(builder.program, consts, carries, length, equation.params["reverse"], scope.active)


def _while(equation: Equation, scope: Scope) -> Loop:
    """One program for the body and the test, whose result is its last output."""
    params, carries = equation.params, len(equation.outvars)
    builder = Builder([placeholder(variable.aval) for variable in equation.invars])
    inputs, split = builder.program.inputs, params["cond_nconsts"]
    inside = dataclasses.replace(scope, active=None, in_while=True)
    body, test = (walker.opened(params[name]) for name in ("body_jaxpr", "cond_jaxpr"))
    builder.program.outputs = [
        *builder.call(body, inputs[split:], inside),
        *builder.call(test, [*inputs[:split], *inputs[len(inputs) - carries :]], inside),
    ]
    return Loop(builder.program, len(inputs) - carries, carries, None)

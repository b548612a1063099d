"""Turns jaxprs into a `Program`: calls and branches inlined, and equal operations made one.

Each branch of a `cond` is run, and the result selected, as under `vmap`. Its operands pass through
a "gate", which lets a derivative by in reverse mode only if the branch is taken. Making equal
operations one is common subexpression elimination, by which a condition that is written twice is
seen to be one.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, is_traced
from jaxgrad._ir import primitives, strong_zeros, walker
from jaxgrad._ir.guards import Guard, exact_difference, unknown
from jaxgrad._ir.location import Location, is_library_function, is_ours, location_of
from jaxgrad._ir.program import Kind, Loop, Node, Program, Scope, Site, Value, gated
from jaxgrad._ir.walker import Body, Equation

_CALLS = walker.CALLS | {"remat2", "checkpoint"}
_CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})


def placeholder(aval: Any, node: Node | None = None) -> Value:
    """Make a value with the shape and the type of `aval`, as a result of `node` if it is given."""
    return Value(tuple(getattr(aval, "shape", ())), getattr(aval, "dtype", None), node=node)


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
        node.outputs = [placeholder(aval, node) for aval in avals]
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

    def add_site(self, node: Node, guard: Guard) -> None:
        """Add the lines that work out one of a node's guards, and its site."""
        scope = node.scope
        (value,) = self.trace(guard.function, *node.inputs, location=scope.location, decides=False)
        self.add_site_at(node, guard.kind, value, guard.result)

    def add_site_at(self, node: Node, kind: Kind, guard: Value, result: int = 0) -> None:
        scope = node.scope
        where = scope.location, scope.active, scope.repeats, scope.in_while, scope.in_custom_rule
        if guard.size:
            self.program.lines.append(Site(kind, guard, node.outputs[result], *where))

    def _equation(self, equation: Equation, inputs: list[Value], scope: Scope) -> Sequence[Value]:
        name, inner, location = equation.primitive.name, walker.bodies(equation), scope.location
        is_library = bool(location.within) or location.ours or scope.is_literal
        if name in _CALLS | _CUSTOM:
            if not (name := _name_of_call(equation, scope)):
                if is_library or equation.primitive.name in _CALLS or is_library_function(inner[0]):
                    return self.call(inner[0], inputs, scope)
                ruled = self.call(inner[0], inputs, dataclasses.replace(scope, in_custom_rule=True))
                return [self._custom_derivative(result, inputs, scope) for result in ruled]
        elif name == "stop_gradient" and not is_library:
            return [self._custom_derivative(inputs[0], inputs, scope, detaches=True)]
        elif skipped := walker.skipped_scan(equation):
            return self.call(skipped, inputs, scope)
        elif name == "cond":
            return self._branches(inner, inputs, scope)
        elif _changes_nothing(equation, location):
            return inputs[:1]
        node = Node(name, functools.partial(_bind, equation), inputs, equation.params, scope)
        # One that a library makes safely must not stand in for the same one of the model's own.
        context = scope.active, scope.decides, primitives.is_idle(node)
        key = (equation.primitive, *inputs, *map(_hashable, equation.params.items()), *context)
        if key not in self._made:
            self._made[key] = self._operation(node, equation)
        return self._made[key]

    def _operation(self, node: Node, equation: Equation) -> Sequence[Value]:
        scope, inner = node.scope, walker.bodies(equation)
        if equation.primitive.name in _CALLS | _CUSTOM:
            is_periodic = walker.uses(inner[0].jaxpr, "rem")
            node.params = {"keeps_axes": _keeps_its_axes(equation), "is_periodic": is_periodic}
            inner = []
        elif node.name == "sub" and not scope.decides:
            node.apply = lambda a, b: [exact_difference(a, b)]
        elif primitives.row_of(node).is_steep and not primitives.is_idle(node):
            node.in_forward_mode = strong_zeros.keeping_zeros(node.apply)
        elif node.name in ("scan", "while"):
            node.loop, inner = (_scan if node.name == "scan" else _while)(equation, scope), []
        self.add(node, [variable.aval for variable in equation.outvars])
        if scope.decides and not scope.is_literal:
            for guard in _guards(node, inner):
                self.add_site(node, guard)
        return node.outputs

    def _custom_derivative(
        self, value: Value, operands: Sequence[Value], scope: Scope, detaches: bool = False
    ) -> Value:
        params = {"detaches": detaches}
        node = Node("custom_derivative", lambda x, *_: [x], [value, *operands], params, scope)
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
        node = Node("gate", lambda *both: [gated(*both)], [value, taken], {})
        # The search for a level starts at the draw, and needs a slope there in any branch.
        node.in_forward_mode = lambda x, _: [x]
        return self.add(node, [value])[0]


def _hashable(parameter: tuple[str, Any]) -> Hashable:
    """Make a key of an equation's parameter. A parameter with no hash equals no other."""
    try:
        hash(parameter)
    except TypeError:
        return object()
    return parameter


def _is_taken(number: int, index: Array, outer: Array | bool = True) -> Array:
    return (index == number) & outer


def _bind(equation: Equation, *operands: Array) -> Sequence[Array]:
    if primitives.row_named(equation.primitive.name).is_foreign:
        operands = lax.stop_gradient(operands)
    return walker.bind(equation, *map(jnp.asarray, operands))


def _name_of_call(equation: Equation, scope: Scope) -> str | None:
    """Name the table row of a call that is kept whole, or give None if it is to be inlined."""
    (body, *_), is_custom = walker.bodies(equation), equation.primitive.name in _CUSTOM
    if scope.is_literal:
        return "library" if is_custom else None
    name = body.jaxpr.debug_info.func_name.lstrip("_")
    if name in primitives.FUNCTIONS and is_library_function(body):
        return name if _is_the_function_itself(equation, primitives.FUNCTIONS[name]) else None
    is_trusted = scope.location.ours or is_ours(body) or primitives.formula_at(scope.location)
    return "library" if is_custom and is_trusted else None


def _is_the_function_itself(equation: Equation, row: primitives.Row) -> bool:
    """Tell a library function from its derivative and its helpers, which JAX names alike."""
    has_arguments = walker.bodies(equation)[0].jaxpr.debug_info.arg_names is not None
    is_differentiated = equation.primitive.name in _CALLS and not has_arguments
    return not is_differentiated and (len(equation.outvars) == 1 or row.continuity == "deciding")


def _keeps_its_axes(equation: Equation) -> bool:
    """Tell whether a call is entrywise. Under `vmap`, even a scalar function may move axes."""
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
    return within_library or name in ("copy", "computed_once", "marked_draw")


def _guards(node: Node, inner: list[Body]) -> list[Guard]:
    """List the guards of a node. `inner` are the jaxprs in it that have not been opened."""
    row, reals = primitives.row_of(node), [value for value in node.inputs if value.is_real]
    if not reals or primitives.is_idle(node):
        return []
    is_complex = any(jnp.issubdtype(value.dtype, jnp.complexfloating) for value in reals)
    has_cuts = row.domain or row.continuity == "deciding" or node.name in ("atan", "asinh", "cbrt")
    is_opaque = node.name != "custom_linear_solve" and not all(map(is_continuous, inner))
    if is_opaque or (is_complex and has_cuts and row.pattern == "entrywise"):
        return unknown(node)
    constants = (v.constant for v in reals if isinstance(v.constant, np.ndarray))
    if any(c.size and np.isinf(c).all() for c in constants):
        return []  # Nothing crosses infinity.
    return row.guards(node)


def is_continuous(body: Body) -> bool:
    """Tell whether every operation of a jaxpr is proved continuous in its real operands."""

    def is_fine(equation: Equation) -> bool:
        row = primitives.row_named(equation.primitive.name)
        takes, gives = (
            any(placeholder(v.aval).is_real for v in side)
            for side in (equation.invars, equation.outvars)
        )
        return not takes or (gives and row.continuity in ("smooth", "kinked"))

    return all(map(is_fine, walker.equations(body.jaxpr)))


def _scan(equation: Equation, scope: Scope) -> Loop:
    (body,), length = walker.bodies(equation), equation.params["length"]
    consts, carries = walker.scan_counts(equation)
    builder = Builder([placeholder(variable.aval) for variable in body.jaxpr.invars])
    inside = dataclasses.replace(scope, active=None, repeats=(*scope.repeats, length))
    builder.program.outputs = builder.call(body, builder.program.inputs, inside)
    return Loop(builder.program, consts, carries, length, equation.params["reverse"], scope.active)


def _while(equation: Equation, scope: Scope) -> Loop:
    """Build one program for a `while` loop's body and test. The test is its last output."""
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

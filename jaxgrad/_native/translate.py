"""Translates a jaxpr into the IR, with one rule for each primitive."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxgrad._ir import walker
from jaxgrad._ir.location import Location, is_ours, location_of
from jaxgrad._ir.walker import Body, Equation
from jaxgrad._native.builder import IRBuilder
from jaxgrad._native.ir import Buffer, Procedure, UnsupportedError
from jaxgrad._native.operation import KEY, Operation, scalar_type
from jaxgrad._native.rules import RULES
from jaxgrad._native.tensors import Tensor, Unrolled, known, operand, write

# With no more entries in one lane's array, an offset in a packet fits in an int32.
_MOST_ENTRIES = 2**24


def translate(body: Body, has_lanes: Sequence[bool]) -> Procedure:
    """Translate the jaxpr of one lane, or raise `UnsupportedError`.

    Args:
        has_lanes: For each operand, whether it differs between lanes. Every result does.
    """
    builder = IRBuilder()
    translator, procedure = _Translator(builder), builder.procedure
    avals = (v.aval for v in body.jaxpr.invars)
    operands = [
        operand(builder, aval.shape, scalar_type(aval.dtype), is_varying)
        for aval, is_varying in zip(avals, has_lanes, strict=True)
    ]
    with np.errstate(all="ignore"):  # Folding constants may overflow.
        for place, result in enumerate(translator.call(body, operands)):
            buffer = Buffer(result.size, result.dtype, procedure.packet, "result", place, True)
            procedure.results.append(buffer)
            write({buffer: result})
    return procedure


class _Translator:
    def __init__(self, builder: IRBuilder) -> None:
        self._builder = builder
        # They are found by identity, so each is kept alive.
        self._constants: dict[Any, tuple[Any, Tensor]] = {}

    def call(self, body: Body, operands: Sequence[Tensor]) -> list[Tensor]:
        jaxpr = body.jaxpr
        reads = [v for equation in jaxpr.eqns for v in equation.invars] + list(jaxpr.outvars)
        uses = collections.Counter(v for v in reads if type(v) is not Literal)
        tensors: dict[Any, Tensor] = {}

        def read(variable: Any) -> Tensor:
            is_literal = type(variable) is Literal
            return self._constant(variable.val, variable.aval) if is_literal else tensors[variable]

        def define(variables: Sequence[Any], values: Sequence[Tensor]) -> None:
            for variable, tensor in zip(variables, values, strict=True):
                is_reused = tensor.cost and (uses[variable] > 1 or self._is_invariant(tensor.depth))
                tensors[variable] = tensor.reusable() if is_reused else tensor

        constants = map(self._constant, body.consts, (v.aval for v in jaxpr.constvars))
        define([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands])
        for equation in jaxpr.eqns:
            if equation.effects or any(uses[v] for v in equation.outvars):
                try:
                    results = self._equation(equation, list(map(read, equation.invars)))
                except UnsupportedError as error:
                    error.place = error.place or _users_line(equation)
                    raise
                define(equation.outvars, results)
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Equation, operands: list[Tensor]) -> Sequence[Tensor]:
        name, operation = equation.primitive.name, Operation(self._builder, equation, self.call)
        if name not in RULES:
            raise UnsupportedError(f"it has no rule for `{name}`")
        types = operation.types
        sizes = [math.prod(shape) for shape, _ in types]
        if max(sizes, default=0) > _MOST_ENTRIES:
            raise UnsupportedError(f"an array of {max(sizes):,} entries is too large for it")
        if not any(sizes) and not equation.effects:
            return [Unrolled(self._builder, shape, dtype, []) for shape, dtype in types]
        depth = max([x.depth for x in operands], default=0)
        if self._is_invariant(depth) and not _may_not_end(equation):
            with self._builder.within(self._builder.outermost(depth)):
                results = RULES[name](operation, *operands)
        else:
            results = RULES[name](operation, *operands)
        return [results] if isinstance(results, Tensor) else results

    def _is_invariant(self, depth: int) -> bool:
        return self._builder.outermost(depth) is not self._builder.block

    def _constant(self, value: Any, aval: Any) -> Tensor:
        """Make the tensor of a constant.

        One Python number can serve as literals of several types.
        """
        if (key := (id(value), aval.dtype, aval.shape)) not in self._constants:
            self._constants[key] = value, known(self._builder, _numbers(value, aval))
        return self._constants[key][1]


def _numbers(value: Any, aval: Any) -> np.ndarray:
    dtype = scalar_type(aval.dtype)
    if aval.dtype == jax.dtypes.float0:
        return np.zeros(aval.shape, dtype)
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return np.array(jax.random.key_data(value), order="C").view(KEY)[..., 0]
    return np.asarray(np.asarray(value).astype(dtype), order="C")


def _users_line(equation: Equation) -> str:
    location = location_of(equation, Location())
    return f" at {location.quoted()}" if location.file else ""


def _may_not_end(equation: Equation) -> bool:
    """Tell whether an equation has a `while` loop, which must not be run ahead of its guard."""
    if equation.params.get("name") == "always_ends" and is_ours(walker.bodies(equation)[0]):
        return False
    inside = (walker.uses(body.jaxpr, "while") for body in walker.bodies(equation))
    return equation.primitive.name == "while" or any(inside)

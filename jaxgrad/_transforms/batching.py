"""Batching that keeps the replications, or *lanes*, on the last axis throughout.

`jax.vmap` moves them to the front at the first broadcast. A CPU's innermost loops then run over a
model's few agents or stations, and do not vectorise. This is `vmap` again, as an interpreter of
jaxprs, with the batch axis fixed. For example, `x.sum(0)` of 3 stations in 1,024 lanes becomes
`x[0] + x[1] + x[2]` on rows of 1,024. An operation with no rule here is left to `vmap`.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxgrad._common.trees import Array, Packed, PyTree, Tree
from jaxgrad._ir import walker
from jaxgrad._ir.fusion import computed_once
from jaxgrad._ir.primitives import row_named
from jaxgrad._ir.walker import Body, Equation
from jaxgrad._transforms import batched_indexing
from jaxgrad.engine.lockstep import may_hold, most_of_any_lane

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_NEVER_BROADCAST = (
    "select_n",
    "add_any",
    "clamp",
    "fma",
    "fmuladd",
    "splitmix_advance",
    "splitmix_mix",
)
_ACROSS_LANES = {"most_of_any_lane": most_of_any_lane, "may_hold": may_hold}
_UNROLLED = 128  # A reduction of up to so many terms is unrolled.
_FOLDS = 8  # A long one is cut into so many stretches, which are first combined entry by entry.
_MANY_COPIES = 3


class _Batched(NamedTuple):
    array: Array
    has_lanes: bool = False


def vmap_last(function: Callable[..., Tree], shared: PyTree, own: PyTree, width: int) -> Tree:
    """Run `function(shared, own)` in every lane, where each array of `own` has the lanes last."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
    trace, shapes = jax.make_jaxpr(functools.partial(function, shared), return_shape=True)(one)
    lanes, operands = _Batcher(width), [_Batched(leaf, True) for leaf in jax.tree.leaves(own)]
    results = lanes.call(walker.opened(trace), operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(lanes.spread, results))


class _Batcher(NamedTuple):
    width: int

    def call(self, body: Body, operands: Sequence[_Batched]) -> list[_Batched]:
        return walker.interpret(body, operands, self._equation, lambda x, _: _Batched(x))

    def spread(self, value: _Batched, shape: tuple[int, ...] | None = None) -> Array:
        """Give the array lanes, and broadcast it to this shape for one lane."""
        array = value.array
        shape = np.shape(array)[: np.ndim(array) - value.has_lanes] if shape is None else shape
        if value.has_lanes:
            return jnp.broadcast_to(self._ready(array, shape), (*shape, self.width))
        return lax.broadcast_in_dim(array, (*shape, self.width), range(np.ndim(array)))

    def _ready(self, array: Array, shape: tuple[int, ...]) -> Array:
        """Store a value that will be broadcast, or XLA would compute it afresh for every copy."""
        is_copied = math.prod(shape) * self.width >= _MANY_COPIES * array.size
        return computed_once(array) if is_copied else array

    def _equation(self, equation: Equation, inputs: list[_Batched]) -> list[_Batched]:
        name = equation.primitive.name
        if not any(value.has_lanes for value in inputs):
            return list(map(_Batched, walker.bind(equation, *(value.array for value in inputs))))
        if name in walker.CALLS:
            return self.call(walker.bodies(equation)[0], inputs)
        if name in _ACROSS_LANES:
            return [_Batched(_ACROSS_LANES[name](inputs[0].array))]
        is_entrywise = row_named(name).pattern == "entrywise" and len(inputs) > 1
        rule = _Batcher._elementwise if is_entrywise else _RULES.get(name, _Batcher._any)
        return [_Batched(array, True) for array in rule(self, equation, inputs)]

    def _any(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        arrays, axes = [v.array for v in inputs], [-1 if v.has_lanes else None for v in inputs]
        return jax.vmap(functools.partial(walker.bind, equation), tuple(axes), -1)(*arrays)

    def _elementwise(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        shape = equation.outvars[0].aval.shape
        arrays = (self.spread(v, shape) if np.ndim(v.array) else v.array for v in inputs)
        if equation.primitive.name in _NEVER_BROADCAST:
            arrays = (self.spread(v, shape) for v in inputs)
        return walker.bind(equation, *arrays)

    def _custom(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        """Batch a function that has a custom derivative, and batch its rule too."""
        flags = [value.has_lanes for value in inputs]

        @jax.custom_jvp
        def function(*arrays: Array) -> list[Array]:
            results = self.call(walker.bodies(equation)[0], list(map(_Batched, arrays, flags)))
            return list(map(self.spread, results))

        def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
            moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

            def slopes(shared: dict[Any, Array], own: dict[Any, Array]) -> Packed:
                given = shared | own

                def moved(values: dict[int, Array]) -> list[Array]:
                    operands = (values.get(i, given[i, 0]) for i in range(len(flags)))
                    return list(walker.bind(equation, *operands))

                at, along = ({i: given[i, order] for i in moving} for order in (0, 1))
                return jax.jvp(moved, (at,), (along,))

            every = {(i, 0): x for i, x in enumerate(primals)} | {(i, 1): moving[i] for i in moving}
            shared, own = (
                {k: x for k, x in every.items() if flags[k[0]] == f} for f in (False, True)
            )
            return vmap_last(slopes, shared, own, self.width)

        function.defjvp(rule, symbolic_zeros=True)
        if not all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars):
            return self._any(equation, inputs)
        return function(*(value.array for value in inputs))

    def _reduce(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        """Batch a reduction. A short one is unrolled, since XLA's is slow unless over the lanes."""
        shape, axes = equation.invars[0].aval.shape, equation.params["axes"]
        if 0 in shape or math.prod(shape[axis] for axis in axes) > _UNROLLED:
            return self._any(equation, inputs)
        combine = functools.partial(functools.reduce, _REDUCTIONS[equation.primitive.name])
        rows = jnp.moveaxis(inputs[0].array, axes, range(len(axes)))
        rows = rows.reshape(-1, *rows.shape[len(axes) :])
        whole = len(rows) // _FOLDS * _FOLDS if len(rows) > 2 * _FOLDS else 0
        folded: Any = computed_once(combine(jnp.split(rows[:whole], _FOLDS))) if whole else []
        parts = [*folded, *rows[whole:]]
        return [computed_once(combine(parts)) if len(parts) >= _MANY_COPIES else combine(parts)]

    def _broadcast(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
        array = self._ready(inputs[0].array, shape)
        return [lax.broadcast_in_dim(array, (*shape, self.width), (*axes, len(shape)))]

    def _reshape(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        if equation.params.get("dimensions") is not None:
            return self._any(equation, inputs)
        return [inputs[0].array.reshape(*equation.outvars[0].aval.shape, self.width)]

    def _same_axes(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        """Batch an operation whose parameters name only the axes that it acts on."""
        return walker.bind(equation, *map(self.spread, inputs))

    def _transpose(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        order = equation.params["permutation"]
        return [lax.transpose(inputs[0].array, (*order, len(order)))]

    def _indexed(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        """Batch an indexing operation, which `vmap` would do by transposing the whole array."""
        places = batched_indexing.places(equation)
        if not (places and (inputs[0].has_lanes or batched_indexing.writes(equation))):
            return self._any(equation, inputs)
        are_own = any(inputs[place].has_lanes for place in places)
        arrays = [
            value.array if place in places and not are_own else self.spread(value)
            for place, value in enumerate(inputs)
        ]
        return batched_indexing.in_every_lane(equation, arrays, are_own)

    def _cond(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        choice, *operands = inputs
        if choice.has_lanes or equation.params.get("branches_platforms"):
            return self._any(equation, inputs)

        def run(branch: Body) -> list[Array]:
            return list(map(self.spread, self.call(branch, operands)))

        branches = [functools.partial(run, branch) for branch in walker.bodies(equation)]
        return lax.switch(choice.array, branches)

    def _scan(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        (body,), (consts, carries) = walker.bodies(equation), walker.scan_counts(equation)
        carry, rows = _Carry(self, inputs[consts : consts + carries]), inputs[consts + carries :]
        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}

        def once(arrays: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            entries = map(_Batched, row, (value.has_lanes for value in rows))
            results = self.call(body, [*inputs[:consts], *carry.values(arrays), *entries])
            return carry.arrays(results[:carries]), list(map(self.spread, results[carries:]))

        last, stacked = carry.run(lambda at: lax.scan(once, at, [v.array for v in rows], **options))
        return [*map(self.spread, carry.values(last)), *stacked]

    def _while(self, equation: Equation, inputs: list[_Batched]) -> Sequence[Array]:
        params, split = equation.params, len(inputs) - len(equation.outvars)
        test, body = (walker.opened(params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
        consts, carry = params["cond_nconsts"], _Carry(self, inputs[split:])

        def goes_on(arrays: list[Array]) -> Array:
            (flag,) = self.call(test, [*inputs[:consts], *carry.values(arrays)])
            if not np.ndim(flag.array):
                return flag.array
            carry.widen([True] * len(arrays))  # The lanes stop at different times.
            return self.spread(flag)

        def once(arrays: list[Array]) -> list[Array]:
            flag = goes_on(arrays)
            following = carry.arrays(
                self.call(body, [*inputs[consts:split], *carry.values(arrays)])
            )
            if not np.ndim(flag):
                return following
            # If the loop came from a `vmap`, its test has the leading axes of every carry.
            masks = (jnp.expand_dims(flag, range(flag.ndim - 1, x.ndim - 1)) for x in arrays)
            return list(map(jnp.where, masks, following, arrays))

        last = carry.run(lambda at: lax.while_loop(lambda now: jnp.any(goes_on(now)), once, at))
        return list(map(self.spread, carry.values(last)))


class _Carry:
    """Which of a loop's carries have lanes.

    A counter that is the same in every lane must stay so, or indexing by it would gather.
    """

    def __init__(self, lanes: _Batcher, first: list[_Batched]) -> None:
        self._lanes, self._first = lanes, first
        self._varies = [
            v.has_lanes or jnp.issubdtype(jax.typeof(v.array).dtype, jnp.floating) for v in first
        ]

    def values(self, arrays: Sequence[Array]) -> list[_Batched]:
        return list(map(_Batched, arrays, self._varies))

    def arrays(self, values: Sequence[_Batched]) -> list[Array]:
        self.widen([value.has_lanes for value in values])
        pairs = zip(values, self._varies, strict=True)
        return [self._lanes.spread(value) if own else value.array for value, own in pairs]

    def widen(self, flags: list[bool]) -> None:
        known, self._varies = self._varies, list(map(operator.or_, self._varies, flags))
        if self._varies != known:
            raise _Widened

    def run(self, loop: Callable[[list[Array]], Tree]) -> Tree:
        """Run `loop` from the first carries, and trace it afresh whenever a carry gains lanes."""
        while True:
            with contextlib.suppress(_Widened):
                return loop(self.arrays(self._first))


class _Widened(Exception):
    """A loop's carry has turned out to differ from lane to lane."""


_RULES: dict[str, Callable[[_Batcher, Equation, list[_Batched]], Sequence[Any]]] = {
    "broadcast_in_dim": _Batcher._broadcast,
    "reshape": _Batcher._reshape,
    "transpose": _Batcher._transpose,
    **dict.fromkeys(_REDUCTIONS, _Batcher._reduce),
    **dict.fromkeys(batched_indexing.PRIMITIVES, _Batcher._indexed),
    "custom_jvp_call": _Batcher._custom,
    "cond": _Batcher._cond,
    "scan": _Batcher._scan,
    "while": _Batcher._while,
} | dict.fromkeys(["concatenate", "stack", "squeeze", "split", "unstack"], _Batcher._same_axes)

"""A kernel as a primitive of JAX, so that it works under `jit`, `vmap` and `shard_map`.

It means just what `jax.vmap` of its jaxpr means, and that is its lowering wherever the native code
cannot serve: on another platform, in an exported module, and where XLA splits the work itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxgrad._common.errors import log
from jaxgrad._common.trees import Array, OwnTree, PyTree, is_traced
from jaxgrad._ir import walker
from jaxgrad._ir.rounding import with_safe_rounding
from jaxgrad._ir.walker import Body
from jaxgrad._native import ffi, machine
from jaxgrad._native.compiler import KernelSource, compile_to_llvm
from jaxgrad._native.tensors import SMALL

Flags = tuple[bool, ...]  # There is one flag for each operand.
Arrays = Sequence[Array]

_ENOUGH_LANES = 32  # With so many lanes, each call of a batch runs by itself.


class _Jaxpr(NamedTuple):
    """The parts of a jaxpr that are read. JAX's own class differs between its versions."""

    constvars: Sequence[Any]
    invars: Sequence[Any]
    eqns: Sequence[Any]
    outvars: Sequence[Any]


class Kernel:
    """The jaxpr of one lane, and its sources. Its last operands, and all its results, have lanes.

    Args:
        width: The lanes in a packet, if the compiler is not to choose.
    """

    def __init__(self, body: Body, width: int | None = None) -> None:
        self.body, self._width = body, width
        self._sources: dict[tuple[Flags, int], KernelSource] = {}

    def __repr__(self) -> str:
        return f"<{len(self.body.jaxpr.eqns)} equations>"

    def source(self, has_lanes: Flags, lanes: int) -> KernelSource:
        if (key := (has_lanes, min(lanes, 64))) not in self._sources:
            self._sources[key] = compile_to_llvm(self.body, *key, machine.host(), self._width)
        return self._sources[key]

    def by_xla(self, has_lanes: Flags, *operands: Array) -> Arrays:
        def one_lane(*own: Array) -> Arrays:
            return walker.run(self.body, own)

        axes = tuple(-1 if flag else None for flag in has_lanes)
        return with_safe_rounding(jax.vmap(one_lane, axes, -1))(*operands)

    def natively(self, has_lanes: Flags, *operands: Array) -> Arrays:
        """Call the native code. The last packet is filled up with copies of the last lane."""
        lanes = operands[-1].shape[-1]
        source = self.source(has_lanes, lanes)
        spare = -lanes % source.width
        arrays = [
            _as_numbers(
                x[..., np.minimum(np.arange(lanes + spare), lanes - 1)] if own and spare else x
            )
            for x, own in zip(operands, has_lanes, strict=True)
        ]
        arrays += [x.view(np.uint32) if x.dtype.itemsize == 8 else x for x in source.constants]
        avals = [v.aval for v in self.body.jaxpr.outvars]
        types = [jax.ShapeDtypeStruct((*x.shape, lanes + spare), x.dtype) for x in avals]
        types.append(jax.ShapeDtypeStruct((source.scratch,), np.uint8))
        results = ffi.call(source.text, lanes + spare, types, arrays)[:-1]
        return [x[..., :lanes] for x in results] if spare else results


def _as_numbers(x: Array) -> Array:
    if x.dtype == jax.dtypes.float0:
        return np.zeros(x.shape, bool)
    return jax.random.key_data(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x


def across_lanes(
    function: Callable[[OwnTree], PyTree],
    own: PyTree,
    vet: Callable[[Body, int], None] = lambda body, lanes: None,
    width: int | None = None,
) -> OwnTree:
    """Compute `jax.vmap(function, -1, -1)(own)` in a kernel, or raise `UnsupportedError`.

    Args:
        function: The work of one lane. It may close over traced values, which all lanes share.
        own: Arrays with the lanes on their last axis.
        vet: Sees the jaxpr and the number of lanes, and raises if the kernel is not wanted.
        width: The lanes in a packet, if the compiler is not to choose.
    """
    leaves = jax.tree.leaves(own)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    body, shared = _with_constants_passed(walker.opened(traced))
    lanes, has_lanes = leaves[0].shape[-1], (False,) * len(shared) + (True,) * len(leaves)
    vet(body, lanes)
    kernel = Kernel(body, width)
    source = kernel.source(has_lanes, lanes)
    log.info("The native kernel runs this program, in packets of %d lanes.", source.width)
    results = _kernel.bind(*shared, *leaves, kernel=kernel, has_lanes=has_lanes, batches=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_constants_passed(body: Body) -> tuple[Body, list[Array]]:
    """Make leading operands of the constants that are traced or large, and list them."""
    passed: dict[Any, Any] = {}
    kept: dict[Any, Any] = {}
    for variable, value in zip(body.jaxpr.constvars, body.consts, strict=True):
        (passed if is_traced(value) or variable.aval.size > SMALL else kept)[variable] = value
    jaxpr = _Jaxpr(list(kept), [*passed, *body.jaxpr.invars], body.jaxpr.eqns, body.jaxpr.outvars)
    return Body(jaxpr, list(kept.values())), list(passed.values())


def _result_types(*avals: Any, kernel: Kernel, has_lanes: Flags, batches: Sequence[Flags]) -> Any:
    sizes: list[int] = []
    shapes = [aval.shape for aval in avals]
    for are_mapped in batches:
        sizes.append(shapes[are_mapped.index(True)][0])
        shapes = [shape[is_mapped:] for shape, is_mapped in zip(shapes, are_mapped, strict=True)]
    results = (v.aval for v in kernel.body.jaxpr.outvars)
    return [jax.core.ShapedArray((*sizes, *x.shape, shapes[-1][-1]), x.dtype) for x in results]


def _batched(operands: Arrays, axes: Sequence[Any], batches: Sequence[Flags], **rest: Any) -> Any:
    """Note a batch axis, outermost first, for each lowering to handle in its own way."""
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    are_mapped = tuple(axis is not None for axis in axes)
    results = _kernel.bind(*moved, batches=(are_mapped, *batches), **rest)
    return results, [0] * len(results)


def _by_xla(*operands: Array, kernel: Kernel, has_lanes: Flags, batches: Sequence[Flags]) -> Arrays:
    function: Any = functools.partial(kernel.by_xla, has_lanes)
    for are_mapped in reversed(batches):
        function = jax.vmap(function, tuple(0 if flag else None for flag in are_mapped))
    return function(*operands)


def _natively(
    *operands: Array, kernel: Kernel, has_lanes: Flags, batches: Sequence[Flags]
) -> Arrays:
    """Run the calls of a batch one after another, or side by side if they have too few lanes."""
    if not batches:
        return kernel.natively(has_lanes, *operands)
    (are_mapped, *inner), lanes = batches, operands[-1].shape[-1]
    size = operands[are_mapped.index(True)].shape[0]
    if lanes >= _ENOUGH_LANES:

        def one_call(rows: Arrays) -> Arrays:
            own = (x if row is None else row for x, row in zip(operands, rows, strict=True))
            return _natively(*own, kernel=kernel, has_lanes=has_lanes, batches=inner)

        return lax.map(
            one_call, [x if m else None for x, m in zip(operands, are_mapped, strict=True)]
        )

    def widened(x: Array, is_mapped: bool, is_own: bool) -> Array:
        if not is_mapped:
            return jnp.tile(x, size) if is_own else x
        x = jnp.moveaxis(x if is_own else jnp.repeat(x[..., None], lanes, -1), 0, -2)
        return x.reshape(*x.shape[:-2], size * lanes)

    flags = tuple(a or b for a, b in zip(are_mapped, has_lanes, strict=True))
    wide = map(widened, operands, are_mapped, has_lanes)
    results = _natively(*wide, kernel=kernel, has_lanes=flags, batches=inner)
    return [jnp.moveaxis(x.reshape(*x.shape[:-1], size, lanes), -2, 0) for x in results]


def _lower_for_cpu(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Any:
    module = context.module_context
    is_split = getattr(module.axis_context, "num_devices", 1) > 1
    is_empty = not any(aval.size for aval in context.avals_out)
    if is_split or is_empty or module.lowering_parameters.for_export:
        log.info("XLA runs this program after all, for it is exported or split among devices.")
        return mlir.lower_fun(_by_xla)(context, *operands, **params)
    return mlir.lower_fun(_natively)(context, *operands, **params)


def _differentiated(primals: Arrays, tangents: Arrays, **params: Any) -> Any:
    """Differentiate a kernel by XLA, as is needed only for a value that the model closes over."""
    log.info("XLA runs this program after all, for JAX differentiates a value that it closes over.")
    function = functools.partial(_by_xla, **params)
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_kernel = Primitive("native_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_natively)
_kernel.def_abstract_eval(_result_types)
ad.primitive_jvps[_kernel] = _differentiated
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, mlir.lower_fun(_by_xla))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")

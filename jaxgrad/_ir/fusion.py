"""Tells XLA which values to store.

On a CPU it works out a cheap value afresh inside every loop that uses it, the random generator
included, and on JAX 0.10 even across `lax.optimization_barrier`. The long loops that result are
slow as well as redundant, for the processor cannot overlap their iterations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxgrad._common.trees import Array, Tree


def computed_once(x: Array) -> Array:
    """Make XLA compute `x`, and any derivative of it, in a loop of its own, and store it."""
    x = jnp.asarray(x)
    return _stored.bind(x) if getattr(x.dtype, "kind", "") in ("f", "i", "u", "b") else x


def each_computed_once(tree: Tree) -> Tree:
    """Apply `computed_once` to every array in a tree, such as the two halves of a seed."""
    return jax.tree.map(computed_once, tree)


def _one(x: Array) -> Array:
    """Compute 1 in a way that XLA cannot foresee. LLVM can, so it costs nothing."""
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
    return ((bits | 1) & 1).astype(x.dtype)


def _barrier(x: Array) -> Array:
    """Divide by 1, because XLA never repeats a division in the loops that read its result."""
    if x.dtype == bool:
        return _barrier(x.astype(np.int8)).astype(bool)
    quotient = lax.div(x, _one(x))
    return quotient * _one(quotient[(0,) * x.ndim]) if x.size else x


def _lower_for_cpu(context: mlir.LoweringRuleContext, x: Any) -> Any:
    if getattr(context.module_context.axis_context, "num_devices", 1) > 1:
        return [x]  # It may be split among the devices, which would all need its first element.
    return mlir.lower_fun(_barrier, multiple_results=False)(context, x)


# A primitive, because JAX must see an identity, which it can transpose, where XLA sees the barrier.
_stored = Primitive("computed_once")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, _lower_for_cpu, platform="cpu")

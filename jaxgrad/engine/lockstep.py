"""Lets the replications of a chunk share a loop's test.

If a `while_loop` ends at different times in different lanes, batching makes each round select
between the old carry and the new. That is waste in a loop whose extra rounds change nothing.
"""

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxgrad._common.trees import Array, ArrayLike


def most_of_any_lane(x: ArrayLike) -> Array:
    """Take the largest of some integers or booleans, in this lane or any batched with it."""
    return _most.bind(jnp.max(x))


def may_hold(is_rare: ArrayLike) -> Array:
    """Give False only if a condition holds in no lane, so that a `cond` can skip a rare case.

    The native kernel looks at its few lanes. Among XLA's thousands the case would not be rare, and
    on a GPU a branch is slow, so there this is the constant True.
    """
    return _may_hold.bind(jnp.any(is_rare))


_may_hold = Primitive("may_hold")
_may_hold.def_impl(lambda x: x)
_may_hold.def_abstract_eval(lambda x: x)
batching.primitive_batchers[_may_hold] = lambda arrays, _: (may_hold(*arrays), None)
mlir.register_lowering(_may_hold, mlir.lower_fun(lambda _: jnp.bool_(True), multiple_results=False))

_most = Primitive("most_of_any_lane")
_most.def_impl(lambda x: x)
_most.def_abstract_eval(lambda x: x)
batching.primitive_batchers[_most] = lambda arrays, _: (most_of_any_lane(*arrays), None)
mlir.register_lowering(_most, lambda _, x: [x])

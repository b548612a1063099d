"""Lets the replications of a chunk share a loop's test.

If a `while_loop` ends at different times in different lanes, batching makes each round select
between the old carry and the new. That is waste in a loop whose extra rounds change nothing.
"""

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxgrad._common.trees import Array, ArrayLike


def most_of_any_lane(x: ArrayLike) -> Array:
    """The largest of some integers or booleans, in this lane or in any that is batched with it."""
    return _most.bind(jnp.max(x))


_most = Primitive("most_of_any_lane")
_most.def_impl(lambda x: x)
_most.def_abstract_eval(lambda x: x)
batching.primitive_batchers[_most] = lambda arrays, _: (most_of_any_lane(*arrays), None)
mlir.register_lowering(_most, lambda _, x: [x])

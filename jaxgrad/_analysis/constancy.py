"""Proves that some entries of a function's results do not depend on its uniforms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.abstract import interpreter
from jaxgrad._analysis.abstract.constants import Fact
from jaxgrad._analysis.abstract.domain import AFFINE, MAYBE, AbstractValue
from jaxgrad._common.trees import Array, Layout, PyTree, real_dtype
from jaxgrad._ir.builder import Builder, placeholder
from jaxgrad._ir.program import Value


def ignores(
    function: Callable[[PyTree, Array], Array], arguments: PyTree, shape: tuple[int, ...]
) -> np.ndarray:
    """The entries of `function(arguments, u)` that ignore `u`, at any arguments of these shapes."""
    arrays, structure = (
        list(map(jnp.asarray, jax.tree.leaves(arguments))),
        Layout.of(arguments).structure,
    )
    builder = Builder([Value(shape, real_dtype()), *map(placeholder, arrays)])
    builder.program.outputs = builder.trace(
        lambda u, *leaves: function(structure.unflatten(leaves), u),
        *builder.program.inputs,
        decides=False,
    )
    u = AbstractValue.drawn(np.zeros(shape, int), AFFINE, older=False)
    given = [u, *(AbstractValue.fixed(np.full(array.shape, MAYBE)) for array in arrays)]
    (result,), _ = interpreter.analyse(builder.program, list(map(Fact, given)))
    return result.abstract.pivot < 0

"""What a rule is given: one equation of a jaxpr, and the means to translate any jaxpr inside it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.random import threefry_prng_impl

from jaxgrad._ir.walker import Body, Equation, opened
from jaxgrad._native.builder import IRBuilder
from jaxgrad._native.ir import BOOL, UnsupportedError
from jaxgrad._native.tensors import MOVE, Entry, Shape, Tensor, tabulate

KEY = np.dtype(np.uint64)  # A key is the two words of Threefry's, with the first in the low half.
_NAMES = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64"
_TYPES = {np.dtype(name): np.dtype(name) for name in _NAMES.split()} | {jax.dtypes.float0: BOOL}


def scalar_type(dtype: Any) -> np.dtype:
    """Find the type of the IR that holds one entry of a JAX array."""
    if found := _TYPES.get(dtype):
        return found
    if getattr(dtype, "_impl", None) is threefry_prng_impl:
        return KEY
    raise UnsupportedError(f"it has no arrays of {dtype}")


@dataclasses.dataclass
class Operation:
    """An equation that is being translated.

    Attributes:
        call: Translates a jaxpr in the present block, from its operands to its results.
    """

    builder: IRBuilder
    equation: Equation
    call: Callable[[Body, Sequence[Tensor]], list[Tensor]]

    def __getitem__(self, name: str) -> Any:
        return self.equation.params[name]

    @property
    def types(self) -> list[tuple[Shape, np.dtype]]:
        """Give the shape and the type of each result."""
        return [(v.aval.shape, scalar_type(v.aval.dtype)) for v in self.equation.outvars]

    @property
    def shape(self) -> Shape:
        """Give the shape of the first result."""
        return self.equation.outvars[0].aval.shape

    @property
    def dtype(self) -> np.dtype:
        """Give the type of the first result."""
        return scalar_type(self.equation.outvars[0].aval.dtype)

    def tabulate(self, entry: Entry, *sources: Tensor, cost: float = MOVE) -> Tensor:
        """Make the first result, from the formula for an entry and the arrays that it reads."""
        return tabulate(self.builder, self.shape, self.dtype, entry, sources, cost)

    def expand(self, function: Callable[..., Any], *operands: Tensor) -> list[Tensor]:
        """Translate the operation as this JAX function of the same operands."""
        avals = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.equation.invars]
        with self.equation.ctx.manager:
            return self.call(opened(jax.make_jaxpr(function)(*avals)), operands)


Rule = Callable[..., Tensor | Sequence[Tensor]]
"""Takes an `Operation` and its operands, and gives its result or its results."""

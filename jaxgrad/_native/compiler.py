"""The whole way from the jaxpr of one lane to LLVM IR, with the choice of the packet's width."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad._ir.walker import Body
from jaxgrad._native import codegen, machine, passes
from jaxgrad._native.ir import INDEX, Exit, Procedure, Scalar, UnsupportedError, statements
from jaxgrad._native.machine import Target
from jaxgrad._native.memory import CACHE_LINE
from jaxgrad._native.translate import translate

# Up to so many operations, a value gets so many registers.
_REGISTERS_BY_LENGTH = (800, 4), (2000, 2)
# The spilled registers of so many operations still fit on a thread's stack.
_LONGEST_BLOCK = 50_000
_MOST_SCRATCH = 2**18  # Up to so many bytes, a packet may be wider than one register.


class KernelSource(NamedTuple):
    """A kernel that is ready for LLVM.

    Attributes:
        width: The lanes in a packet.
        scratch: The bytes of scratch space that a call needs.
        constants: The arrays to pass after the operands.
    """

    text: str
    width: int
    scratch: int
    constants: list[np.ndarray]


def compile_to_llvm(
    body: Body, has_lanes: Sequence[bool], lanes: int, target: Target, width: int | None = None
) -> KernelSource:
    """Compile the jaxpr of one lane for calls of so many lanes, or raise `UnsupportedError`."""
    procedure = translate(body, has_lanes)
    scratch = passes.optimise(procedure)
    _require_loadable(procedure)
    width = width or min(_packet_width(procedure, scratch, target), 1 << (lanes - 1).bit_length())
    text = codegen.generate(procedure, width, target.has_mask_registers)
    return KernelSource(text, width, scratch * width + CACHE_LINE, procedure.constants)


def _require_loadable(procedure: Procedure) -> None:
    """Raise now for whatever would fail in LLVM, or in the running code."""
    found = statements(procedure.prologue) + statements(procedure.packet)
    values = [x for x in found if isinstance(x, Scalar)]
    for name in {x.detail for x in values if x.op == "call"}:
        machine.function_address(name)
    longest = max(collections.Counter(x.block for x in values).values(), default=0)
    if longest > _LONGEST_BLOCK:
        raise UnsupportedError(f"{longest:,} operations in a row are too many for it")
    if any(buffer.size > np.iinfo(INDEX).max for buffer in procedure.operands):
        raise UnsupportedError("an operand is too large for its 32-bit indices")


def _packet_width(procedure: Procedure, scratch: int, target: Target) -> int:
    """Fill one register, or several if the steps are so short that each waits on its own results.

    If the lanes stop at different times, a wider packet would only wait longer for its slowest.
    """
    found = statements(procedure.packet)
    values = [x for x in found if isinstance(x, Scalar) and x.is_varying]
    types = collections.Counter(x.dtype.name for x in values)
    width = target.vector_bytes // (8 if types["float64"] > types["float32"] else 4)
    tests = (x.test for x in found if isinstance(x, Exit))
    if any(test.is_varying or test.op == "most" for test in tests):
        return width
    registers = next((count for most, count in _REGISTERS_BY_LENGTH if len(values) <= most), 1)
    return width * (registers if scratch * width * registers <= _MOST_SCRATCH else 1)

"""The intermediate representation: scalar operations in SSA form, with structured control flow.

It describes one lane, and says nothing of vectors. For example, `x = x * 0.5 while x > 1` is

    While(phis=[x], body=[test = lt 1 x, Exit, half = mul x 0.5], results=[last])

where `x.args` are its first and its next value. Every node lists in `args` all that it depends on,
so each analysis is a search of one graph. Every operation is safe on any operands, because it may
run ahead of its branch, or in a lane that has finished.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)


class UnsupportedError(Exception):
    """The kernel cannot run a program. The message is a clause that can follow "because"."""

    place = ""  # These words end the clause, and name the place in the user's code.

    def __str__(self) -> str:
        return super().__str__() + self.place


class CodeBlock:
    """A list of statements, at some depth of nesting.

    Attributes:
        builder: The `IRBuilder` that is making it, through which its scalars emit operations.
        test: The condition of the loop or the branch that the block belongs to.
        sweep: The nest of loops whose centre it is, if there is one.
    """

    def __init__(self, builder: Any, depth: int, is_loop: bool) -> None:
        self.builder, self.depth, self.is_loop = builder, depth, is_loop
        self.statements: list[Statement] = []
        self.test: Scalar | None = None
        self.sweep: Sweep | None = None
        self.is_finished = False


class Sweep(NamedTuple):
    """A nest of loops that visits each index of a shape once.

    Attributes:
        outside, inside: The blocks just outside the nest, and at its centre.
        counters: The loops' counters, with 0 for an axis that has only one entry.
    """

    outside: CodeBlock
    inside: CodeBlock
    shape: tuple[int, ...]
    counters: Sequence[Any]

    def visits(self, index: Sequence[Any], shape: tuple[int, ...]) -> bool:
        """Tell whether an index into an array of this shape is the sweep's current one."""
        own, given = (
            [(i, length) for i, length in zip(*pair, strict=True) if length > 1]
            for pair in ((self.counters, self.shape), (index, shape))
        )
        return own == given


def _operator(op: str, is_reflected: bool = False) -> Any:
    def apply(self: "Scalar", other: Any) -> "Scalar":
        builder = self.block.builder
        other = builder.lifted(other, self.dtype)
        return builder.emit(op, other, self) if is_reflected else builder.emit(op, self, other)

    return apply


class Scalar:
    """A scalar is one number. Python's operators emit operations on it, but `==` tests identity.

    Attributes:
        detail: The number of a constant, or the name of the function that a call calls.
        is_varying: Whether it may differ between lanes. If not, it is *uniform*.
    """

    __slots__ = "args", "block", "detail", "dtype", "is_varying", "op"
    __array_ufunc__ = None  # A NumPy number on the left of an operator then defers to the scalar.

    def __init__(self, op: str, args: Any, dtype: np.dtype, block: CodeBlock, detail: Any = None):
        self.op, self.args, self.dtype, self.block, self.detail = op, args, dtype, block, detail
        self.is_varying = False

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __mod__, __lshift__, __rshift__ = _operator("rem"), _operator("shl"), _operator("shr")
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    equals, differs = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Scalar":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Scalar":
        return self ^ ~self.dtype.type(0)

    def __bool__(self) -> bool:
        raise TypeError("A value is not known until the kernel runs. Use `where` or a branch.")

    def apply(self, op: str, *others: Any) -> "Scalar":
        """Emit an operation on this value and others of its type."""
        builder = self.block.builder
        return builder.emit(op, self, *(builder.lifted(x, self.dtype) for x in others))

    def cast(self, dtype: Any) -> "Scalar":
        """Convert the number to another type, as C does. A float must fit its integer."""
        return self.block.builder.emit("convert", self, dtype=np.dtype(dtype))

    def view(self, dtype: Any) -> "Scalar":
        """Read the same bits as another type."""
        return self.block.builder.emit("bitcast", self, dtype=np.dtype(dtype))


def where(test: Scalar, if_true: Any, if_false: Any) -> Scalar:
    """Choose between two numbers, of which at least one is a `Scalar`."""
    builder = test.block.builder
    dtype = (if_true if isinstance(if_true, Scalar) else if_false).dtype
    choices = builder.lifted(if_true, dtype), builder.lifted(if_false, dtype)
    return builder.emit("select", test, *choices, dtype=dtype)


@dataclasses.dataclass(eq=False)
class Buffer:
    """A flat array in memory. If it is varying, each of its entries has a number for each lane.

    Attributes:
        home: Whether it is an operand or a result of the kernel, or lies in its scratch space.
        place: Its number among the operands or results, or its offset in the scratch space.
        args: The values and buffers on which its contents depend.
    """

    size: int
    dtype: np.dtype
    block: CodeBlock
    home: Literal["operand", "result", "scratch"] = "scratch"
    place: int = 0
    is_varying: bool = False
    args: list["Scalar | Buffer"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Allocate:
    """The start of a scratch buffer's lifetime."""

    target: Buffer


@dataclasses.dataclass(eq=False)
class Store:
    """A write of one entry. It has a `sweep` if that writes each entry of the buffer in turn."""

    target: Buffer
    offset: Scalar
    value: Scalar
    sweep: Sweep | None = None


@dataclasses.dataclass(eq=False)
class Copy:
    """A write of a whole buffer. With a `guard`, it is only for the lanes that are active."""

    target: Buffer
    source: Buffer
    guard: Scalar | None = None

    @property
    def is_masked(self) -> bool:
        return self.guard is not None and self.guard.is_varying


@dataclasses.dataclass(eq=False)
class Exit:
    """The point at which the innermost loop ends, unless its test holds."""

    test: Scalar


@dataclasses.dataclass(eq=False)
class While:
    """A loop. The `args` of a phi are its first and next values; of a result, a phi and a test."""

    body: CodeBlock
    phis: list[Scalar]
    results: list[Scalar]


@dataclasses.dataclass(eq=False)
class Branch:
    """A choice of two blocks. The `args` of a result are the test, and its value from each."""

    test: Scalar
    arms: tuple[CodeBlock, CodeBlock]
    results: list[Scalar]


Statement = Scalar | Allocate | Store | Copy | Exit | While | Branch


@dataclasses.dataclass(eq=False)
class Procedure:
    """A whole kernel.

    Attributes:
        prologue: What is the same in every lane, and runs once in a call.
        packet: What runs for each packet of lanes.
        constants: The large constant arrays, which are passed after the other operands.
    """

    prologue: CodeBlock
    packet: CodeBlock
    operands: list[Buffer]
    results: list[Buffer]
    scratch: list[Buffer]
    constants: list[np.ndarray]


def statements(block: CodeBlock) -> list[Statement]:
    """List the statements of a block, with those of the blocks inside it."""
    found = list(block.statements)
    for statement in block.statements:
        if isinstance(statement, While):
            found += statements(statement.body)
        elif isinstance(statement, Branch):
            found += statements(statement.arms[0]) + statements(statement.arms[1])
    return found

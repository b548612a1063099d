"""The text of one LLVM function, with the names of its values and its basic blocks."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxgrad._native.instructions import suffix


class Typed(NamedTuple):
    """An operand of an LLVM instruction."""

    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


class Writer:
    """Collects lines. A *gap* is a place among them that is filled later, as a phi's must be."""

    def __init__(self, width: int) -> None:
        self.width, self.label = width, "entry"
        self.declarations: dict[str, str] = {}
        self._lines: list[str | list[str]] = []
        self._count = 0

    def vector(self, element: str) -> str:
        return f"<{self.width} x {element}>"

    def like(self, model: Typed, element: str) -> str:
        """Give the vector of this type if the model is a vector, and otherwise the type itself."""
        return self.vector(element) if model.type[0] == "<" else element

    def constant(self, type_: str, number: object) -> Typed:
        is_vector = type_[0] == "<"
        return Typed(
            type_, f"splat ({type_.split()[-1][:-1]} {number})" if is_vector else str(number)
        )

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, line: str) -> None:
        self._lines.append(line)

    def let(self, type_: str, text: str, gap: list[str] | None = None) -> Typed:
        """Write an instruction that has a result."""
        name = f"%{self.fresh()}"
        (self._lines if gap is None else gap).append(f"{name} = {text}")
        return Typed(type_, name)

    def gap(self) -> list[str]:
        gap: list[str] = []
        self._lines.append(gap)
        return gap

    def start(self, label: str) -> None:
        self.label = label
        self.do(f"{label}:")

    def call(self, result: str, function: str, *operands: Typed) -> Typed:
        """Declare a function and call it."""
        types = ", ".join(x.type for x in operands)
        self.declarations.setdefault(function, f"declare {result} @{function}({types})")
        text = f"call {result} @{function}({', '.join(map(str, operands))})"
        if result == "void":
            self.do(text)
            return Typed(result, "")
        return self.let(result, text)

    def intrinsic(self, result: str, name: str, types: Sequence[str], *operands: Typed) -> Typed:
        return self.call(result, ".".join(["llvm", name, *map(suffix, types)]), *operands)

    def binary(self, instruction: str, a: Typed, b: Typed | int) -> Typed:
        b = b if isinstance(b, Typed) else self.constant(a.type, b)
        type_ = self.like(a, "i1") if "cmp" in instruction else a.type
        return self.let(type_, f"{instruction} {a}, {b.name}")

    def cast(self, how: str, x: Typed, element: str) -> Typed:
        type_ = self.like(x, element)
        return x if type_ == x.type else self.let(type_, f"{how} {x} to {type_}")

    def select(self, test: Typed, if_true: Typed, if_false: Typed) -> Typed:
        return self.let(if_true.type, f"select {test}, {if_true}, {if_false}")

    def splat(self, x: Typed, gap: list[str] | None = None) -> Typed:
        """Copy a scalar to every lane."""
        type_ = self.vector(x.type)
        first = self.let(type_, f"insertelement {type_} poison, {x}, i32 0", gap)
        lanes = f"{self.vector('i32')} zeroinitializer"
        return self.let(type_, f"shufflevector {first}, {type_} poison, {lanes}", gap)

    def joined(self, high: Typed, low: Typed) -> Typed:
        """Make 64-bit words from their halves. In vectors that is one shuffle."""
        if high.type == "i32":
            high, low = (self.cast("zext", half, "i64") for half in (high, low))
            return self.binary("or", self.binary("shl", high, 32), low)
        order = [lane + side for lane in range(self.width) for side in (0, self.width)]
        both, type_ = self._shuffled(low, high, order), self.vector("i64")
        return self.let(type_, f"bitcast {both} to {type_}")

    def half(self, word: Typed, is_high: bool) -> Typed:
        if word.type == "i64":
            return self.cast("trunc", self.binary("lshr", word, 32 * is_high), "i32")
        type_ = f"<{2 * self.width} x i32>"
        both = self.let(type_, f"bitcast {word} to {type_}")
        return self._shuffled(both, both, range(is_high, 2 * self.width, 2))

    def _shuffled(self, first: Typed, second: Typed, order: Sequence[int]) -> Typed:
        type_, places = f"<{len(order)} x i32>", ", ".join(f"i32 {place}" for place in order)
        return self.let(type_, f"shufflevector {first}, {second}, {type_} <{places}>")

    def text(self) -> str:
        parts = ([line] if isinstance(line, str) else line for line in self._lines)
        return "\n".join(line for part in parts for line in part)

"""Builds the IR, and optimises it as it goes.

Each new operation is simplified, is looked up among those already made (common subexpression
elimination), and is placed outside every loop on which it does not depend (loop-invariant code
motion). The loop over packets counts as one, so what all lanes share is worked out once in a call.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxgrad._native.ir import (
    BOOL,
    INDEX,
    Allocate,
    Branch,
    Buffer,
    CodeBlock,
    Copy,
    Exit,
    Procedure,
    Scalar,
    Store,
    Sweep,
    While,
)
from jaxgrad._native.simplify import COMMUTATIVE, simplified

Scalars = Sequence[Scalar]
_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})


class IRBuilder:
    """Appends statements to the innermost open block, or to one further out if they allow it."""

    def __init__(self) -> None:
        self._open = [CodeBlock(self, 0, is_loop=False), CodeBlock(self, 1, is_loop=True)]
        self._known: dict[Hashable, Scalar] = {}
        self.procedure = Procedure(self._open[0], self._open[1], [], [], [], [])

    # Values

    def constant(self, number: Any, dtype: np.dtype) -> Scalar:
        if type(number) is not dtype.type:
            number = np.array(number).astype(dtype)[()]
        if (value := self._known.get(key := (dtype, number.tobytes()))) is None:
            value = self._known[key] = Scalar("constant", (), dtype, self._open[0], number)
        return value

    def lifted(self, x: Any, dtype: np.dtype = INDEX) -> Scalar:
        """Make a constant of a plain number, and leave a value as it is."""
        return x if type(x) is Scalar else self.constant(x, dtype)

    def emit(self, op: str, *args: Scalar, dtype: Any = None, detail: Any = None) -> Scalar:
        """Make a pure operation. Its type is that of its first operand, unless it is given."""
        if dtype is None:
            dtype = BOOL if op in _COMPARISONS else args[0].dtype
        if args[0].op == "constant" and op in COMMUTATIVE:
            args = args[::-1]
        if (simpler := simplified(op, args, dtype)) is not None:
            return simpler
        return self._placed(op, args, dtype, max([x.block.depth for x in args]), detail)

    def equate(self, op: str, args: Scalars, value: Scalar) -> None:
        """Record that an operation would give a value which is already at hand."""
        self._known[op, tuple(args), value.dtype, None] = value

    def _placed(
        self, op: str, args: Any, dtype: np.dtype, depth: int, detail: Any = None
    ) -> Scalar:
        value = self._known.get(key := (op, args, dtype, detail))
        if value is None or not self.is_open(value.block):
            block = self.outermost(depth)
            value = self._known[key] = Scalar(op, args, dtype, block, detail)
            block.statements.append(value)
        return value

    # Blocks

    @property
    def block(self) -> CodeBlock:
        return self._open[-1]

    def is_open(self, block: CodeBlock) -> bool:
        return block.depth < len(self._open) and self._open[block.depth] is block

    def outermost(self, depth: int) -> CodeBlock:
        """Find the block for work whose operands lie at this depth or further out.

        The work leaves a branch only if it thereby leaves a loop too.
        """
        for block in self._open[depth + 1 :]:
            if block.is_loop:
                return self._open[block.depth - 1]
        return self._open[-1]

    @contextlib.contextmanager
    def within(self, block: CodeBlock) -> Iterator[None]:
        """Emit statements in an open block, ahead of any loop or branch that is open inside it."""
        inner, self._open = self._open, self._open[: block.depth + 1]
        try:
            yield
        finally:
            self._open = inner

    @contextlib.contextmanager
    def _nested(self, is_loop: bool) -> Iterator[CodeBlock]:
        self._open.append(CodeBlock(self, len(self._open), is_loop))
        yield self.block
        self._open.pop().is_finished = True

    def loop(
        self, first: Scalars, test: Callable[[Scalars], Scalar], step: Callable[[Scalars], Scalars]
    ) -> list[Scalar]:
        """Replace some values by `step(values)` while `test(values)` holds, and return the last."""
        with self._nested(is_loop=True) as body:
            phis = [Scalar("phi", (), x.dtype, body) for x in first]
            body.test = test(phis)
            body.statements.append(Exit(body.test))
            for phi, *sources in zip(phis, first, step(phis), strict=True):
                phi.args = tuple(sources)
        results = [Scalar("result", (phi, body.test), phi.dtype, self.block) for phi in phis]
        self.block.statements.append(While(body, phis, results))
        return results

    def repeat(
        self, count: int, first: Scalars, step: Callable[[Scalar, Scalars], Scalars]
    ) -> Scalars:
        """Replace some values by `step(i, values)` for each `i` below `count`, in a loop."""
        return self.loop(
            [self.lifted(0), *first],
            lambda now: now[0] < count,
            lambda now: [now[0] + 1, *step(now[0], now[1:])],
        )[1:]

    def branch(
        self, test: Scalar, if_true: Callable[[], Scalars], if_false: Callable[[], Scalars]
    ) -> Scalars:
        """Emit a real branch, whose arms give values of the same types."""
        if test.op == "constant":
            return if_true() if test.detail else if_false()
        arms, given = [], []
        for arm in (if_true, if_false):
            with self._nested(is_loop=False) as block:
                block.test = test
                arms.append(block)
                given.append(arm())
        results = [
            a if a is b else Scalar("result", (test, a, b), a.dtype, self.block)
            for a, b in zip(*given, strict=True)
        ]
        own = [x for x, a in zip(results, given[0], strict=True) if x is not a]
        self.block.statements.append(Branch(test, (arms[0], arms[1]), own))
        return results

    # Memory

    def allocate(self, size: int, dtype: np.dtype) -> Buffer:
        buffer = Buffer(size, dtype, self.block)
        self.block.statements.append(Allocate(buffer))
        self.procedure.scratch.append(buffer)
        return buffer

    def load(self, buffer: Buffer, offset: Any, fixed_in: CodeBlock | None = None) -> Scalar:
        """Read an entry. The read may be shared and moved within a block that fixes the buffer."""
        args = buffer, self.lifted(offset)
        if fixed_in:
            return self._placed(
                "load", args, buffer.dtype, max(fixed_in.depth, args[1].block.depth)
            )
        self.block.statements.append(value := Scalar("load", args, buffer.dtype, self.block))
        return value

    def store(self, buffer: Buffer, offset: Any, value: Scalar, sweep: Sweep | None = None) -> None:
        """Write an entry. Only loops that are counted may lie between here and the allocation."""
        self.block.statements.append(store := Store(buffer, self.lifted(offset), value, sweep))
        buffer.args += [store.offset, value, *self._guards(buffer)]

    def copy(self, target: Buffer, source: Buffer) -> None:
        """Overwrite a buffer, in its own block or in a loop or a branch just inside that."""
        guards = self._guards(target)
        self.block.statements.append(Copy(target, source, *guards))
        target.args += [source, *guards]

    def _guards(self, buffer: Buffer) -> list[Scalar]:
        inner = self._open[buffer.block.depth + 1 :]
        return [block.test for block in inner if block.test is not None]

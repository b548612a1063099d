"""Gives each scratch buffer its place, as a register allocator would (Chaitin, 1982).

Two buffers *interfere* if one is written while the other is live. The two ends of a copy are merged
if they do not, which is how `x.at[i].set(y)` in a loop comes to write one entry and copy none.
Other buffers that do not interfere may overlap, which keeps the scratch space in the cache.
"""

import collections

from jaxgrad._native.ir import (
    Allocate,
    Branch,
    Buffer,
    CodeBlock,
    Copy,
    Exit,
    Procedure,
    Scalar,
    Store,
    While,
)

Live = frozenset[Buffer]
_ALIGNMENT = 8  # bytes for a lane. A packet's width multiplies it


class _Interference:
    """A backward walk over the statements, which tracks the buffers that are live."""

    def __init__(self) -> None:
        self.neighbours: dict[Buffer, set[Buffer]] = collections.defaultdict(set)
        self.copies: dict[Copy, None] = {}
        self._read_first: dict[CodeBlock, Live] = {}

    def before_loop(self, body: CodeBlock, after: Live) -> Live:
        """What a round reads before it writes is also live at the end of the round before."""
        if body not in self._read_first:
            self._read_first[body] = self.before(body, frozenset(), frozenset())
        return self.before(body, after | self._read_first[body], after) | self._read_first[body]

    def before(self, block: CodeBlock, live: Live, after_loop: Live = frozenset()) -> Live:
        for statement in reversed(block.statements):
            if isinstance(statement, Scalar):
                if statement.op == "load" and statement.args[0] not in live:
                    live |= {statement.args[0]}
            elif isinstance(statement, Store):
                self.write(statement.target, live)
                live |= {statement.target}
            elif isinstance(statement, Copy):
                live = self._before_copy(statement, live)
            elif isinstance(statement, Allocate):
                live -= {statement.target}
            elif isinstance(statement, Exit):
                live |= after_loop
            elif isinstance(statement, While):
                live = self.before_loop(statement.body, live)
            else:
                live = self._before_branch(statement, live)
        return live

    def _before_copy(self, copy: Copy, live: Live) -> Live:
        if copy.is_masked:
            self.write(copy.target, live | {copy.source})
            return live | {copy.target, copy.source}
        self.copies[copy] = None
        self.write(copy.target, live - {copy.source})
        return live - {copy.target} | {copy.source}

    def _before_branch(self, branch: Branch, live: Live) -> Live:
        """If the lanes disagree, one arm runs after the other."""
        first, second = branch.arms
        before_second = self.before(second, live)
        return self.before(first, before_second if branch.test.is_varying else live) | before_second

    def write(self, target: Buffer, live: Live) -> None:
        """Record that a buffer is written while these are live."""
        known = self.neighbours[target]
        for other in live - known - {target}:
            known.add(other)
            self.neighbours[other].add(target)


def assign_places(procedure: Procedure) -> int:
    """Set each scratch buffer's `place`, in bytes for a lane, and return the bytes that all need.

    A uniform buffer has the same share as a varying one, so that places suit any packet's width.
    """
    graph = _Interference()
    graph.before(procedure.prologue, graph.before_loop(procedure.packet, frozenset()))
    groups = {buffer: [buffer] for buffer in procedure.scratch if buffer in graph.neighbours}

    def neighbours(group: list[Buffer]) -> set[Buffer]:
        return {other for buffer in group for other in graph.neighbours[buffer]}

    for copy in graph.copies:
        one, other = groups.get(copy.target), groups.get(copy.source)
        is_alike = copy.target.is_varying == copy.source.is_varying
        if one and other and one is not other and is_alike and neighbours(one).isdisjoint(other):
            one += other
            groups |= dict.fromkeys(other, one)
        else:  # the copy stays, so its ends must not overlap
            graph.write(copy.target, frozenset({copy.source} - set(one or ())))

    spans: dict[Buffer, tuple[int, int]] = {}
    for buffer in procedure.scratch:
        if buffer in groups and buffer not in spans:
            group = groups[buffer]
            start, size = (
                0,
                -(-buffer.size * max(buffer.dtype.itemsize, 4) // _ALIGNMENT) * _ALIGNMENT,
            )
            for first, last in sorted({spans[x] for x in neighbours(group) if x in spans}):
                if start + size <= first:
                    break
                start = max(start, last)
            for member in group:
                member.place, spans[member] = start, (start, start + size)
    return max((last for _, last in spans.values()), default=0)

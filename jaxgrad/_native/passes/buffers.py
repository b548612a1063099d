"""Gives each scratch buffer its place, as a register allocator would (Chaitin, 1982).

Two buffers *interfere* if one is written while the other is live. The two ends of a copy are merged
if they do not, which is how `x.at[i].set(y)` in a loop comes to write one entry and copy none.
A sweep may likewise write over an array that it reads entry by entry and for the last time.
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
    statements,
)

Live = frozenset[Buffer]
_ALIGNMENT = 8  # Each lane's share of a buffer is a multiple of so many bytes.


class _Interference:
    """A backward walk over the statements, which tracks the buffers that are live."""

    def __init__(self) -> None:
        self.neighbours: dict[Buffer, set[Buffer]] = collections.defaultdict(set)
        self.copies: dict[tuple[Buffer, Buffer], None] = {}  # It pays to merge these pairs.
        self.overwrites: dict[tuple[Buffer, Buffer], None] = {}  # These pairs may be merged.
        self._consumed: dict[Store, Live] = {}
        self._read_first: dict[CodeBlock, Live] = {}

    def before_loop(self, body: CodeBlock, after: Live) -> Live:
        """Find what is live before a loop, including what a round reads before it writes."""
        if body not in self._read_first:
            self._read_first[body] = self.before(body, frozenset(), frozenset())
        return self.before(body, after | self._read_first[body], after) | self._read_first[body]

    def before(self, block: CodeBlock, live: Live, after_loop: Live = frozenset()) -> Live:
        for statement in reversed(block.statements):
            if isinstance(statement, Scalar):
                if statement.op == "load" and statement.args[0] not in live:
                    live |= {statement.args[0]}
            elif isinstance(statement, Store):
                self.write(statement.target, live - self._consumed.get(statement, frozenset()))
                live |= {statement.target}
            elif isinstance(statement, Copy):
                live = self._before_copy(statement, live)
            elif isinstance(statement, Allocate):
                live -= {statement.target}
            elif isinstance(statement, Exit):
                live |= after_loop
            elif isinstance(statement, While):
                self._find_overwrites(block, statement.body, live)
                live = self.before_loop(statement.body, live)
            else:
                live = self._before_branch(statement, live)
        return live

    def _find_overwrites(self, outside: CodeBlock, body: CodeBlock, after: Live) -> None:
        """Find the buffers that a sweep reads only at the entry that it is about to write."""
        inner = body
        while not inner.sweep and (loops := [s for s in inner.statements if isinstance(s, While)]):
            inner = loops[-1].body
        if not (inner.sweep and inner.sweep.outside is outside):
            return
        reads = collections.defaultdict(list)
        for load in statements(body):
            if isinstance(load, Scalar) and load.op == "load":
                reads[load.args[0]].append(load)
        earlier = set()
        for store in inner.statements:
            earlier.add(store)
            if isinstance(store, Store) and store.sweep:
                self._consumed[store] = frozenset(
                    buffer
                    for buffer, loads in reads.items()
                    if buffer not in after
                    and all(x in earlier and x.args[1] is store.offset for x in loads)
                )
                self.overwrites |= {
                    (store.target, x): None for x in reads if x in self._consumed[store]
                }

    def _before_copy(self, copy: Copy, live: Live) -> Live:
        if copy.is_masked:
            self.write(copy.target, live | {copy.source})
            return live | {copy.target, copy.source}
        self.copies[copy.target, copy.source] = None
        self.write(copy.target, live - {copy.source})
        return live - {copy.target} | {copy.source}

    def _before_branch(self, branch: Branch, live: Live) -> Live:
        """Find what is live before a branch.

        If the lanes disagree, one arm runs after the other.
        """
        first, second = branch.arms
        before_second = self.before(second, live)
        return self.before(first, before_second if branch.test.is_varying else live) | before_second

    def write(self, target: Buffer, live: Live) -> None:
        """Record that a buffer is written while these are live."""
        known = self.neighbours[target]
        for other in live - known - {target}:
            known.add(other)
            self.neighbours[other].add(target)


def _layout(buffer: Buffer) -> tuple[object, ...]:
    return buffer.size, buffer.dtype, buffer.is_varying


def assign_places(procedure: Procedure) -> int:
    """Set each scratch buffer's `place`, in bytes for a lane, and return the bytes that all need.

    A uniform buffer has the same share as a varying one, so that places suit any packet's width.
    """
    graph = _Interference()
    graph.before(procedure.prologue, graph.before_loop(procedure.packet, frozenset()))
    groups = {buffer: [buffer] for buffer in procedure.scratch if buffer in graph.neighbours}

    def neighbours(group: list[Buffer]) -> set[Buffer]:
        return {other for buffer in group for other in graph.neighbours[buffer]}

    for target, source in graph.copies | graph.overwrites:
        one, other = groups.get(target), groups.get(source)
        if not (one and other) or one is other:
            continue
        if _layout(target) == _layout(source) and neighbours(one).isdisjoint(other):
            one += other
            groups |= dict.fromkeys(other, one)
        else:  # They stay apart, so they must not overlap in part.
            graph.write(target, frozenset({source}))

    spans: dict[Buffer, tuple[int, int]] = {}
    for buffer in procedure.scratch:
        if buffer in groups and buffer not in spans:
            group = groups[buffer]
            length = buffer.size * max(buffer.dtype.itemsize, 4)
            start, size = 0, -(-length // _ALIGNMENT) * _ALIGNMENT
            for first, last in sorted({spans[x] for x in neighbours(group) if x in spans}):
                if start + size <= first:
                    break
                start = max(start, last)
            for member in group:
                member.place, spans[member] = start, (start, start + size)
    return max((last for _, last in spans.values()), default=0)

"""Proves which draws of a function have keys of their own, so that fresh noise may replace them.

A key is *static* if it follows from the function's own key by splitting, folding and indexing with
numbers that neither theta nor any draw affects. Then its place in the tree of keys is the same in
every run, so one run shows which static keys are equal. That run follows every branch, and skips
all that is not static.

Each use of a static key is a *claim*. A draw claims its key. A sampler that splits its key, and any
operation that cannot be followed, claims all the keys below it too. Claims that overlap are banned,
and stay on their keys, as does all that is not static. Then the run is made again.

For example, in `normal(fold_in(k, i)) * normal(fold_in(k, j))` with `i` and `j` drawn at random,
both foldings claim all that lies below `k`. So both draws keep their keys, and are equal when `i`
is `j`. Two draws of one kind from the very same keys are *twins*, and share their noise.
"""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, Packed, is_traced
from jaxgrad._ir import walker
from jaxgrad._ir.primitives import row_of
from jaxgrad._ir.program import Node
from jaxgrad._transforms import graph
from jaxgrad._transforms.blocks import Block
from jaxgrad._transforms.samplers import Sample
from jaxgrad.engine.compiling import compiled_without_optimising

_DERIVATIONS = "random_split", "random_fold_in"
_COPIES = "random_wrap", "random_unwrap", "random_clone", "copy", "select_n"
_FRESH = 0x9E3779B9  # This is folded into a key that stands for an unknown one below it.
_MOST_KEYS, _AFFORDABLE_KEYS = 10**8, 2**22


class _Static(NamedTuple):
    """A value that is the same in every run with this key. Any other is None."""

    array: Any
    is_keyed: bool = False


class _Claim(NamedTuple):
    """A use of some keys. `owner` is what to ban if it overlaps another."""

    kind: Literal["key", "subtree", "parent"]
    owner: Sample | Node | None
    # Each `cond` around the use is listed with its branch and its depth.
    branches: tuple[tuple[Node, int, int], ...]


def prove(block: Block, endless: dict[Node, int]) -> dict[Sample, Sample]:
    """Ban what must stay on its key. For each other sample, the first of its twins.

    The block's last input is its key. `endless` has a `while` loop to follow, and its limit.
    """
    while True:
        samples = [
            node.params["sample"] for node, _ in block.nested(endless) if node.name == "sample"
        ]
        if not samples:
            return {}
        count, pilot = len(block.banned), _Pilot(block, _rounds(block, endless))
        trial = compiled_without_optimising(pilot.keys_claimed)
        with jax.core.eval_context():
            words = trial(np.uint32(2**31))
        if len(block.banned) == count:
            keys = [np.asarray(w).view(np.uint64)[..., 0] for w in words]
            twins = _settle(pilot.claims, keys, block.banned)
            if len(block.banned) == count:
                return {sample: twins.get(sample, sample) for sample in samples}


def affordable_rounds(block: Block, loop: Node) -> float:
    """Count the rounds of a `while` loop for which the proof takes little time and memory."""
    body = block.inner[loop][1]
    counts = (
        node.outputs[0].size * math.prod(each.params["length"] for each in loops)
        for node, loops in body.nested()
        if node.name in _DERIVATIONS
    )
    return max(_AFFORDABLE_KEYS // max(counts, default=1), 16) if body.steers_its_keys else math.inf


def _rounds(block: Block, endless: dict[Node, int]) -> dict[Node, int]:
    """Choose how many rounds of each `while` loop the proof must follow.

    If a loop derives its keys alike in each round, any overlap shows early.

    To reach the keys of a later round, other code would need a longer chain of keys than it has.
    """

    def repeats(loops: Sequence[Node]) -> int:
        return math.prod(loop.params.get("length", 1) for loop in loops)

    keyed = [(n, loops) for n, loops in block.nested(endless) if any(map(graph.is_key, n.outputs))]
    enough = 64 + 2 * sum(repeats(loops) for node, loops in keyed if node.name in _DERIVATIONS)
    rounds = {
        node: limit if block.inner[node][1].steers_its_keys else min(enough, limit)
        for node, limit in endless.items()
    }
    for node, loops in keyed:
        count = node.outputs[0].size * repeats(loops) * math.prod(rounds.get(n, 1) for n in loops)
        if count > _MOST_KEYS and node.name in _DERIVATIONS:
            raise ValueError(
                f"The model derives {count:,} keys at {node.location}, above the limit of "
                f"{_MOST_KEYS:,}. Draw arrays from fewer keys, or write it as a Chain."
            )
    return rounds


class _NotStatic(Exception):
    """A loop's carry has turned out less static than its first value."""


@dataclasses.dataclass
class _Pilot:
    """The run of all that is static. Its `claims` go with the arrays of `_words`."""

    block: Block
    rounds: dict[Node, int]
    claims: list[_Claim] = dataclasses.field(default_factory=list)
    _words: list[Array] = dataclasses.field(default_factory=list)
    _branches: tuple[tuple[Node, int, int], ...] = ()
    _depth: int = 0  # So many loops lie around the present place.

    def keys_claimed(self, seed: Array) -> list[Array]:
        self.claims, self._words = [], []
        key = _Static(jax.random.key(seed, impl="threefry2x32"), True)
        self._run(self.block, [*[None] * (len(self.block.graph.inputs) - 1), key])
        return self._words

    def _run(self, block: Block, operands: Sequence[_Static | None]) -> list[_Static | None]:
        def rule(node: Node, inputs: list[_Static | None]) -> Sequence[_Static | None]:
            if node.name == "sample":
                return self._sample(node.params["sample"], inputs)
            if node in block.inner and (node.name != "while" or node in self.rounds):
                follow: Any = {"scan": self._scan, "cond": self._cond, "while": self._while}[
                    node.name
                ]
                return follow(node, block.inner[node], inputs)
            return self._operation(node, inputs)

        return block.run(operands, rule, lift=lambda x: None if is_traced(x) else _Static(x))

    def _claim(self, kind: Any, owner: Sample | Node | None, value: _Static | None) -> None:
        if not (value and value.is_keyed):
            return
        if not graph.is_key(value.array):
            # These are the bits of a key, from which any key may be made.
            nodes = (node for node, _ in self.block.nested(self.rounds) if node.name == "sample")
            self.block.banned.update(node.params["sample"] for node in nodes)
            return
        self.claims.append(_Claim(kind, owner, self._branches))
        self._words.append(jax.random.key_data(value.array))

    def _sample(self, sample: Sample, inputs: list[_Static | None]) -> list[None]:
        for key in inputs[: len(sample.keys)]:
            if not (key and key.is_keyed):
                self.block.banned.add(sample)
            self._claim("subtree" if sample.splits_its_key else "key", sample, key)
        return [None]

    def _operation(self, node: Node, inputs: list[_Static | None]) -> Sequence[_Static | None]:
        row, first = row_of(node), inputs[0] if inputs else None
        keyed = [place for place, value in enumerate(inputs) if value and value.is_keyed]
        arrays = [value.array for value in inputs if value]
        is_static, is_allowed = len(arrays) == len(inputs), node not in self.block.banned
        if not keyed:
            is_pure = is_static and not (row.is_foreign or node.params["equation"].effects)
            return (
                list(map(_Static, node.apply(*arrays))) if is_pure else [None] * len(node.outputs)
            )
        if node.name in _DERIVATIONS and keyed == [0] and is_allowed:
            assert first
            if is_static:
                self._claim("parent", node, first)
                return [_Static(node.apply(*arrays)[0], True)]
            parents = _Static(jnp.broadcast_to(first.array, node.outputs[0].shape), True)
            self._claim("subtree", node, parents)
            return [_below(parents)]
        choosers = range(1) if node.name == "select_n" else range(len(inputs))[row.indices]
        data = [place for place in range(len(inputs)) if place not in choosers]
        if (row.pattern == "moves" or node.name in _COPIES) and is_static and keyed == data:
            return [_Static(array, True) for array in node.apply(*arrays)]
        for value in inputs:
            self._claim("key" if node.name == "random_bits" else "subtree", None, value)
        return [None] * len(node.outputs)

    def _cond(
        self, node: Node, blocks: list[Block], inputs: list[_Static | None]
    ) -> list[_Static | None]:
        """Follow every branch of a `cond`.

        A key that it returns lies below one of the branches'.
        """
        outer, results = self._branches, []
        for number, block in enumerate(blocks):
            self._branches = (*outer, (node, number, self._depth))
            results.append(self._run(block, inputs[1:]))
            for value in results[-1]:
                self._claim("subtree", node, value)
        self._branches = outer
        are_keys = (all(v and v.is_keyed for v in cases) for cases in zip(*results, strict=True))
        is_allowed = node not in self.block.banned
        return [
            _below(first) if first and is_key and is_allowed and graph.is_key(first.array) else None
            for first, is_key in zip(results[0], are_keys, strict=True)
        ]

    def _while(self, node: Node, blocks: list[Block], inputs: list[_Static | None]) -> list[None]:
        """Follow a `while` loop. It may end in any round, so a key that leaves it may be any."""
        split, consts = len(inputs) - len(node.outputs), node.params["cond_nconsts"]
        used, carry = graph.needed(self.block.roots, self.block.redirect), inputs[split:]
        tested = graph.needed(blocks[0].roots)
        for value, inner in zip([*inputs[:consts], *carry], blocks[0].graph.inputs, strict=True):
            self._claim("subtree", None, value if inner in tested else None)
        for value, result in zip(carry, node.outputs, strict=True):
            self._claim("subtree", None, value if result in used else None)
        last = self._loop(blocks[1], inputs[consts:split], carry, [], self.rounds[node], False)
        for value, result in zip(last, node.outputs, strict=False):
            if value and value.is_keyed and result in used:
                for operand in inputs:
                    self._claim("subtree", None, operand)
        return [None] * len(node.outputs)

    def _scan(
        self, node: Node, blocks: list[Block], inputs: list[_Static | None]
    ) -> list[_Static | None]:
        consts, carries = walker.scan_counts(node.params["equation"])
        parts = inputs[:consts], inputs[consts : consts + carries], inputs[consts + carries :]
        return self._loop(blocks[0], *parts, node.params["length"], node.params["reverse"])

    def _loop(
        self,
        block: Block,
        consts: Sequence[_Static | None],
        first: Sequence[_Static | None],
        rows: Sequence[_Static | None],
        length: int,
        reverse: bool,
    ) -> list[_Static | None]:
        """Follow a loop's rounds.

        A carry stays static only if each round leaves it as it was keyed.
        """
        carry, count = list(first), len(self.claims)
        outer_words = self._words
        stacked_kinds: list[_Static | None] = []

        def once(arrays: list[Any], row: list[Any]) -> Packed:
            del self.claims[count:]
            self._words = []
            results = self._run(block, [*consts, *_refilled(carry, arrays), *_refilled(rows, row)])
            for place, (before, after) in enumerate(zip(carry, results, strict=False)):
                if before and not (after and after.is_keyed == before.is_keyed):
                    carry[place] = None
                    raise _NotStatic
                self._claim("subtree", None, None if before else after)
            stacked_kinds[:] = results[len(carry) :]
            kept = [before and after for before, after in zip(carry, results, strict=False)]
            return _arrays(kept), (_arrays(stacked_kinds), self._words)

        self._depth += 1
        while True:
            with contextlib.suppress(_NotStatic):
                start = [x if x is None else jnp.asarray(x) for x in _arrays(carry)]
                # A new function each time, for JAX would remember the last trace of the same one.
                found: Any = lax.scan(
                    lambda *both: once(*both), start, _arrays(rows), length, reverse
                )
                break
        last, (stacked, words) = found
        self._depth, self._words = self._depth - 1, outer_words + words
        for before, after in zip(first, carry, strict=True):
            self._claim("subtree", None, None if after else before)
        return [*_refilled(carry, last), *_refilled(stacked_kinds, stacked)]


def _arrays(values: Sequence[_Static | None]) -> list[Any]:
    return [value and value.array for value in values]


def _refilled(values: Sequence[_Static | None], arrays: Sequence[Any]) -> list[_Static | None]:
    return [v and v._replace(array=array) for v, array in zip(values, arrays, strict=True)]


def _below(keys: _Static) -> _Static:
    folded = jax.vmap(lambda key: jax.random.fold_in(key, _FRESH))(keys.array.ravel())
    return _Static(folded.reshape(keys.array.shape), True)


def _settle(claims: list[_Claim], keys: list[np.ndarray], banned: set[Any]) -> dict[Sample, Sample]:
    """Ban the owners of the claims that overlap, and return the twins."""
    uses = [k.ravel() for claim, k in zip(claims, keys, strict=True) if claim.kind != "parent"]
    every = np.sort(np.concatenate([np.zeros(0, np.uint64), *uses]))
    contested = [every[1:][every[1:] == every[:-1]]]
    if subtrees := [k.ravel() for c, k in zip(claims, keys, strict=True) if c.kind == "subtree"]:
        below = np.concatenate(subtrees)
        parents = (k for claim, k in zip(claims, keys, strict=True) if claim.kind == "parent")
        contested += [k[np.isin(k, below)] for k in parents]
    disputed = np.unique(np.concatenate(contested))
    suspects = [(c, k) for c, k in zip(claims, keys, strict=True) if np.isin(k, disputed).any()]
    groups: dict[object, list[Any]] = collections.defaultdict(list)  # Twins share a group.
    for claim, own in suspects:
        groups[_likeness(claim.owner, own)].append((claim, own))
    for group in groups.values():
        claim, own = group[0]
        if claim.kind != "parent" and len(np.unique(own)) < own.size:
            banned.update(claim.owner for claim, _ in group if claim.owner)
    for some, others in itertools.combinations(groups.values(), 2):
        if any(_overlap(*a, *b) for a, b in itertools.product(some, others)):
            banned.update(claim.owner for claim, _ in [*some, *others] if claim.owner)
    return {claim.owner: group[0][0].owner for group in groups.values() for claim, _ in group}


def _likeness(owner: Sample | Node | None, keys: np.ndarray) -> object:
    """Give what two draws must have in common to be twins, which share their noise."""
    if isinstance(owner, Sample) and not owner.operands:
        return owner.name, owner.node.outputs[0].dtype, *owner.noises, keys.shape, keys.tobytes()
    return object()


def _overlap(a: _Claim, a_keys: np.ndarray, b: _Claim, b_keys: np.ndarray) -> bool:
    """Tell whether two claims share a key, other than in different branches of one `cond`."""
    if "parent" in (a.kind, b.kind) and "subtree" not in (a.kind, b.kind):
        return False
    in_a, in_b = np.isin(a_keys, b_keys), np.isin(b_keys, a_keys)
    for (cond, branch, depth), (other, other_branch, _) in zip(
        a.branches, b.branches, strict=False
    ):
        if cond is other and branch != other_branch:
            meetings = {
                (key, place[:depth])
                for keys, shared in [(a_keys, in_a), (b_keys, in_b)]
                for key, place in zip(
                    keys[shared].tolist(), map(tuple, np.argwhere(shared)), strict=True
                )
            }
            return len(meetings) > len({key for key, _ in meetings})
    return bool(in_a.any())

"""The pool of path pairs that makes jump terms cost linear time on a chain.

A jump at one step changes all later costs, so its term needs the future of two paths. The pool
carries a few such pairs along on the main path's uniforms. A pair whose states have become equal
has nothing more to add, and frees its slot. When no slot is free, a newcomer and the pair of least
priority draw lots, and the winner's weight is divided by its chance of winning, which keeps the
sum unbiased.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgrad._trees import Array, PyTree, Record


def _per_pair(mask: Array, leaf: Array) -> Array:
    """A (pairs, lanes) mask, shaped to broadcast against a leaf of the pairs' states."""
    return mask.reshape(len(mask), *(1,) * (leaf.ndim - 2), -1)


def every(tests: PyTree, like: Array) -> Array:
    """Whether all entries of a tree of booleans hold, for each pair and lane."""
    leaves = (leaf.reshape(len(leaf), -1, leaf.shape[-1]).all(1) for leaf in jax.tree.leaves(tests))
    return functools.reduce(jnp.logical_and, leaves, jnp.ones(like.shape, bool))


@dataclasses.dataclass(frozen=True)
class Pairs(Record):
    """Pairs of states along a leading axis. Each adds `weight * (plus's cost - minus's cost)`.

    A weight is zero, and only its derivative matters, so forward and reverse mode both work. That
    hides its size, for which `priority` stands in. A priority of 0 marks an empty slot.
    """

    plus: PyTree
    minus: PyTree
    weight: Array
    priority: Array

    @classmethod
    def empty(cls, state: PyTree, slots: int, width: int) -> "Pairs":
        states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), state)
        return cls(states, states, jnp.zeros((slots, width)), jnp.zeros((slots, width)))

    def term(self, plus_cost: Array, minus_cost: Array) -> Array:
        gap = jnp.where(self.priority[:, None] > 0, plus_cost - minus_cost, 0)
        terms = self.weight[:, None] * gap
        return sum(terms) if len(terms) <= 8 else terms.sum(0)

    def without(self, dropped: Array) -> "Pairs":
        weight, priority = (jnp.where(dropped, 0, x) for x in (self.weight, self.priority))
        return self._replace(weight=weight, priority=priority)

    def unmerged(self) -> "Pairs":
        """Equality must be exact: states that are merely close may part again at a threshold."""
        return self.without(every(jax.tree.map(jnp.equal, self.plus, self.minus), self.priority))

    def step(self, transition: Callable[[PyTree], tuple[PyTree, Array]]) -> tuple["Pairs", Array]:
        (plus, plus_cost), (minus, minus_cost) = map(jax.vmap(transition), (self.plus, self.minus))
        return self._replace(plus=plus, minus=minus).unmerged(), self.term(plus_cost, minus_cost)

    def admit(self, newcomers: "Pairs", lots: Array) -> "Pairs":
        """Offer each newcomer in turn a slot. `lots` has a uniform for each."""
        if len(lots) == 1:
            return self._admit_one(*jax.tree.map(lambda leaf: leaf[0], (newcomers, lots)))
        return jax.lax.scan(
            lambda pool, new: (pool._admit_one(*new), None), self, (newcomers, lots)
        )[0]

    def _admit_one(self, new: "Pairs", lot: Array) -> "Pairs":
        least, slot = self.priority[0], jnp.zeros(lot.shape, jnp.int32)
        for number in range(1, len(self.priority)):  # unrolled, for argmin does not vectorise
            slot = jnp.where(self.priority[number] < least, number, slot)
            least = jnp.minimum(self.priority[number], least)
        total = least + new.priority
        wins = lot * total < new.priority
        boost = total / jnp.where(wins, new.priority, jnp.where(least > 0, least, 1))
        contested = jnp.arange(len(self.priority))[:, None] == slot

        def seat(old: Array, newcomer: Array) -> Array:
            return jnp.where(_per_pair(contested & wins, old), newcomer, old)

        plus, minus, weight = jax.tree.map(
            seat, (self.plus, self.minus, self.weight), (new.plus, new.minus, new.weight)
        )
        weight = jnp.where(contested, weight * boost, weight)
        return Pairs(plus, minus, weight, jnp.where(contested, total, self.priority))

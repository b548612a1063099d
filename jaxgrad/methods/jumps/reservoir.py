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

from jaxgrad._common.trees import Array, PyTree, Record
from jaxgrad.engine.fusion import computed_once
from jaxgrad.engine.summation import sum_rows


def _per_pair(mask: Array, leaf: Array) -> Array:
    """A (pairs, lanes) mask, shaped to broadcast against a leaf of the pairs' states."""
    return mask.reshape(len(mask), *(1,) * (leaf.ndim - 2), -1)


@dataclasses.dataclass(frozen=True)
class CoupledPaths(Record):
    """Pairs of states along a leading axis. Each adds its weight times the gap between their costs.

    The weight is `priority * direction`. A direction is zero, and only its derivative matters, so
    forward and reverse mode both work. That hides its size, for which the priority stands in. A
    priority of 0 marks an empty slot.
    """

    plus: PyTree
    minus: PyTree
    direction: Array
    priority: Array

    @classmethod
    def empty(cls, state: PyTree, slots: int, width: int) -> "CoupledPaths":
        states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), state)
        return cls(states, states, jnp.zeros((slots, width)), jnp.zeros((slots, width)))

    def term(self, plus_cost: Array, minus_cost: Array) -> Array:
        # A swap may try an outcome of no probability, whose weight then has no derivative either.
        # The model need not be defined there, so such a cost counts as 0.
        plus, minus = (jnp.where(jnp.isfinite(cost), cost, 0) for cost in (plus_cost, minus_cost))
        stakes = computed_once(self.priority[:, None] * (plus - minus))
        return sum_rows(self.direction[:, None] * stakes)

    def unmerged(self) -> "CoupledPaths":
        """Equality must be exact: states that are merely close may part again at a threshold."""
        differs = jax.tree.leaves(jax.tree.map(jnp.not_equal, self.plus, self.minus))
        per_leaf = (leaf.any(range(1, leaf.ndim - 1)) for leaf in differs)
        apart = functools.reduce(jnp.logical_or, per_leaf, jnp.bool_(False))
        return self._replace(priority=jnp.where(apart, self.priority, 0))

    def step(
        self, transition: Callable[[PyTree], tuple[PyTree, Array]]
    ) -> tuple["CoupledPaths", Array]:
        advance = jax.jit(jax.vmap(transition))  # traced once, and skipped by differentiation
        (plus, plus_cost), (minus, minus_cost) = advance(self.plus), advance(self.minus)
        return self._replace(plus=plus, minus=minus).unmerged(), self.term(plus_cost, minus_cost)

    def admit(self, newcomers: "CoupledPaths", auxiliary: Array) -> "CoupledPaths":
        """Offer each newcomer in turn a slot. `auxiliary` has a uniform for each."""
        offers = newcomers._replace(priority=computed_once(newcomers.priority)), auxiliary
        if len(auxiliary) == 1:
            return self._admit_one(*jax.tree.map(lambda leaf: leaf[0], offers))
        return jax.lax.scan(
            lambda reservoir, offer: (reservoir._admit_one(*offer), None), self, offers
        )[0]

    def _admit_one(self, new: "CoupledPaths", uniform: Array) -> "CoupledPaths":
        numbers = jnp.arange(1.0, len(self.priority) + 1)[:, None]
        verdict = _contest(self.priority, new.priority, uniform)

        def seat(old: Array, newcomer: Array) -> Array:
            return jnp.where(_per_pair(verdict == numbers, old), newcomer, old)

        # Whoever wins keeps its direction, and takes on the priority of both.
        plus, minus, direction = jax.tree.map(
            seat, (self.plus, self.minus, self.direction), (new.plus, new.minus, new.direction)
        )
        return CoupledPaths(
            plus, minus, direction, self.priority + (jnp.abs(verdict) == numbers) * new.priority
        )


@jax.jit
def _contest(priorities: Array, challenger: Array, uniform: Array) -> Array:
    """The slot of least priority, counted from 1, and negated if the challenger loses it."""
    least, slot = priorities[0], jnp.ones_like(uniform)
    for number in range(1, len(priorities)):  # unrolled, for argmin does not vectorise
        slot = jnp.where(priorities[number] < least, number + 1, slot)
        least = jnp.minimum(priorities[number], least)
    return computed_once(jnp.where(uniform * (least + challenger) < challenger, slot, -slot))

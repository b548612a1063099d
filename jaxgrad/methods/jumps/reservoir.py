"""A reservoir of coupled paths, which makes jump terms cost time linear in the horizon.

A jump at one step changes all later costs, so its term needs the futures of two paths, one from
each side of the jump. Following a pair from every step would take quadratic time. The reservoir
has a few slots instead, and moves their pairs on with the main path's random numbers. A pair whose
states have become equal has nothing more to add, and frees its slot.

When no slot is free, the newcomer contests the slot of least priority, as in weighted reservoir
sampling (Chao, 1982, "A general purpose unequal probability sampling plan"). Each wins with a
chance in proportion to its priority, and the winner takes on the priority of both. That divides
its weight by its chance of winning, so the sum of the terms keeps its mean.

For example, a pair of priority 1 meets a newcomer of priority 3. It stays with chance 1/4, and
then counts 4 times, so on average once. The newcomer likewise counts 3/4 * 4 = 3 times.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array, OwnTree, PyTree, Record
from jaxgrad._ir.fusion import computed_once
from jaxgrad.engine.summation import sum_rows


def _per_pair(mask: Array, leaf: Array) -> Array:
    """Shape a (pairs, lanes) mask to broadcast against a leaf of the pairs' states."""
    return mask.reshape(len(mask), *(1,) * (leaf.ndim - 2), -1)


@dataclasses.dataclass(frozen=True)
class CoupledPaths(Record):
    """Pairs of paths along a leading axis. Each adds its weight times the gap between their costs.

    Attributes:
        paths: The states of both paths, in any tree. Only the caller looks inside it.
        direction: The weight divided by the priority, with any axes between the pairs and the
            lanes. On a chain it is zero, and JAX carries its derivative, so that forward and
            reverse mode both work. On an event model it has an axis over theta.
        priority: A guess at the size of the weight. 0 marks an empty slot.
    """

    paths: OwnTree
    direction: Array
    priority: Array

    @classmethod
    def empty(cls, paths: PyTree, slots: int, shape: tuple[int, ...]) -> "CoupledPaths":
        """Make an empty reservoir for pairs like `paths`, each with a direction of this shape."""
        paths = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), paths)
        return cls(paths, jnp.zeros((slots, *shape)), jnp.zeros((slots, shape[-1])))

    def term(self, gaps: Array) -> Array:
        """Weigh and add the differences of costs, whose shape is (pairs, outputs, lanes)."""
        priority = self.priority[:, None]
        stakes = computed_once(jnp.where(priority == 0, 0, priority * gaps))
        stakes = jnp.expand_dims(stakes, range(1, self.direction.ndim - 1))
        return sum_rows(self.direction[..., None, :] * stakes)

    def kept(self, where: Array) -> "CoupledPaths":
        """Keep the slots that `where` marks, and free every other."""
        return self._replace(priority=jnp.where(where, self.priority, 0))

    def admit(self, newcomers: "CoupledPaths", uniforms: Array) -> "CoupledPaths":
        """Offer each newcomer in turn a slot. Its uniform decides the contest."""
        offers = newcomers._replace(priority=computed_once(newcomers.priority)), uniforms
        if len(uniforms) == 1:
            return self._admit_one(*jax.tree.map(lambda leaf: leaf[0], offers))
        return jax.lax.scan(lambda held, offer: (held._admit_one(*offer), None), self, offers)[0]

    def _admit_one(self, new: "CoupledPaths", uniform: Array) -> "CoupledPaths":
        numbers = jnp.arange(1.0, len(self.priority) + 1)[:, None]
        slot = _contest(self.priority, new.priority, uniform)

        def seat(old: Array, newcomer: Array) -> Array:
            return jnp.where(_per_pair(slot == numbers, old), newcomer, old)

        paths, direction = jax.tree.map(
            seat, (self.paths, self.direction), (new.paths, new.direction)
        )
        priority = self.priority + (jnp.abs(slot) == numbers) * new.priority
        return CoupledPaths(paths, direction, priority)


def are_apart(plus: PyTree, minus: PyTree) -> Array:
    """Tell for each pair and lane whether its two states differ.

    Equality must be exact: states that are merely close may part again at a threshold.
    """
    differs = jax.tree.leaves(jax.tree.map(jnp.not_equal, plus, minus))
    per_leaf = (leaf.any(range(1, leaf.ndim - 1)) for leaf in differs)
    return functools.reduce(jnp.logical_or, per_leaf, jnp.bool_(False))


@jax.jit
def _contest(priorities: Array, challenger: Array, uniform: Array) -> Array:
    """Find the slot of least priority, counted from 1, and negated if the challenger loses it."""
    least, slot = priorities[0], jnp.ones_like(uniform)
    # The loop is unrolled, since `argmin` does not vectorise.
    for number in range(1, len(priorities)):
        slot = jnp.where(priorities[number] < least, number + 1, slot)
        least = jnp.minimum(priorities[number], least)
    return computed_once(jnp.where(uniform * (least + challenger) < challenger, slot, -slot))

"""Longest paths through an acyclic graph, by scans whose compile time ignores its size."""

import graphlib
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.models._shared import Array

Edges = Sequence[tuple[Hashable, Hashable]]


class Graph:
    """A path runs from any node with no arc into it, to any with no arc out of it.

    Attributes:
        size: The number of arcs.
        first: Whether each arc starts a path. Every path has just one such arc, so they form a cut.
    """

    def __init__(self, edges: Edges) -> None:
        if not len(edges) or any(not hasattr(edge, "__len__") or len(edge) != 2 for edge in edges):
            raise ValueError("edges must be a list of one or more (from, to) pairs of nodes.")
        sorter: graphlib.TopologicalSorter[Hashable] = graphlib.TopologicalSorter()
        for tail, head in edges:
            sorter.add(head, tail)
        try:
            rank = {node: place for place, node in enumerate(sorter.static_order())}
        except graphlib.CycleError as error:
            raise ValueError(
                f"The network has a cycle, {' -> '.join(map(str, error.args[1]))}, so none of its "
                "activities could start. Remove or reverse one of those arcs."
            ) from None
        self._tails, self._heads = np.array([[rank[tail], rank[head]] for tail, head in edges]).T
        self._order = np.argsort(self._tails, kind="stable")
        self._sources, self._sinks = (
            ~np.isin(range(len(rank)), e) for e in (self._heads, self._tails)
        )
        self.size, self.first = len(edges), self._sources[self._tails]

    def _to_the_end(self, lengths: Array) -> tuple[Array, Array]:
        """Give each node's longest way on, and the same just after each sorted arc is tried."""

        def relax(longest: Array, arc: tuple[Array, ...]) -> tuple[Array, Array]:
            tail, head, length = arc
            longest = _put(
                longest, tail, jnp.maximum(_get(longest, tail), length + _get(longest, head))
            )
            return longest, _get(longest, tail)  # Read after the update, or XLA copies all nodes.

        arcs = self._tails[self._order], self._heads[self._order], lengths[self._order]
        return lax.scan(relax, jnp.where(self._sinks, 0.0, -jnp.inf), arcs, reverse=True)

    def after(self, lengths: Array) -> Array:
        """Give for each arc the length of the longest path onwards from its head."""
        return self._to_the_end(lengths)[0][self._heads]

    def critical(self, lengths: Array) -> Array:
        """Tell whether each arc is on the longest path. Of paths that tie, one is chosen."""
        longest, so_far = self._to_the_end(lax.stop_gradient(lengths))
        tails, heads = self._tails[self._order], self._heads[self._order]
        best = (tails != np.append(tails[1:], -1)) | (so_far > jnp.roll(so_far, -1))

        def follow(node: Array, arc: tuple[Array, ...]) -> tuple[Array, Array]:
            tail, head, best = arc
            taken = best & (tail == node)
            return jnp.where(taken, head, node), taken

        start = jnp.where(self._sources, longest, -jnp.inf).argmax()
        return lax.scan(follow, start, (tails, heads, best))[1][np.argsort(self._order)]


def _get(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False)


def _put(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0)

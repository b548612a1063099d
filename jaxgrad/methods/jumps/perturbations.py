"""Replacements for one draw of a step, and the pairs of paths that they start."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._common.tangents import motion
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.problem import Inputs
from jaxgrad.dist._finite import Steps
from jaxgrad.engine.fusion import computed_once
from jaxgrad.methods.jumps import systematic_sampling
from jaxgrad.methods.jumps.reservoir import Pairs
from jaxgrad.methods.jumps.sampled_roots import Crossings
from jaxgrad.methods.shared.batch import Batch, map_variants

NEGLIGIBLE = 1e-6  # a side of a level with less probability is never relied on to be sampled


class Swaps(NamedTuple):
    """Replacements for an input's elements, one at a time, with alternatives on a leading axis."""

    plus: Array
    minus: Array
    weight: Array  # only its derivative is used
    priority: Array  # zero for no term
    score: Array = None  # whose derivative multiplies the main path's costs from here on
    element: Array = None  # which each replaces, if they are not shaped like the input
    in_uniform: Array = None  # in place of `element`, if they replace one of its uniforms


def weighted(steps: Steps, factor: Array) -> Swaps:
    """The terms `dp * factor * (P - M)`."""
    factor = stop_gradient(jnp.where(steps.exists, factor, 0))
    weight, priority = steps.cdf * factor, steps.priority * factor
    return Swaps(steps.below, steps.above, weight, priority)


def listed(swaps: Swaps, x: Array) -> Swaps:
    """Swaps with one entry for each candidate, element after element."""
    least = (1, *x.shape) if swaps.element is None and swaps.in_uniform is None else ()
    shape = jnp.broadcast_shapes(least, *map(jnp.shape, jax.tree.leaves(swaps)))
    flat = jax.tree.map(lambda field: jnp.broadcast_to(field, shape).ravel(), swaps)
    plus, minus, priority = stop_gradient((flat.plus, flat.minus, flat.priority))
    dtype = x.dtype if swaps.in_uniform is None else plus.dtype
    return flat._replace(
        plus=plus.astype(dtype),
        minus=minus.astype(dtype),
        weight=motion(flat.weight),
        priority=priority.astype(flat.weight.dtype),
    )


def thinned(swaps: Swaps, x: Array, count: int, lot: Array) -> Swaps:
    """`count` of the listed swaps, drawn by their priorities and weighted to stay unbiased."""
    chosen, factors = systematic_sampling.choose(swaps.priority, swaps.priority > 0, count, lot)
    some = jax.tree.map(lambda field: field[chosen], swaps._replace(score=None))
    return some._replace(
        weight=some.weight * factors,
        priority=some.priority * factors,
        score=swaps.score,
        element=chosen % x.size if swaps.element is None else some.element,
    )


def branch(
    batch: Batch, state: PyTree, u: Inputs, x: Inputs, name: str, swaps: Swaps
) -> tuple[Pairs, Array]:
    """Take this step again with each swap, for the pairs that it starts and their first term."""
    problem, elements = batch.problem, swaps.element
    take: Callable[..., PyTree]
    given, take = x, problem.advance
    if swaps.in_uniform is not None:
        given, take, elements = u, problem.transition, swaps.in_uniform
    shape = given[name].shape[:-1]
    places = jnp.arange(math.prod(shape)).reshape(*shape, 1)
    if elements is None or places.size == 1:
        elements = jnp.arange(len(swaps.plus)) % places.size

    def retake(variant: tuple[Array, Array]) -> PyTree:
        replaced = jnp.where(places == variant[0], variant[1], given[name])
        return batch.each(take, state, given | {name: replaced})

    sides = (elements, swaps.plus), (elements, swaps.minus)
    return paired(retake, *sides, swaps.weight, swaps.priority)


def branch_at_roots(batch: Batch, state: PyTree, roots: Crossings) -> tuple[Pairs, Array]:
    """As `branch`, with all of the step's uniforms replaced."""
    problem = batch.problem

    def retake(row: Array) -> PyTree:
        return batch.each(
            lambda t, s, row: problem.transition(t, s, problem.split(row)), state, row
        )

    return paired(retake, *roots)


def paired(
    retake: Callable[[PyTree], PyTree], plus: PyTree, minus: PyTree, weight: Array, priority: Array
) -> tuple[Pairs, Array]:
    """The pairs of states that `retake` makes of two sides, and the term from their costs."""
    retake_all = jax.jit(lambda variants: map_variants(retake, variants))
    (plus, plus_cost), (minus, minus_cost) = retake_all(plus), retake_all(minus)
    direction = weight * (1 / jnp.where(priority > 0, priority, jnp.inf))
    pairs = Pairs(plus, minus, computed_once(direction), priority)
    return pairs, pairs.term(plus_cost, minus_cost)

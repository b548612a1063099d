"""Replacements for one draw of a step, and the pairs of paths that they start."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, ArrayLike, OwnTree, PyTree
from jaxgrad._ir.fusion import computed_once
from jaxgrad._model.inputs import Inputs
from jaxgrad.dist._finite import Steps
from jaxgrad.methods.jumps import systematic_sampling
from jaxgrad.methods.jumps.reservoir import CoupledPaths, are_apart
from jaxgrad.methods.jumps.sampled_roots import Crossings
from jaxgrad.methods.shared.batch import Batch, map_variants

NEGLIGIBLE = 1e-6  # A side of a level with less probability is never relied on to be sampled.


class Perturbations(NamedTuple):
    """Replacements for an input's elements, one at a time, with alternatives on a leading axis."""

    plus: Array
    minus: Array
    weight: Array  # Only the derivative of the weight is used.
    priority: Array  # A priority of zero means no term.
    # The derivative of the score multiplies the main path's costs from here on.
    score: Array | None = None
    # Each replaces this element, if they are not shaped like the input.
    element: Array | None = None
    # This takes the place of `element`, if they replace one of the input's uniforms.
    in_uniform: Array | None = None


def weighted(steps: Steps, factor: ArrayLike) -> Perturbations:
    """Give the terms `dp * factor * (P - M)`."""
    factor = stop_gradient(jnp.where(steps.exists, factor, 0))
    weight, priority = steps.cdf * factor, steps.priority * factor
    return Perturbations(steps.below, steps.above, weight, priority)


def two_sided(steps: Steps, x: Array) -> Perturbations:
    """Give the terms of `DPA`, which count wherever the draw `x` fell."""
    return weighted(steps, 1 / steps.chance)


def listed(perturbations: Perturbations, x: Array) -> Perturbations:
    """Flatten the perturbations to one entry for each candidate, element after element."""
    least = (
        (1, *x.shape) if perturbations.element is None and perturbations.in_uniform is None else ()
    )
    shape = jnp.broadcast_shapes(least, *map(jnp.shape, jax.tree.leaves(perturbations)))
    flat = jax.tree.map(lambda field: jnp.broadcast_to(field, shape).ravel(), perturbations)
    plus, minus, priority = stop_gradient((flat.plus, flat.minus, flat.priority))
    dtype = x.dtype if perturbations.in_uniform is None else plus.dtype
    return flat._replace(
        plus=plus.astype(dtype),
        minus=minus.astype(dtype),
        weight=tangent_only(flat.weight),
        priority=priority.astype(flat.weight.dtype),
    )


def thinned(perturbations: Perturbations, x: Array, count: int, uniform: Array) -> Perturbations:
    """Draw `count` of the listed perturbations by priority, weighted to stay unbiased."""
    chosen, factors = systematic_sampling.choose(
        perturbations.priority, perturbations.priority > 0, count, uniform
    )
    some = jax.tree.map(lambda field: field[chosen], perturbations._replace(score=None))
    return some._replace(
        weight=some.weight * factors,
        priority=some.priority * factors,
        score=perturbations.score,
        element=chosen % x.size if perturbations.element is None else some.element,
    )


def branch(
    batch: Batch, state: PyTree, u: Inputs, x: Inputs, name: str, perturbations: Perturbations
) -> tuple[CoupledPaths, Array]:
    """Take this step again with each perturbation: the pairs that start, and their first term."""
    problem, elements = batch.problem, perturbations.element
    given, of_uniform = x, perturbations.in_uniform is not None
    if of_uniform:
        given, elements = u, perturbations.in_uniform
    shape = given[name].shape[:-1]
    places = jnp.arange(math.prod(shape)).reshape(*shape, 1)
    if elements is None or places.size == 1:
        elements = jnp.arange(len(perturbations.plus)) % places.size

    def retake(variant: tuple[Array, Array]) -> PyTree:
        replaced = given | {name: jnp.where(places == variant[0], variant[1], given[name])}
        if of_uniform:
            return batch.each(problem.transition, state, replaced)
        if len(kept := problem.unaffected(replaced, name)) < len(replaced):
            return batch.each(problem.transition, state, u, kept)
        return batch.each(problem.advance, state, replaced)

    sides = (elements, perturbations.plus), (elements, perturbations.minus)
    return paired(retake, *sides, perturbations.weight, perturbations.priority)


def branch_at_roots(batch: Batch, state: PyTree, roots: Crossings) -> tuple[CoupledPaths, Array]:
    """Take this step again at each sampled root, with all of the step's uniforms replaced."""
    problem = batch.problem

    def retake(row: Array) -> PyTree:
        return batch.each(
            lambda t, s, row: problem.transition(t, s, problem.split(row)), state, row
        )

    return paired(retake, *roots)


def paired(
    retake: Callable[[OwnTree], PyTree], plus: PyTree, minus: PyTree, weight: Array, priority: Array
) -> tuple[CoupledPaths, Array]:
    """Make the pairs of states that `retake` gives on two sides, and the term from their costs."""
    retake_all = jax.jit(lambda variants: map_variants(retake, variants))
    (plus, plus_cost), (minus, minus_cost) = retake_all(plus), retake_all(minus)
    direction = weight * (1 / jnp.where(priority > 0, priority, jnp.inf))
    pairs = CoupledPaths((plus, minus), computed_once(direction), priority)
    return pairs.kept(are_apart(plus, minus)), pairs.term(_gaps(plus_cost, minus_cost))


def pairs_after_a_step(
    pairs: CoupledPaths, transition: Callable[[OwnTree], tuple[PyTree, Array]]
) -> tuple[CoupledPaths, Array]:
    """Move the pairs on by one step, free those that have merged, and give that step's term."""
    # With `jit` it is traced once, and skipped by differentiation.
    advance = jax.jit(jax.vmap(transition))
    (plus, plus_cost), (minus, minus_cost) = map(advance, pairs.paths)
    following = pairs._replace(paths=(plus, minus)).kept(are_apart(plus, minus))
    return following, pairs.term(_gaps(plus_cost, minus_cost))


def _gaps(plus_cost: Array, minus_cost: Array) -> Array:
    """Subtract two costs, of which any that is not finite counts as 0.

    A perturbation may try an outcome of no probability, whose weight then has no derivative
    either. The model need not be defined there.
    """
    plus, minus = (jnp.where(jnp.isfinite(cost), cost, 0) for cost in (plus_cost, minus_cost))
    return plus - minus

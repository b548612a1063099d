"""Sampled roots: the jump terms of guards about which nothing can be proved.

Take a guard and a uniform, and solve for a root from where that uniform fell. Then draw the
uniform afresh until the same root comes back. The number of tries is an unbiased estimate of one
over the chance of finding it (Zeltner, Georgiev and Jakob, 2020), and so weighs its term.

For example, `sin(9 * u) > theta` has three roots. If Newton's method reaches one of them from a
quarter of all starts, that one takes 4 tries on average, and so counts once on average.

The pivot is chosen from the slopes at the root itself. So each point of a guard's surface has just
one pivot, and is not counted again along another input.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import expit, logit

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, ArrayLike, select
from jaxgrad._ir.fusion import computed_once
from jaxgrad.engine.streams import Counters
from jaxgrad.methods.jumps import systematic_sampling
from jaxgrad.methods.jumps.guard_evaluator import GuardEvaluator, View, bracket_root
from jaxgrad.methods.jumps.newton import NewtonState
from jaxgrad.methods.jumps.systematic_sampling import pick, put

AT_ONCE = 4  # A replication tries so many guards.
_MOST_TRIES = 10_000
_PATIENCE = 10  # One try takes up to so many steps.
# A weak influence is under this share of the largest. No model will tie with so odd a number.
_WEAK = 0.1137


class Crossings(NamedTuple):
    """The uniforms just to either side of some roots, along a leading axis."""

    below: Array
    above: Array
    weight: Array  # Only the derivative of the weight is used.
    priority: Array  # A priority of zero means no term.


def sampled_roots(evaluator: GuardEvaluator, u: Array, auxiliary: Counters) -> Crossings:
    """Sample roots of a group's guards.

    `u` is the vector of uniforms from which pivots may come, and `auxiliary` is a single lane.
    """
    view = jax.jit(evaluator.at_rest(nan_safe=True).view_of, static_argnums=1)
    size = len(evaluator.positions)
    chosen: Array = np.arange(size)
    factors: Array = np.ones(size, u.dtype)
    if size > AT_ONCE:
        spare = auxiliary.block(0, 1 + len(u))[:, 0]
        seen, moved = jax.jvp(view, (u,), (u * (1 - u) * (2 * spare[1:] - 1),))
        nearness = systematic_sampling.nearness(seen.guards, moved.guards, evaluator.stepped)
        chosen, factors = systematic_sampling.choose(nearness, moved.guards != 0, AT_ONCE, spare[0])
    cross = functools.partial(_cross, evaluator, view, u, auxiliary)
    found = systematic_sampling.for_each(cross, chosen)
    return found._replace(weight=found.weight * factors, priority=found.priority * factors)


def _pivot(slopes: Array, u: Array) -> Array:
    """Find the latest uniform whose influence is not weak. It depends on nothing but the point."""
    influence = jnp.abs(slopes) * u * (1 - u)
    return jnp.where(influence > _WEAK * influence.max(), jnp.arange(len(u)), -1).max()


def _margin(v: Array) -> Array:
    eps = float(jnp.finfo(v.dtype).eps)
    return 4 * v * (eps ** (2 / 3) * (1 - v) + eps)


class _Tries(NamedTuple):
    """Tries at a root, one after another. A lane never waits for another to finish a try."""

    # The search is on the logit scale, where most quantile functions are near a line.
    search: NewtonState
    pivot: Array
    target: ArrayLike
    root: Any  # The last try found this root.
    tries: Any
    over: Array
    blind: Any  # This tells whether a slope was NaN.


def _try_until(
    guard: Callable[[Array], Array],
    u: Array,
    stepped: Array,
    pivot: Any,
    starts: Callable[[Any], Array],
    is_last: Callable[[Array, Array], Array | bool],
    wanted: Array | bool = True,
) -> _Tries:
    """Solve from `starts(tries)` until `is_last(root, tries)`. A try that fails has a root of NaN.

    A try fails unless its start has the given pivot. With -1 it takes the one that it has.
    """

    def advance(attempt: _Tries) -> _Tries:
        search, fresh = attempt.search, attempt.search.steps == 0
        at = jnp.where(attempt.pivot < 0, u, put(u, attempt.pivot, expit(search.x)))
        value, slopes = map(computed_once, jax.value_and_grad(guard)(at))
        here = _pivot(slopes, at)
        pivot = jnp.where(attempt.pivot < 0, here, attempt.pivot)
        target = jnp.where(fresh & stepped, jnp.ceil(value - 0.5), attempt.target)
        v = pick(at, pivot)
        slope, tolerance = pick(slopes, pivot) * v * (1 - v), _margin(v) / (4 * v * (1 - v))
        # Once a step has overshot, perhaps to where the guard is flat, let the next fall short.
        slope += jnp.sign(slope) * ~jnp.isnan(search.other) * 0.6 * jnp.maximum(value - target, 0)
        search = search._replace(x=logit(v)).advance(value - target, slope, tolerance)
        search = search._replace(x=computed_once(search.x))
        # Only rounding is worth bisecting for. A wide bracket mostly holds a jump of the guard.
        patience = jnp.where(search.width < 1024 * tolerance, 3 * _PATIENCE, _PATIENCE)
        astray = fresh & ((here != pivot) | (here < 0))
        ended = search.found | astray | jnp.isnan(search.x) | (search.steps >= patience)
        root, tries = (
            jnp.where(search.found & ~astray, expit(search.x), jnp.nan),
            attempt.tries + ended,
        )
        over = ended & is_last(root, tries)
        search = select(ended, NewtonState(logit(starts(attempt.tries + 1))), search)
        # A try may run off to 0 or 1, where a draw is infinite and has no slope.
        blind = (v > 0) & (v < 1) & jnp.isfinite(value) & jnp.isnan(slopes).any()
        return _Tries(search, pivot, target, root, tries, over, blind)

    first = _Tries(NewtonState(logit(starts(0))), pivot, 0.0, 0.0, 0, ~jnp.asarray(wanted), False)
    return lax.while_loop(lambda attempt: ~attempt.over, advance, first)


def _cross(
    evaluator: GuardEvaluator,
    view: Callable[..., View],
    u: Array,
    auxiliary: Counters,
    index: Array,
) -> Crossings:
    def guard(u: Array) -> Array:
        return pick(view(u).guards, index)

    stepped = pick(evaluator.stepped, index)
    attempt = functools.partial(_try_until, guard, u, stepped)
    _, pivot, target, root, _, _, blind = attempt(-1, lambda _: u[0], lambda *_: True)
    real = (root > 0) & (root < 1)
    root = jnp.where(real, root, pick(u, pivot))

    def sides(margin: Array) -> Array:
        edge = jnp.finfo(u.dtype).epsneg
        ends = jnp.clip(jnp.stack([root - margin, root + margin]), root / 2, 1 - edge)
        return jax.vmap(lambda v: put(u, pivot, v))(ends)

    def first_to_flip(margin: Array) -> Array:
        both = jax.vmap(lambda u: view(u, True))(sides(margin))
        return evaluator.first_to_flip(*(jax.tree.map(lambda a, i=i: a[i], both) for i in (0, 1)))

    margin, real = bracket_root(
        first_to_flip, pick(evaluator.positions, index), _margin(root), real
    )
    below, above = sides(margin)
    # The other side may be flat.
    at = jnp.where(real, jnp.where(guard(above) > target, above, below), u)
    slopes = jax.grad(guard)(at)
    real &= _pivot(slopes, at) == pivot
    too_fine = real & stepped & (jnp.abs(pick(slopes, pivot)) * margin > 1 / 64)
    real, blind = real & ~too_fine, blind | too_fine

    own = auxiliary.fork(index)

    def afresh(tries: ArrayLike) -> Array:
        return computed_once(own.block(tries, 1)[0, 0])

    def is_back(again: Array, tries: Array) -> Array:
        return (jnp.abs(again - root) <= 2 * margin) | (tries >= _MOST_TRIES)

    tries = attempt(pivot, afresh, is_back, real).tries.astype(u.dtype)
    moved = jnp.where(real, pick(evaluator.view_of(at).guards, index), 0)
    speed = jnp.where(real, -tries / pick(slopes, pivot), 0)
    # A slope of NaN, or steps too fine to tell apart, must not pass for having no root.
    weight = tangent_only(moved * speed) * jnp.where(blind, jnp.nan, 1)
    return Crossings(below, above, weight, tries + blind)

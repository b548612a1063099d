"""Sampled roots: the jump terms of guards about which nothing can be proved.

Take a guard and a uniform, and solve for a root from where that uniform fell. Then draw the
uniform afresh until the same root comes back. The number of tries is an unbiased estimate of one
over the chance of finding it (Zeltner, Georgiev and Jakob, 2020), and so weighs its term.

For example, `sin(9 * u) > theta` has three roots. If Newton's method reaches one of them from a
quarter of all starts, that one takes 4 tries on average, and so counts once on average.

The pivot is chosen from the slopes at the root itself. So each point of a guard's surface has just
one pivot, and is not counted again along another input.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import expit, logit

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, ArrayLike, Packed, select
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


class _Try(NamedTuple):
    """The state of one try at a root, on the logit scale, where most quantiles are near a line."""

    search: NewtonState
    pivot: Array  # This is the uniform that moves. Before the first step it may be -1, for any.
    target: ArrayLike = 0.0  # The guard should reach this value.


class _Outcome(NamedTuple):
    """What the tries have given so far."""

    root: Any = 0.0  # The last try found this root, or NaN if it failed.
    tries: Any = 0
    is_blind: Any = False  # This tells whether a slope was NaN.


@dataclasses.dataclass(frozen=True)
class _Solver:
    """Newton's method for one guard along one of the uniforms `u`, while the others stay."""

    guard: Callable[[Array], Array]
    u: Array
    is_stepped: Array  # This tells whether the guard has a root at every whole number.

    def try_until(
        self,
        pivot: Any,
        starts: Callable[[Any], Array],
        is_last: Callable[[_Outcome], Array | bool],
        wanted: Array | bool = True,
    ) -> tuple[_Try, _Outcome]:
        """Solve from `starts(0)`, `starts(1)` and so on, until a try's outcome `is_last`.

        One loop takes the steps of all the tries, so no lane waits for another to finish a try.
        """

        def advance(carry: Packed) -> Packed:
            now, before, _ = carry
            now, root, has_ended, is_blind = self._step(now)
            outcome = _Outcome(root, before.tries + has_ended, is_blind)
            afresh = NewtonState(logit(starts(before.tries + 1)))
            now = now._replace(search=select(has_ended, afresh, now.search))
            return now, outcome, has_ended & is_last(outcome)

        first = _Try(NewtonState(logit(starts(0))), pivot), _Outcome(), ~jnp.asarray(wanted)
        return lax.while_loop(lambda carry: ~carry[2], advance, first)[:2]

    def _step(self, now: _Try) -> tuple[_Try, Array, Array, Array]:
        """Take one step of a try.

        Returns:
            The try, its root or else NaN, whether it has ended, and whether a slope was NaN.
        """
        is_new = now.search.steps == 0
        at = jnp.where(now.pivot < 0, self.u, put(self.u, now.pivot, expit(now.search.x)))
        value, slopes = map(computed_once, jax.value_and_grad(self.guard)(at))
        pivot_here = _pivot(slopes, at)
        pivot = jnp.where(now.pivot < 0, pivot_here, now.pivot)
        target = jnp.where(is_new & self.is_stepped, jnp.ceil(value - 0.5), now.target)
        v = pick(at, pivot)
        search, has_given_up = _newton_step(now.search, v, value - target, pick(slopes, pivot))
        # A try fails at once unless its start has the pivot along which it moves.
        is_astray = is_new & ((pivot_here != pivot) | (pivot_here < 0))
        root = jnp.where(search.found & ~is_astray, expit(search.x), jnp.nan)
        # A try may run off to 0 or 1, where a draw is infinite and has no slope.
        is_blind = (v > 0) & (v < 1) & jnp.isfinite(value) & jnp.isnan(slopes).any()
        return _Try(search, pivot, target), root, search.found | is_astray | has_given_up, is_blind


def _newton_step(
    search: NewtonState, v: Array, excess: Array, slope: Array
) -> tuple[NewtonState, Array]:
    """Step on from the uniform `v` on the logit scale, and tell whether to give the try up."""
    slope, tolerance = slope * v * (1 - v), _margin(v) / (4 * v * (1 - v))
    # Once a step has overshot, perhaps to where the guard is flat, let the next fall short.
    slope += jnp.sign(slope) * ~jnp.isnan(search.other) * 0.6 * jnp.maximum(excess, 0)
    search = search._replace(x=logit(v)).advance(excess, slope, tolerance)
    search = search._replace(x=computed_once(search.x))
    # Only rounding is worth bisecting for. A wide bracket mostly holds a jump of the guard.
    patience = jnp.where(search.width < 1024 * tolerance, 3 * _PATIENCE, _PATIENCE)
    return search, jnp.isnan(search.x) | (search.steps >= patience)


def _cross(
    evaluator: GuardEvaluator,
    view: Callable[..., View],
    u: Array,
    auxiliary: Counters,
    index: Array,
) -> Crossings:
    """Look for a root of one guard from where the uniforms fell, and weigh it."""

    def guard(u: Array) -> Array:
        return pick(view(u).guards, index)

    stepped = pick(evaluator.stepped, index)
    solver = _Solver(guard, u, stepped)
    (_, pivot, target), (root, _, blind) = solver.try_until(-1, lambda _: u[0], lambda _: True)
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

    def is_back(again: _Outcome) -> Array:
        return (jnp.abs(again.root - root) <= 2 * margin) | (again.tries >= _MOST_TRIES)

    tries = solver.try_until(pivot, afresh, is_back, real)[1].tries.astype(u.dtype)
    moved = jnp.where(real, pick(evaluator.view_of(at).guards, index), 0)
    speed = jnp.where(real, -tries / pick(slopes, pivot), 0)
    # A slope of NaN, or steps too fine to tell apart, must not pass for having no root.
    weight = tangent_only(moved * speed) * jnp.where(blind, jnp.nan, 1)
    return Crossings(below, above, weight, tries + blind)

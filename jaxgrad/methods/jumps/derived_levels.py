"""Levels that nobody declared: each guard that is monotone in a pivot, solved for that pivot.

The abstract interpreter gives the guard's form, and with it the way to the root: one Newton step
for an affine guard, one corrected step for an exponential or a logarithm, and else a safeguarded
iteration. By the implicit function theorem, the root moves with theta at `-dg / (dg / dx)`. From
there on it is treated as a declared level.

For example, the guard `s - (stock - demand)` has the root `demand = stock - s`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import logit

from jaxgrad._analysis.abstract.domain import AFFINE, EXPONENTIAL, LOGARITHMIC, MONOTONE
from jaxgrad._analysis.pivots import PRESUMED
from jaxgrad._analysis.step import Draws
from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, Layout, select
from jaxgrad._ir.fusion import computed_once
from jaxgrad.dist import Distribution, Uniform
from jaxgrad.dist._finite import Steps
from jaxgrad.methods.jumps import levels, systematic_sampling
from jaxgrad.methods.jumps.guard_evaluator import GuardEvaluator, View, bracket_root
from jaxgrad.methods.jumps.newton import solve_monotone, value_and_slope
from jaxgrad.methods.jumps.systematic_sampling import pick, put

_MOST_UNROLLED = 15  # A guard with up to so many pieces has them unrolled.


class DerivedLevels(NamedTuple):
    """Levels of one input, along a leading axis."""

    steps: Steps
    x: Array  # This is the pivot, as it was drawn.
    element: Array
    of_uniform: bool = False  # This tells whether the levels are those of the input's uniforms.


def derived_levels(
    evaluator: GuardEvaluator, law: Distribution, draws: Draws, auxiliary: Array, most: int
) -> DerivedLevels:
    """Solve for a level of each of a group's guards, or of some if there are over `most`.

    `auxiliary` are uniforms, one for each element of the input and one more.
    """
    group, by_uniform = evaluator.group, evaluator.group.name in evaluator.step.by_uniform
    own = Uniform().expand(law._uniforms) if by_uniform else law
    chosen: Array = np.arange(group.size)
    factors = None
    if group.size > most:
        chosen, factors = _thin(
            evaluator.at_rest(), *stop_gradient((own, draws)), auxiliary, most // 2
        )
    # With a constant index, the compiler drops the work on all the other pieces.
    is_unrolled = factors is None and group.has_pieces and 1 < group.size <= _MOST_UNROLLED
    mapped = systematic_sampling.one_by_one if is_unrolled else systematic_sampling.for_each
    found = mapped(lambda k: _Line(evaluator, own, draws, k).level(), chosen)
    steps = found.steps
    if factors is not None:
        real = steps.exists & (factors > 0)
        steps = steps._replace(
            cdf=steps.cdf * factors, priority=steps.priority * factors, exists=real
        )
    if by_uniform:
        steps = steps._replace(below=_inside(steps.below), above=_inside(steps.above))
    return found._replace(steps=steps, of_uniform=by_uniform)


def _inside(u: Array) -> Array:
    info = jnp.finfo(u.dtype)
    return jnp.clip(u, info.eps**2, 1 - info.epsneg)


def _thin(
    evaluator: GuardEvaluator, law: Distribution, draws: Draws, auxiliary: Array, count: int
) -> tuple[Array, Array]:
    name = evaluator.group.name
    direction = law._spread() * (2 * auxiliary[1:].reshape(law.shape) - 1)
    view, moved = jax.jvp(lambda x: evaluator.view(draws | {name: (x,)}), draws[name], (direction,))
    nearness = systematic_sampling.nearness(view.guards, moved.guards, evaluator.stepped)
    return systematic_sampling.choose(nearness, jnp.ones_like(view.active), count, auxiliary[0])


class _Root(NamedTuple):
    root: Array
    real: Array  # This tells whether there is one, and no earlier decision owns it.
    margin: Array
    at: Array  # The slope is read at this point.
    slope: Array
    cell: list[Array]  # On a staircase, the guard is half a step less and more at these points.


@dataclasses.dataclass(frozen=True)
class _Line:
    """One guard, as its pivot moves and all other inputs stay."""

    evaluator: GuardEvaluator
    whole_law: Distribution
    draws: Draws
    index: Array

    @functools.cached_property
    def element(self) -> Array:
        return pick(self.evaluator.group.elements, self.index)

    @functools.cached_property
    def law(self) -> Distribution:
        law = jax.tree.map(
            lambda p: pick(jnp.broadcast_to(p, self.whole_law.shape), self.element), self.whole_law
        )
        return stop_gradient(law) if self.evaluator.group.name in self.evaluator.held else law

    @functools.cached_property
    def x(self) -> Array:
        return stop_gradient(pick(self.draws[self.evaluator.group.name][0], self.element))

    def view(self, x: Array, watching: bool = False) -> View:
        name = self.evaluator.group.name
        moved = put(self.draws[name][0], self.element, x)
        return self.evaluator.view(self.draws | {name: (moved,)}, watching)

    def guard(self, x: Array) -> Array:
        return pick(self.view(x).guards, self.index)

    @functools.cached_property
    def at_the_draw(self) -> tuple[Array, Array]:
        return value_and_slope(self.guard, self.x)

    def margin(self, x: Array) -> Array:
        low, high = self.law.support
        room = jnp.minimum(x - low, high - x)
        # Near an end of the support, a guard such as log(u) is steep.
        most = jnp.where(room > 0, room / 256 + 4 * jnp.finfo(x.dtype).eps * jnp.abs(x), np.inf)
        return jnp.minimum(
            levels.nudge(self.law, x, (self.evaluator.theta, self.evaluator.state)), most
        )

    def root(self, target: Array) -> Array:
        """Find the value of the pivot at which the guard reaches `target`, or give NaN."""

        def excess(x: Array) -> Array:
            return self.guard(x) - target

        form, x = self.evaluator.group.form, self.x
        if form == AFFINE:
            value, slope = self.at_the_draw
            return x - (value - target) / slope
        if form == EXPONENTIAL:
            return _by_curvature(excess, x, jnp.log1p)
        extremes = _inside(jnp.array([0, 1], x.dtype))
        if form == LOGARITHMIC:  # The guard may be NaN at the draw, but then not at both extremes.
            solved = functools.partial(_by_curvature, excess, undo=lambda z: -jnp.expm1(-z))
            roots = jax.vmap(solved)(jnp.append(x, self.law.icdf(extremes)))
            return functools.reduce(lambda a, b: jnp.where(jnp.isnan(a), b, a), roots)
        if not isinstance(self.law, Uniform):
            ends = self.law.icdf(extremes)
            return solve_monotone(excess, x, ends, lambda x: self.margin(x) / 4)

        # On the logit scale, most quantile functions are near a line.
        def place(z: Array) -> Array:
            return self.law.icdf(jax.nn.sigmoid(z))

        def tolerance(z: Array) -> Array:
            return jnp.fmin(self.margin(place(z)) / 4 / value_and_slope(place, z)[1], 0.1)

        start, ends = logit(_inside(self.law.cdf(x))), logit(extremes)
        return place(solve_monotone(lambda z: excess(place(z)), start, ends, tolerance))

    def is_cut_off(self) -> Array:
        """Tell whether the guard has no slope in its pivot, though it has one in another input."""
        evaluator, layout = self.evaluator, Layout.of(self.evaluator.state)

        def guard(shift: Array) -> Array:
            leaves = zip(jax.tree.leaves(evaluator.state), evaluator.plan.random_state, strict=True)
            state = layout.structure.unflatten([x + shift if moves else x for x, moves in leaves])
            draws = {
                n: d if n in evaluator.step.discrete else (d[0] + shift,)
                for n, d in self.draws.items()
            }
            view = dataclasses.replace(evaluator, state=state).view(draws)
            return pick(view.guards, self.index) * pick(view.active, self.index)

        elsewhere = value_and_slope(guard, jnp.zeros_like(self.x))[1]
        return (self.at_the_draw[1] == 0) & (jnp.abs(elsewhere) > 1e-20)

    def crossing(self) -> _Root:
        """Find the root for this draw. On a staircase, that is the nearest step."""
        evaluator, x, stepped = self.evaluator, self.x, self.evaluator.stepped[0]
        target = jnp.ceil(self.at_the_draw[0] - 0.5) if stepped else 0.0
        offsets = np.array([0, -0.5, 0.5] if stepped else [0], x.dtype)
        root, *cell = systematic_sampling.for_each(self.root, target + offsets)
        real = levels.exists(self.law, root)
        root = jnp.where(real, root, x)
        margin = self.margin(root)
        if stepped:
            least = 2 * jnp.finfo(x.dtype).eps * jnp.abs(root)
            margin = jnp.fmin(margin, jnp.maximum(jnp.abs(cell[1] - cell[0]) / 4096, least))

        def first_to_flip(margin: Array) -> Array:
            sides = [self.view(root + s * margin, True) for s in (-1, 1)]
            first = evaluator.first_to_flip(*sides)
            if not evaluator.group.has_pieces:
                return first
            # A piece that flips without its whole has no jump, so its margin must not grow.
            below, above = (pick(side.guards, self.index) > 0 for side in sides)
            return jnp.where((below != above) & (first > position), -1, first)

        position = pick(evaluator.positions, self.index)
        margin, real = bracket_root(first_to_flip, position, margin, real, evaluator.is_cheap)
        margin = computed_once(jnp.where(real, margin, 0))
        at = root
        if evaluator.group.form == MONOTONE:  # The other side may be flat.
            at += jnp.where(self.guard(root + margin) > target, margin, -margin)
            if isinstance(self.law, Uniform):  # A quantile function has no slope at its very end.
                at = jnp.clip(at, *self.law.icdf(_inside(jnp.array([0, 1], x.dtype))))
        at = jnp.where(margin > 0, at, x)
        slope = (
            self.at_the_draw if evaluator.group.form == AFFINE else value_and_slope(self.guard, at)
        )[1]
        return _Root(root, (margin > 0) & jnp.isfinite(slope), margin, at, slope, cell)

    def within_cell(self, steps: Steps, crossing: _Root) -> Steps:
        """List a step only if the draw falls between the half-way points on its two sides."""
        (low, high), root = self.law.support, crossing.root
        left, right = select(crossing.slope > 0, crossing.cell, crossing.cell[::-1])
        half = 0.5 / jnp.abs(crossing.slope)
        below = _mass(self.law, jnp.fmax(left, low), root, half)
        above = _mass(self.law, root, jnp.fmin(right, high), half)
        # Steps that are finer than rounding are crossed several at a time.
        first, last = (jnp.ceil(self.guard(side)) for side in (steps.below, steps.above))
        return steps._replace(
            cdf=steps.cdf / jnp.fmax(jnp.abs(last - first), 1),
            mass_below=below,
            mass_above=above,
            chance=below + above,
            exists=steps.exists & (below + above > 0),
        )

    def level(self) -> DerivedLevels:
        """Find the crossing with theta held still, and then how it moves with theta."""
        rest = _Line(
            self.evaluator.at_rest(), *stop_gradient((self.whole_law, self.draws)), self.index
        )
        root, real, margin, at, slope, cell = crossing = rest.crossing()
        assert not margin.shape, "The law of one element must have no shape, or terms would repeat."
        moved = jnp.where(real, self.guard(at), 0) * jnp.where(real, -1 / slope, 0)
        steps = levels.steps_at(self.law, root + tangent_only(moved), self.x, real, margin)
        if cell:
            steps = rest.within_cell(steps, crossing)
        if self.evaluator.group.route == PRESUMED:
            # If the presumption fails, so must the estimate.
            failed = rest.is_cut_off()
            steps = steps._replace(
                cdf=steps.cdf * jnp.where(failed, jnp.nan, 1), exists=steps.exists | failed
            )
        return DerivedLevels(steps, self.x, self.element)


def _by_curvature(
    guard: Callable[[Array], Array], x: Array, undo: Callable[[Array], Array]
) -> Array:
    """Take Newton's step, made exact for an exponential or a logarithm by the second derivative."""
    (value, slope), (_, bend) = value_and_slope(functools.partial(value_and_slope, guard), x)
    rate, newton = bend / slope, -value / slope
    return x + jnp.where(rate == 0, newton, undo(newton * rate) / rate)


def _mass(law: Distribution, a: Array, b: Array, apart: Array) -> Array:
    """Compute the probability between two points, from the density if a difference would cancel.

    They are about `apart`, which serves if they are too close for rounding to tell.
    """
    width = jnp.where(apart < 256 * jnp.finfo(a.dtype).eps * jnp.abs(a), apart, b - a)
    ends = jnp.stack([a, b])
    lower, upper = law.cdf(ends), law.sf(ends)
    mass = jnp.where(lower[0] > 0.5, upper[0] - upper[1], lower[1] - lower[0])
    narrow = mass < 2e-3 * jnp.minimum(lower[0], upper[1])
    return jnp.where(narrow, value_and_slope(law.cdf, ends.mean())[1] * width, mass)

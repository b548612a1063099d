"""The compiled loop of stochastic approximation."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import Mesh

from jaxgrad._common.tangents import dot, with_slope
from jaxgrad._common.trees import Array, ArrayLike, OwnTree, Packed, PyTree, Record, select
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation import feasible, relative_adam
from jaxgrad._optimisation.goal import Goal
from jaxgrad.engine import chunks
from jaxgrad.engine.sampling import Reseeded
from jaxgrad.engine.streams import Purpose
from jaxgrad.methods.shared.base import Method, prepared, profile, sample
from jaxgrad.methods.shared.setting import Setting

# Constraints enter through an augmented Lagrangian, in units of relative distance to the boundary.
_PENALTY, _ASCENT, _FORGETTING = 10.0, 0.3, 0.05
_MOST_WAITS = 16  # A descent waits up to so many steps for its goal to have a value.


@dataclasses.dataclass(frozen=True)
class Iterate(Record):
    """All that changes from step to step."""

    step: Array
    theta: Array
    optimizer: PyTree
    average: Array
    multipliers: Array
    violation: Array  # Each constraint was violated by this much at the step before.
    # These are running squared norms of the gradients of the objective and each constraint.
    norms: Array
    failed: Array
    # Only the default optimiser adapts its steps.
    adaptation: relative_adam.StepAdaptation | None = None
    # This is a theta, and the running mean output there.
    tracked: tuple[Array, Array] | None = None

    def __setstate__(self, stored: dict[str, object]) -> None:
        """Unpickle an iterate, whose `adaptation` an earlier release stored under another name."""
        vars(self).update({"adaptation" if k == "pace" else k: v for k, v in stored.items()})


class Schedule(NamedTuple):
    """The numbers that stay fixed, and that can change without compiling again."""

    key_data: Array
    steps: Array
    average_from: Array
    sign: Array
    scale: Array  # Each parameter had this scale at the start.
    gain: Array | None  # The gain is None for an optax optimiser.
    step_scale: ArrayLike = 1.0  # This multiplies the default optimiser's steps.
    # This is the share of its scale by which an evaluation keeps off a bound.
    inset: ArrayLike = 0.0


class Descent(NamedTuple):
    """The choices that are compiled in."""

    goal: Goal
    optimizer: optax.GradientTransformation | None
    projection: Callable[[OwnTree], PyTree] | None
    n: int
    width: int
    mesh: Mesh | None

    def project(self, problem: Problem, theta: Array) -> Array:
        return feasible.project(problem, self.projection, theta)


def first_iterate(problem: Problem, descent: Descent, theta: Array) -> Iterate:
    """Make the state from which a descent starts, with theta projected onto the feasible set."""
    theta = descent.project(problem, theta)
    state = (
        descent.optimizer.init(problem.parameters.unflatten(theta))
        if descent.optimizer
        else relative_adam.first_moments(theta)
    )
    none = jnp.zeros(sum(layout.size for layout in descent.goal.layouts(problem)[1:]))
    adaptation = relative_adam.StepAdaptation.first(
        feasible.coupled(problem, descent.projection, theta)
    )
    norms = jnp.zeros(len(none) + 1)
    tracked = None if descent.goal.is_linear(problem) else (theta, jnp.zeros(problem.outputs.size))
    return Iterate(
        jnp.int32(0), theta, state, theta, none, none, norms, jnp.bool_(False), adaptation, tracked
    )


def step_scheme(key_data: Array, step: Array) -> Reseeded:
    """Give the sampling scheme of one step of a descent, which no other step shares."""
    return Reseeded(key_data, step + int(Purpose.NUMBERED))


def _step(
    problem: Problem, descent: Descent, method: Method, schedule: Schedule, now: Iterate
) -> Iterate:
    k, theta, layout = now.step.astype(now.theta.dtype), now.theta, problem.parameters
    cooling = (1 + jnp.cos(jnp.pi * k / schedule.steps)) / 2
    (low, high), rates = problem.box, profile(method, problem)
    scale = relative_adam.scale_at(problem, theta, schedule.scale * jnp.maximum(cooling, 0.05))

    scheme = step_scheme(schedule.key_data, now.step)
    setting = Setting(float(descent.n), low, high, scale, shrink=(k + 1) ** -rates.step_decay)
    inside = jnp.clip(theta, low + schedule.inset * scale, high - schedule.inset * scale)
    setting = prepared(method, problem, 1, inside, setting, scheme)
    if setting.inset is not None:  # A step needs no exact value, which would take a second run.
        inside, setting = inside + setting.inset, setting._replace(inset=None)

    def batch(theta: Array) -> list[Array]:
        sampler, arguments = functools.partial(sample, problem, 1), (method, theta, setting)
        tally = chunks.tally(sampler, descent.width, descent.mesh, arguments, scheme, 0, descent.n)
        return [moments.mean for moments in tally.moments]

    def evaluate(theta: Array) -> tuple[Array, Array]:
        return descent.goal.linearised(problem, theta, *batch(theta))

    def on_these_uniforms(trial: PyTree) -> Array:
        """Evaluate the objective on this step's uniforms, for an optimiser's line search."""
        flat = layout.flatten(trial)
        values, slopes = evaluate(jnp.clip(lax.stop_gradient(flat), low, high))
        return schedule.sign * with_slope(values[0], slopes[:, 0], flat)

    if now.tracked:
        values, slopes, now = _about_the_running_mean(
            problem, descent.goal, now, inside, *batch(inside)
        )
    else:
        values, slopes = evaluate(inside)
    gradient = schedule.sign * slopes[:, 0]
    if descent.goal.constraint:
        pull, now = _constrain(now, values[1:], slopes * scale[:, None])
        gradient += dot(pull, slopes[:, 1:].T)
    if descent.optimizer:
        grad, value = layout.unflatten(gradient), schedule.sign * values[0]
        extras = {"value": value, "grad": grad, "value_fn": on_these_uniforms}
        extras["grad_fn"] = lambda trial, *_: jax.grad(on_these_uniforms)(trial)
        update, state = update_by(
            descent.optimizer, grad, now.optimizer, layout.unflatten(theta), extras
        )
        update = layout.flatten(update)
    elif schedule.gain is not None:
        # The offset is Spall's stability constant.
        offset = schedule.steps / 10 if rates.gain_decay < 1 else 0
        gain = schedule.gain / (k + 1 + offset) ** rates.gain_decay
        update, state = -gain * gradient, now.optimizer
    else:
        assert now.adaptation
        project = functools.partial(descent.project, problem)
        update, state, adaptation = relative_adam.step(
            project, theta, scale, gradient, now.optimizer, now.adaptation, schedule.step_scale
        )
        # It goes at most half the way to an edge, where a model is often singular.
        update = (project(theta + 2 * cooling * update) - theta) / 2
        now = now._replace(adaptation=adaptation)

    moved = descent.project(problem, theta + update)
    average = now.average + (moved - now.average) / jnp.maximum(k + 1 - schedule.average_from, 1)
    sound = jnp.isfinite(jnp.concatenate([values, update, moved])).all()
    sound &= ~functools.reduce(jnp.logical_or, setting.objections.values(), jnp.bool_(False))
    return now._replace(
        step=now.step + 1, theta=moved, optimizer=state, average=average, failed=~sound
    )


def _about_the_running_mean(
    problem: Problem, goal: Goal, now: Iterate, theta: Array, mean: Array, slope: Array
) -> tuple[Array, Array, Iterate]:
    """Linearise the goal about a running mean of the output, in place of one batch's mean.

    A function of a noisy mean has a biased gradient. So earlier batches count too, once the slope
    has carried them to this theta (Chen, Sun and Yin, 2021).
    """
    assert now.tracked
    (before, earlier), weight = now.tracked, (now.step + 1.0) ** -0.5

    def is_sound(mean: Array) -> Array:
        return jnp.isfinite(goal.flat(problem, theta, mean)).all()

    carried = earlier + dot(theta - before, slope)
    running = (1 - weight) * jnp.where(is_sound(carried), carried, earlier) + weight * mean
    values, slopes = goal.linearised(problem, theta, running, slope)
    # The first few batches may leave a mean where the goal has no value, as a count of 0 does.
    waits = ~is_sound(running) & jnp.isfinite(running).all() & (now.step < _MOST_WAITS)
    values, slopes = (jnp.where(waits, 0, x) for x in (values, slopes))
    return values, slopes, now._replace(tracked=(theta, running))


def update_by(
    optimizer: optax.GradientTransformation,
    grad: PyTree,
    state: PyTree,
    theta: PyTree,
    extras: dict,
) -> tuple[PyTree, PyTree]:
    """Make one update, with those of the extra arguments that the optimiser takes."""
    taken = inspect.signature(optimizer.update).parameters
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values())
    # A line search would pass one that it does not know on to `value_fn`.
    extras = {n: x for n, x in extras.items() if n in taken or (takes_any and n != "grad_fn")}
    try:
        return optimizer.update(grad, state, theta, **extras)
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            f"minimize cannot drive this optimiser, whose update failed: {error} It gives an "
            "optimiser theta as it is, with the value and the gradient, and no second derivative. "
            "For one that needs more, as optax.lookahead and contrib.sophia do, write your own "
            "loop around jg.expectation."
        ) from error


def _constrain(now: Iterate, constraints: Array, slopes: Array) -> tuple[Array, Iterate]:
    """Weigh each constraint's gradient from the past alone, and update the multipliers."""
    squares = (slopes**2).sum(0)
    norms = jnp.sqrt(jnp.where(now.step == 0, squares, now.norms)) + 1e-18
    pull = jnp.maximum(now.multipliers + _PENALTY * now.violation, 0) * norms[0] / norms[1:]
    violation = jnp.clip(constraints / norms[1:], -1, 1)
    return pull, now._replace(
        multipliers=jnp.maximum(now.multipliers + _ASCENT * violation, 0),
        violation=violation,
        norms=norms**2 + _FORGETTING * (squares - norms**2),
    )


def descend(
    problem: Problem,
    descent: Descent,
    capacity: int,
    method: Method,
    schedule: Schedule,
    now: Iterate,
    count: Array,
) -> tuple[Iterate, Array]:
    """Take up to `count` steps, and record them. A step that fails is not taken."""
    first = now.step

    def advance(carry: Packed) -> Packed:
        now, path = carry
        following = _step(problem, descent, method, schedule, now)
        following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, now)
        path = lax.dynamic_update_index_in_dim(path, following.theta, now.step - first, 0)
        return select(following.failed, now._replace(failed=True), following), path

    return lax.while_loop(
        lambda carry: (carry[0].step < first + count) & ~carry[0].failed,
        advance,
        (now, jnp.zeros((capacity, len(now.theta)))),
    )

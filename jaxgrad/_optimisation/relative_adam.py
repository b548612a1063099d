"""The default optimiser: Adam in relative terms, with steps that grow while the gradient holds.

Scaling a step coordinate by coordinate would turn it away from the normal of a projection, and the
optimum would no longer be a fixed point. So the coordinates that a projection couples share one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import optax

from jaxgrad._common.trees import Array, ArrayLike, is_traced
from jaxgrad._model.problem import Problem

_RATE, _MOST_RATE = 0.05, 0.5  # A step moves a parameter by these shares of its scale.
# This is the least scale, as a share of the first one, so that a parameter can cross zero.
_FLOOR = 0.2
_MEAN, _SQUARE = 0.8, 0.98  # A short memory forgets the huge gradients of a far start.
_GROWTH, _RELAXATION = 0.3, 0.95  # These act on the log of the boost.
_TINY = 1e-18

AdamMoments: TypeAlias = optax.ScaleByAdamState


class StepAdaptation(NamedTuple):
    """The state by which the default step lengthens while a descent keeps its heading."""

    coupled: Array
    heading: Array  # This is the running mean of the part of the gradient that can be followed.
    log_boost: Array

    @classmethod
    def first(cls, coupled: Array) -> "StepAdaptation":
        return cls(coupled, jnp.zeros(len(coupled)), jnp.zeros(len(coupled)))

    def shared(self, x: Array) -> Array:
        """Replace the coupled entries of a vector by their mean."""
        mean = jnp.where(self.coupled, x, 0).sum() / jnp.maximum(self.coupled.sum(), 1)
        return jnp.where(self.coupled, mean, x)


def first_moments(theta: Array) -> AdamMoments:
    """Give the running moments with which Adam starts."""
    return optax.scale_by_adam().init(theta)


def scale_at(problem: Problem, theta: Array, first: Array) -> Array:
    """Give each parameter's magnitude, within limits."""
    xp: Any = jnp if is_traced(theta) else np
    return xp.minimum(xp.maximum(abs(theta), _FLOOR * first), problem.box[1] - problem.box[0])


def step(
    project: Callable[[Array], Array],
    theta: Array,
    scale: Array,
    gradient: Array,
    moments: AdamMoments,
    adaptation: StepAdaptation,
    step_scale: ArrayLike,
) -> tuple[Array, AdamMoments, StepAdaptation]:
    """Give the change in theta, before it is projected."""
    scale, count = jnp.sqrt(adaptation.shared(scale**2)), moments.count + 1
    slope = gradient * scale

    def unbiased(running: Array, memory: float, count: Array) -> Array:
        return running / (1 - memory ** jnp.maximum(count, 1).astype(theta.dtype))

    # What a projection takes out of a step must not count towards its length.
    usual = jnp.where(
        moments.nu > 0, unbiased(moments.nu, _SQUARE, moments.count), adaptation.shared(slope**2)
    )
    stride = _RATE * scale / (jnp.sqrt(usual) + _TINY)
    felt = (theta - project(theta - jnp.clip(stride * slope, -1e3 * scale, 1e3 * scale))) / stride
    squares = jnp.where(adaptation.coupled, adaptation.shared(felt**2 + 1e-4 * slope**2), slope**2)
    mean, heading = (
        _MEAN * old + (1 - _MEAN) * new
        for old, new in [(moments.mu, slope), (adaptation.heading, felt)]
    )
    square = _SQUARE * moments.nu + (1 - _SQUARE) * squares
    size = jnp.sqrt(unbiased(square, _SQUARE, count)) + _TINY

    agreement = adaptation.shared(
        (felt / size) * (unbiased(adaptation.heading, _MEAN, moments.count) / size)
    )
    log_boost = _RELAXATION * adaptation.log_boost + _GROWTH * jnp.clip(agreement, -1, 1)
    log_boost = jnp.minimum(log_boost, jnp.log(_MOST_RATE / (_RATE * step_scale)))
    change = -_RATE * step_scale * jnp.exp(log_boost) * scale * unbiased(mean, _MEAN, count) / size
    return (
        change,
        AdamMoments(count, mean, square),
        StepAdaptation(adaptation.coupled, heading, log_boost),
    )

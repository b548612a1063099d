"""Difference quotients: where to evaluate, inside the bounds, and how to combine the results."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array, PyTree, Tree
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.shared.batch import map_variants
from jaxgrad.methods.shared.setting import Setting


class Stencil(NamedTuple):
    """The values that each parameter takes in turn. With no `near`, theta itself serves."""

    far: Array
    near: Array | None = None


def default_step(theta: Array, setting: Setting, factor: float, decay: float) -> Array:
    """Give `factor * n ** -decay` of each parameter's scale, clear of round-off and the bounds."""
    scale = setting.scale_of(theta)
    step = factor * setting.n**-decay * setting.shrink * scale
    room = jnp.minimum(theta - setting.low, setting.high - theta)
    floor = jnp.finfo(theta.dtype).eps ** (1 / 2) * jnp.maximum(scale, jnp.abs(theta))
    return jnp.maximum(jnp.clip(room / 2, step / 10, step), floor)


def central(theta: Array, step: Array, setting: Setting) -> Stencil:
    """Make the points of a central difference, which are cut short at the bounds."""
    return Stencil(jnp.minimum(theta + step, setting.high), jnp.maximum(theta - step, setting.low))


def forward(theta: Array, step: Array, setting: Setting) -> Stencil:
    """Make a stencil with a step up, or down where the upper bound leaves less room."""
    up, down = central(theta, step, setting)
    assert down is not None
    return Stencil(jnp.where((theta + step > setting.high) & (theta - down > up - theta), down, up))


def differences(
    function: Callable[[Array, Streams], Tree],
    theta: Array,
    streams: Streams,
    stencil: Stencil,
    independent: bool = False,
) -> tuple[Tree, Tree]:
    """Compute `function(theta, streams)`, and its quotients along a new leading axis.

    Each is divided by the distance actually travelled, after rounding and the bounds.
    """
    size = len(theta)
    targets = jnp.concatenate([side for side in stencil if side is not None])

    def run(number: Array) -> PyTree:
        moved = (jnp.arange(size) == number % size) & (number < len(targets))
        own = streams.fork(Purpose.NUMBERED + number) if independent else streams
        return function(jnp.where(moved, targets[number], theta), own)

    results = map_variants(run, jnp.arange(len(targets) + (not independent)))
    centre = function(theta, streams) if independent else jax.tree.map(lambda r: r[-1], results)

    def quotient(results: Array, centre: Array) -> Array:
        start, base = (
            (theta, centre) if stencil.near is None else (stencil.near, results[size : 2 * size])
        )
        return (results[:size] - base) / (stencil.far - start).reshape(size, *(1,) * centre.ndim)

    return centre, jax.tree.map(quotient, results, centre)

"""A continuous input's levels, as steps of the kind that a discrete law has."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._common.trees import Array, PyTree
from jaxgrad._ir.fusion import computed_once
from jaxgrad.dist import Distribution
from jaxgrad.dist._finite import Steps


def nudge(law: Distribution, level: Array, context: PyTree) -> Array:
    """Choose how far from a level the points "just below" and "just above" lie.

    It must outlast the rounding of the comparison that the model makes, which may involve any
    number in `context` (theta and the state), and be too small to matter otherwise.
    """
    eps = float(jnp.finfo(level.dtype).eps)
    floats = [
        x for x in jax.tree.leaves(context) if jnp.issubdtype(x.dtype, jnp.floating) and x.size
    ]
    largest = functools.reduce(
        jnp.fmax, [jnp.where(jnp.isinf(x), 0, jnp.abs(x)).max() for x in floats]
    )
    spread, (low, high) = law._spread(), law.support
    rounding = 4 * eps * jnp.abs(level) + jnp.minimum(4 * eps * largest, spread / 100)
    room = jnp.minimum(level - low, high - level) / 2
    return rounding + jnp.minimum(eps ** (2 / 3) * spread, jnp.where(room > 0, room, np.inf))


def exists(law: Distribution, level: Array) -> Array:
    """Tell which levels lie where the law can put a draw on each side of them."""
    low, high = law.support
    if law._includes_ends:  # `u < p` still has a one-sided derivative at p = 0 and p = 1.
        return (level >= low) & (level <= high)
    high = jnp.minimum(high, jnp.finfo(level.dtype).max)  # Infinity is slow to compare with.
    return (level > low) & (level < high)


def declared_steps(law: Distribution, levels: Array, x: Array, context: PyTree) -> Steps:
    """Describe the law's cdf at the levels that a user declared, for an input whose draw is `x`."""
    x, context = stop_gradient((x, context))
    real = exists(law, levels)
    # A harmless stand-in keeps any NaN from meeting a derivative.
    levels = jnp.where(real, levels, x)
    fixed = stop_gradient(levels)
    margin = stop_gradient(nudge(law, fixed, context))
    if len(levels) > 1:  # Equal levels count once.
        earlier = np.tri(len(levels), k=-1, dtype=bool).reshape(len(levels), -1, *(1,) * x.ndim)
        real &= ~(earlier & real & (jnp.abs(fixed[:, None] - fixed) <= margin)).any(1)
    return steps_at(law, levels, x, real, computed_once(margin))


def steps_at(law: Distribution, levels: Array, x: Array, real: Array, margin: Array) -> Steps:
    """Describe the law's cdf at some levels, whose two sides lie `margin` away from them."""
    fixed = stop_gradient(levels)
    mass, density = stop_gradient(jax.jvp(law.cdf, (fixed,), (jnp.ones_like(fixed),)))
    return Steps(
        fixed - margin,
        fixed + margin,
        law.cdf(levels),
        mass_below=mass,
        mass_above=1 - mass,
        is_below=x <= fixed,
        exists=real,
        priority=jnp.maximum(density * stop_gradient(law._spread()), 1e-20),
    )

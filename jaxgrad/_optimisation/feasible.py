"""The feasible set: the box of the bounds, and the set that a user's projection maps into."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, OwnTree, Packed
from jaxgrad._model.problem import Problem

Projection = Callable[[OwnTree], OwnTree] | None

_MOST_ROUNDS = 256
_PROBES = 64


def _onto_set(problem: Problem, projection: Projection, theta: Array) -> Array:
    assert projection
    return jnp.asarray(problem.parameters.flatten(projection(problem.parameters.unflatten(theta))))


def project(problem: Problem, projection: Projection, theta: Array) -> Array:
    """Find the nearest point in the bounds and the set, by Dykstra's alternating projections."""
    if not projection:
        return jnp.clip(theta, *problem.box)

    def alternate(carry: Packed) -> Packed:
        count, point, beyond_set, beyond_box, _ = carry
        in_set = _onto_set(problem, projection, point + beyond_set)
        in_box = jnp.clip(in_set + beyond_box, *problem.box)
        gap = jnp.abs(in_set - in_box) > 4 * jnp.finfo(theta.dtype).eps * jnp.abs(in_box).max()
        beyond = point + beyond_set - in_set, in_set + beyond_box - in_box
        return count + 1, in_box, *beyond, gap.any()

    first = 0, theta, jnp.zeros_like(theta), jnp.zeros_like(theta), True
    return lax.while_loop(lambda carry: carry[4] & (carry[0] < _MOST_ROUNDS), alternate, first)[1]


def coupled(problem: Problem, projection: Projection, theta: Array) -> Array:
    """Find the coordinates whose projection depends on others, as seen from points near and far."""
    if not projection:
        return jnp.zeros(len(theta), bool)

    def probe(seen: jax.Array, trial: Packed) -> tuple[jax.Array, None]:
        key, reach = trial
        *shifts, noise = jax.random.normal(key, (3, len(theta)))
        here, there = (theta + reach * (1 + jnp.abs(theta)) * shift for shift in shifts)
        a, b = (
            _onto_set(problem, projection, x) for x in (here, jnp.where(noise > 0, here, there))
        )
        return seen | ((noise > 0) & (jnp.abs(a - b) > 1e-4 * (jnp.abs(a) + jnp.abs(b)))), None

    trials = (
        jax.random.split(jax.random.key(0), _PROBES),
        jnp.asarray(np.geomspace(0.1, 1e7, _PROBES)),
    )
    return lax.scan(probe, jnp.zeros(len(theta), bool), trials)[0]

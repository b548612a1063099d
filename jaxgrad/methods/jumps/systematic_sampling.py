"""Takes a few of many candidates, so that the time stays linear in their number.

Systematic sampling (Madow, 1949, "On the theory of systematic sampling, II") lays the candidates'
chances end to end, and picks those under evenly spaced points with one random offset. A sum over
the picks, each divided by the number of times that it is expected to be picked, is unbiased.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, Tree
from jaxgrad._ir.fusion import computed_once
from jaxgrad.engine.summation import running_sums, sum_rows


def nearness(guards: Array, motions: Array, stepped: np.ndarray) -> Array:
    """Measure how near each guard is to a root, by its motion along a random direction."""
    distance = jnp.abs(jnp.where(stepped, guards - jnp.round(guards), guards) / motions)
    return jnp.nan_to_num(1 / (distance + 0.1))


def choose(nearness: Array, possible: Array, count: int, uniform: Array) -> tuple[Array, Array]:
    """Draw `count` indices by systematic sampling, each with the factor that keeps a sum unbiased.

    Half of the chance is shared equally, so a poor measure can at most double the variance.
    """
    nearness = jnp.where(possible, nearness, 0) + 1e-20 * possible
    shares = nearness / nearness.sum() + possible / possible.sum()
    ends = jnp.cumsum(jnp.nan_to_num(shares))
    points = (uniform + jnp.arange(count)) / count * ends[-1]
    chosen = jnp.minimum((ends <= points[:, None]).sum(1), len(ends) - 1)
    chance = (ends[chosen] - jnp.where(chosen > 0, ends[chosen - 1], 0)) / ends[-1]
    return chosen, jnp.where(chance > 0, 1 / (count * chance), 0)


def choose_one(sizes: Array, uniform: Array) -> tuple[Array, Array]:
    """Draw an index along the first axis in proportion to `sizes`, and give their sum too."""
    ends = running_sums(sizes)
    passed = (ends < uniform * ends[-1]).astype(jnp.int32)
    return computed_once(sum_rows(passed).astype(jnp.int32)), ends[-1]


def for_each(function: Callable[[Array], Tree], indices: Array) -> Tree:
    """Map over indices, but keep a lone index a plain number, so that it compiles as a scalar."""
    if len(indices) == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(indices[0]))
    return jax.vmap(function)(indices)


def one_by_one(function: Callable[[Array], Tree], indices: Array) -> Tree:
    """Map over a few constant indices in straight code, which is traced only once."""
    results = map(jax.jit(function), indices)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def pick(array: Array, index: Array) -> Array:
    """Read the entry of an array that has this flat index."""
    array = jnp.ravel(array)
    return array[0] if len(array) == 1 else array[index]


def put(array: Array, index: Array, value: Array) -> Array:
    """Replace the entry of an array that has this flat index."""
    if array.size == 1:
        return jnp.broadcast_to(value, array.shape)
    return jnp.where(jnp.arange(array.size).reshape(array.shape) == index, value, array)

"""Checks what a user's functions do when first traced, and restates their mistakes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.trees import Layout, PyTree, Tree, real_dtype
from jaxgrad._ir import walker
from jaxgrad._ir.location import Location, location_of


@contextlib.contextmanager
def plain_errors(parameters: Layout, inputs: Callable[[], list[str]] = list) -> Iterator[None]:
    """Restate the usual mistakes of a model's first trace in the user's terms."""
    try:
        yield
    except KeyError as error:
        known = f", and the inputs are {inputs()}" if inputs() else ""
        raise ValueError(
            f"The model reads the name {error}, which is not there. theta has the shapes "
            f"{parameters}{known}."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "The model uses Python's `if`, `max` or `float`, or NumPy, on a value that changes "
            "from run to run. Use jax.numpy in their place: jnp.where, jnp.maximum and so on. "
            "The error above this one shows the line."
        ) from error


def require_one_precision(trace: walker.Jaxpr) -> None:
    """Refuse a float64 trace in float32, where running it again would cut its numbers short."""
    if real_dtype() == np.float32 and (equation := walker.first_making(trace, np.float64)):
        raise TypeError(
            f"The model computes in float64 at {location_of(equation, Location()).quoted()}, but "
            "it is called in float32. Turn on jax_enable_x64 around the whole call instead."
        )


def checked_arrays(who: str, tree: Tree) -> Tree:
    """Convert what the user's function `who` returned to arrays, or refuse it."""
    for leaf in jax.tree.leaves(tree):
        if not checks.is_numeric(leaf):
            raise TypeError(f"{who} must return real numbers or arrays of them, not {leaf!r}.")
    return jax.tree.map(jnp.asarray, tree)


def checked_step(result: Any, state: PyTree, who: str = "step") -> tuple[PyTree, PyTree]:
    """Check that a step returned a state like the one it was given and a cost, and give both."""
    if not isinstance(result, tuple) or len(result) != 2:
        raise TypeError(f"{who} must return a pair: the next state, and the cost.")
    following, cost = checked_arrays("The model", result)
    if Layout.of(following) != Layout.of(state):
        before, after = (jax.tree.map(jnp.shape, tree) for tree in (state, following))
        raise ValueError(
            f"{who} must return a state laid out like the one it gets, but it turns shapes "
            f"{before} into {after}. Make init and {who} agree, and check the shape of theta."
        )
    return following, cost

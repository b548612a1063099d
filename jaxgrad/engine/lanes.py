"""Runs a function of some lanes, or of a single replication, on whichever back end suits it."""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from jaxgrad._common.trees import OwnTree, PyTree, Tree
from jaxgrad._ir.rounding import with_safe_rounding
from jaxgrad._native import backend
from jaxgrad.engine import devices


def as_one_lane(tree: Tree) -> Tree:
    """Give each array a last axis of one lane."""
    return jax.tree.map(lambda x: lax.expand_dims(x, [np.ndim(x)]), tree)


def only_lane(tree: Tree) -> Tree:
    """Take the last axis, of one lane, from each array."""
    return jax.tree.map(lambda x: lax.squeeze(x, [-1]), tree)


def lane_by_lane(function: Callable[[OwnTree], Tree], own: PyTree) -> Tree:
    """Compute `function(own)`, where no lane affects another.

    The arrays of `own`, and those of the result, have the lanes on their last axis.
    """

    def one_lane(arrays: PyTree) -> Tree:
        return only_lane(function(as_one_lane(arrays)))

    in_xla = with_safe_rounding(lambda: function(own))
    return backend.by_either(lambda vmap: vmap(one_lane, own), in_xla, devices.platform())


def in_one_lane(function: Callable[[], Tree]) -> Tree:
    """Compute `function()`. A kernel of one lane compiles far sooner than XLA's program would."""

    def in_kernel(vmap: backend.Vmap) -> Tree:
        return only_lane(vmap(lambda _: function(), np.zeros(1, np.int32)))

    return backend.by_either(in_kernel, with_safe_rounding(function), devices.platform())


def always_ending(function: Callable[[], Tree]) -> Tree:
    """Compute `function()`, with a promise that its `while` loops end on any numbers.

    The kernel may then move it out of the loops on which it does not depend, and past their tests.
    """

    def always_ends() -> Tree:  # The kernel's translator knows it by this name.
        return function()

    return jax.jit(always_ends)()

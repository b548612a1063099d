"""The loop over a chain's steps, in blocks that bound both rounding error and memory."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, OwnTree, Packed, sum_of

StepFunction = Callable[[OwnTree, Array], tuple[OwnTree, Array]]

_LONGEST_BLOCK = 1024


def _block_length(steps: int, checkpoint: bool) -> int:
    """Choose a block length that divides `steps` if one does, since a remainder compiles twice."""
    ideal = max(math.isqrt(steps), 32) if checkpoint else _LONGEST_BLOCK
    if steps <= ideal:
        return steps
    return next((size for size in range(ideal, ideal // 4, -1) if steps % size == 0), ideal)


def sum_steps(
    step: StepFunction, carry: OwnTree, zero: Array, steps: int, skip: int, checkpoint: bool
) -> tuple[OwnTree, Array]:
    """Run `step(carry, t)` for each `t` below `steps`, and add up its terms from `t = skip` on.

    Terms are added plainly within a block, and the blocks by Kahan's compensated sum. With
    `checkpoint`, reverse mode stores one carry a block, and runs each block again when it needs it.
    """
    if steps == 1:
        return step(carry, jnp.uint32(0))

    def one_step(inner: Packed, _: None) -> tuple[OwnTree, None]:
        t, carry, total = inner
        carry, term = step(carry, t)
        return (t + 1, carry, total + (jnp.where(t >= skip, term, 0) if skip else term)), None

    def run(t: Array, carry: OwnTree, length: int) -> Packed:
        return lax.scan(one_step, (t, carry, zero), length=length)[0]

    length = _block_length(steps, checkpoint)
    if length == steps:
        return run(jnp.uint32(0), carry, steps)[1:]

    def one_block(outer: Packed, _: None) -> tuple[OwnTree, None]:
        t, carry, total, lost = outer
        t, carry, term = run(t, carry, length)
        term += lost
        return (t, carry, total + term, term - ((total + term) - total)), None

    body = jax.checkpoint(one_block, prevent_cse=False) if checkpoint else one_block
    outer = lax.scan(body, (jnp.uint32(0), carry, zero, zero), length=steps // length)[0]
    t, carry, total, lost = outer
    if steps % length:
        _, carry, term = run(t, carry, steps % length)
        lost += term
    return carry, total + lost


def sum_until(
    step: StepFunction, carry: OwnTree, zero: Array, most: int, is_over: Callable[[OwnTree], Array]
) -> tuple[OwnTree, Array]:
    """Add up the steps' terms until `is_over(carry)`, or for `most` steps.

    This loop has no reverse mode.
    """

    def one_step(inner: Packed) -> Packed:
        t, carry, total, lost = inner
        carry, term = step(carry, t)
        term += lost
        return t + 1, carry, total + term, term - ((total + term) - total)

    def goes_on(inner: Packed) -> Array:
        return (inner[0] < most) & ~is_over(inner[1])

    return lax.while_loop(goes_on, one_step, (jnp.uint32(0), carry, zero, zero))[1:3]


def sum_batches(
    step: StepFunction,
    carry: OwnTree,
    zero: Array,
    steps: int,
    skip: int,
    checkpoint: bool,
    length: int,
) -> tuple[OwnTree, Array]:
    """Add up the steps' terms over each stretch of `length` steps. The last may be short."""
    if skip:
        carry = sum_steps(step, carry, zero, skip, 0, checkpoint)[0]

    def one_batch(carry: OwnTree, first: Array) -> tuple[OwnTree, Array]:
        def counted(carry: OwnTree, t: Array) -> tuple[OwnTree, Array]:
            carry, term = step(carry, first + t)
            return carry, jnp.where(first + t < steps, term, 0)

        return sum_steps(counted, carry, zero, length, 0, checkpoint)

    return lax.scan(one_batch, carry, jnp.arange(skip, steps, length, dtype=jnp.uint32))


def running_sums(x: Array) -> Array:
    """Compute `cumsum` along the first axis, unrolled if short, since XLA's is slow on a CPU."""
    return jnp.stack(list(itertools.accumulate(x))) if len(x) <= 32 else jnp.cumsum(x, 0)


def sum_rows(x: Array) -> Array:
    """Compute a sum along the first axis, unrolled if short, since XLA's is slow on a CPU."""
    return sum_of(x) if len(x) <= 8 else x.sum(0)

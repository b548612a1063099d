"""Outcomes that a score cannot see, found along a few pilot runs.

A score shows only the outcomes that occur. So it misses one whose probability is 0 and about to
grow, and in any one sample it may miss one that is merely rare.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._model.inputs import Inputs, Laws
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared import scores
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import differentiate


def hidden_mass_objections(
    problem: Problem, held: tuple[str, ...], theta: Array, scheme: Independent | None
) -> dict[str, Array]:
    """Give the reasons to refuse `LR` that only the values can reveal, and whether each applies."""
    if not (names := _scored_inputs_that(_may_hide_mass, problem, held)):
        return {}
    scheme = scheme.plain() if scheme else Independent(np.zeros(2, np.uint32))
    flags = jitted(_mass_appears, problem, held, names)(theta, scheme)
    edge = (
        "A probability of {!r} is at 0 or 1 and moves with theta, which its score cannot see. "
        "Use Auto(), or DPA() if it was Auto that chose LR."
    )
    return {
        edge.format(name) if name in problem.discrete else scores.moving_support(name): flag
        for name, flag in zip(names, flags, strict=True)
    }


def rarest_outcome(
    problem: Problem, held: tuple[str, ...], theta: Array, scheme: Independent
) -> Array | float:
    """Estimate how often a run meets the rarest possible outcome of a scored discrete input.

    The entries of an array of inputs count together. With no such input, the answer is infinite.
    """
    if not (names := _scored_inputs_that(_has_vanishing_masses, problem, held)):
        return np.inf
    return jitted(_least_count, problem, held, names)(theta, scheme.plain())


def _scored_inputs_that(
    question: Callable[[Distribution], bool], problem: Problem, held: tuple[str, ...]
) -> tuple[str, ...]:
    return tuple(n for n in scores.scored_inputs(problem, held) if problem.inspect(n, question))


def _may_hide_mass(law: Distribution) -> bool:
    return law._hidden_mass() is not None


def _has_vanishing_masses(law: Distribution) -> bool:
    return law._vanishing_masses() is not None


def _mass_appears(
    problem: Problem,
    held: tuple[str, ...],
    names: tuple[str, ...],
    theta: Array,
    scheme: Independent,
) -> list[Array]:
    def hidden(laws: Laws) -> Array:
        return jnp.stack(jax.tree.leaves([laws[name]._hidden_mass() for name in names]))

    def slopes_of(streams: Streams) -> Array:
        function = functools.partial(_sum_over_steps, hidden, len(names), problem, held, streams)
        return differentiate(problem, function, theta, streams.width)[1]

    slopes = scores.over_pilot_runs(slopes_of, scheme)
    # Rounding can make a probability 1 while its derivative is merely tiny.
    return list(
        (jnp.abs(slopes) * jnp.maximum(jnp.abs(theta), 1)[:, None, None] > 1e-4).any((0, 2))
    )


def _least_count(
    problem: Problem,
    held: tuple[str, ...],
    names: tuple[str, ...],
    theta: Array,
    scheme: Independent,
) -> Array:
    def masses(laws: Laws) -> Array:
        return jnp.concatenate([_masses_of(laws[name]) for name in names])

    size = sum(problem.inspect(name, _number_of_masses) for name in names)
    counts = scores.over_pilot_runs(
        lambda streams: _sum_over_steps(masses, size, problem, held, streams, theta), scheme
    )
    return least_positive(counts.mean(-1))


def least_positive(counts: Array) -> Array:
    """Give the least expected count of an outcome that is possible, or infinity if none is."""
    return jnp.where(counts > 0, counts, jnp.inf).min(initial=jnp.inf)


def by_outcome(masses: Array) -> Array:
    """Sum a law's vanishing masses over its entries, to give a vector over the outcomes."""
    return masses.reshape(-1, masses.shape[-1]).sum(0)


def _masses_of(law: Distribution) -> Array:
    return by_outcome(jnp.asarray(law._vanishing_masses()))


def _number_of_masses(law: Distribution) -> int:
    return len(_masses_of(law))


def _sum_over_steps(
    terms: Callable[[Laws], Array],
    size: int,
    problem: Problem,
    held: tuple[str, ...],
    streams: Streams,
    theta: Array,
) -> Array:
    """Add up `terms(laws)`, of shape (size,), along each run. The sums have shape (size, lanes)."""
    batch = Batch(problem, theta, streams)

    def look(theta: PyTree, state: PyTree, u: Inputs) -> tuple[PyTree, Array, Array]:
        laws = problem.draw(theta, state, u, held).laws
        return *scores.scored_step(problem, held, theta, state, u)[:2], terms(laws)

    def step(carry: Packed, t: Array) -> tuple[PyTree, Array]:
        state, cost, new = batch.each(look, carry[0], batch.uniforms(t))
        return (state, carry[1] + new), jax.lax.stop_gradient(cost)

    start = batch.start(), jnp.zeros((size, batch.width))
    return batch.walk(step, start, lambda carry: batch.have_stopped(carry[0]).all())[0][1]

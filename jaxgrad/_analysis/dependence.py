"""Which parts of a model move with theta, learnt from a trace and never from values."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


class Dependence(NamedTuple):
    """What depends on theta, directly or through the state."""

    parts: dict[str, set[str]]  # for each input: its law's parameters, and "support"
    levels: set[str]  # the inputs whose declared levels move
    cost: bool

    def reweighted(self, name: str) -> bool:
        """Whether theta moves the input's probabilities, as opposed to its atoms."""
        return bool(self.parts[name] - {"values"})


def _watch(moving: set[Hashable], label: Hashable, value: PyTree) -> PyTree:
    """JAX consults a custom derivative rule only for a value that has a derivative."""

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        moving.add(label)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(rule)
    return identity(jax.tree.map(lambda x: jnp.asarray(x, float), value))


def moving_leaves(
    start: Callable[[Array], PyTree], step: Callable[[Array, PyTree], PyTree], theta: Array
) -> list[int]:
    """The places of the leaves of a loop's state that come to have a derivative in theta."""
    moving: set[Hashable] = set()

    def path(theta: Array) -> PyTree:
        def once(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
            leaves = enumerate(jax.tree.leaves(state))
            return step(theta, state), [_watch(moving, *leaf) for leaf in leaves]

        return lax.scan(once, start(theta), length=2)[1]

    jax.eval_shape(lambda theta: jax.jvp(path, (theta,), (theta,)), theta)
    return sorted(cast(set[int], moving))


@remembered
def dependence(problem: Problem, held: tuple[str, ...] = ()) -> Dependence:
    """What moves along a path on which the inputs `held` keep their outcomes."""
    moving: set[Hashable] = set()

    watch = functools.partial(_watch, moving)

    def path(flat: Array) -> PyTree:
        theta = problem.parameters.unflatten(flat)
        u = problem.split(jnp.full(problem.per_step, 0.5))

        def step(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
            laws = problem.laws(theta, state)
            x = problem.draw(laws, u, problem.outcomes(laws, u, held))
            following, cost = problem.advance(theta, state, x)
            watched: dict[Hashable, PyTree] = {"cost": cost}
            watched |= {(name,): level for name, level in problem.levels(theta, state, x).items()}
            for name, law in laws.items():
                watched |= {(name, part): value for part, value in law._parts().items()}
            return following, [watch(label, value) for label, value in watched.items()]

        return lax.scan(step, problem.start(theta), length=2)[1]

    jax.eval_shape(lambda flat: jax.jvp(path, (flat,), (flat,)), problem.abstract_theta)
    pairs = [label for label in moving if isinstance(label, tuple) and len(label) == 2]
    return Dependence(
        parts={name: {part for n, part in pairs if n == name} for name in problem.shapes},
        levels={name for name in problem.declared if (name,) in moving},
        cost="cost" in moving,
    )


def reweighted_discrete(problem: Problem) -> tuple[str, ...]:
    """The discrete inputs whose probabilities move with theta."""
    return tuple(name for name in problem.discrete if dependence(problem).reweighted(name))

"""Proves from a model's operations that its paths cannot jump in theta, which spares a search.

A float moves if it depends on theta. So long as moving values meet only continuous operations, no
integer or truth value depends on theta, and so every index, branch and loop count stays put.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxgrad._analysis import walker
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Inputs, Problem
from jaxgrad.dist import Distribution
from jaxgrad.dist._base import Continuous

# Not the logarithm, nor a moving divisor: x / |x| jumps, and so does exp(log(x+) - log|x|).
_CONTINUOUS = frozenset(
    """
    add add_any sub neg mul square sqrt abs max min clamp exp expm1 sin cos tanh logistic erf erfc
    reduce_sum reduce_prod reduce_max reduce_min cumsum cumprod cummax cummin dot_general
    convert_element_type copy stop_gradient broadcast_in_dim reshape squeeze transpose rev pad
    concatenate stack split unstack slice dynamic_slice dynamic_update_slice select_n gather
    scatter scatter-add
    """.split()  # noqa: SIM905
)
_NESTED = frozenset({"jit", "scan", "while", "cond", "custom_jvp_call", "custom_vjp_call"})


@remembered
def is_continuous(problem: Problem, held: tuple[str, ...]) -> bool:
    """Whether it is certain that no path jumps while the inputs `held` keep their outcomes."""
    laws: dict[str, Distribution] = {}

    def one_step(flat: Array, state: PyTree, moving: Inputs, still: Inputs) -> PyTree:
        theta = problem.parameters.unflatten(flat)
        laws.update(problem.laws(theta, state))
        return problem.start(theta), problem.advance(theta, state, moving | still)

    state, x = problem.abstract_step
    fixed = set(x) if problem.recursion.bare else set(held) - set(problem.discrete)
    still = {name: x[name] for name in fixed}
    moving = problem.abstract_theta, state, {name: x[name] for name in x if name not in fixed}
    jaxpr = jax.make_jaxpr(one_step)(*moving, still).jaxpr
    draws = all(
        type(law).__module__.startswith("jaxgrad.")
        and (isinstance(law, Continuous) or (name in held and name in problem.discrete))
        for name, law in laws.items()
    )
    return draws and _keeps_continuity(jaxpr, jaxpr.invars[: len(jax.tree.leaves(moving))])


def _floats(variables: Iterable[Any]) -> set[Any]:
    return {v for v in variables if jnp.issubdtype(v.aval.dtype, jnp.floating)}


def _keeps_continuity(jaxpr: Any, sources: Iterable[Any]) -> bool:
    moving = _floats(sources)
    for equation in jaxpr.eqns:
        moves = [not isinstance(v, Literal) and v in moving for v in equation.invars]
        if any(moves):
            if not _is_safe(equation, moves):
                return False
            moving |= _floats(equation.outvars)
    return True


def _is_safe(equation: Any, moves: list[bool]) -> bool:
    name = equation.primitive.name
    if name in _NESTED:
        bodies = [body.jaxpr for body in walker.bodies(equation)]
        return bool(bodies) and all(_keeps_continuity(body, body.invars) for body in bodies)
    return len(_floats(equation.outvars)) == len(equation.outvars) and (
        name in _CONTINUOUS
        or (name == "div" and not moves[1])
        or (name == "integer_pow" and equation.params["y"] >= 0)
        or (name == "sort" and len(moves) == 1)
    )

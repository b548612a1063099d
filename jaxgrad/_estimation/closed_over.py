"""Gives the value of an `Estimate` a derivative in the values that its model closes over."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._common.tangents import tangent_only, with_unknown_slope
from jaxgrad._common.trees import Array, Layout, Packed, PyTree
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._forms.closure import Closure, is_convertible
from jaxgrad._model.problem import Problem
from jaxgrad._running.result import Estimate
from jaxgrad.methods.shared.base import Method, as_method

Verb = Callable[[Problem, PyTree, Array, Method], Estimate]
"""Estimates something from a problem, its theta, the bits of a key and a method."""


def run_verb(verb: Verb, model: Form, theta: PyTree, key_data: Array, method: Method) -> Estimate:
    """Run a verb on the reading of the model that suits the method."""

    def run(problem: Problem, theta: PyTree, extra: Packed) -> Estimate:
        return verb(extra[1]._variant(problem), theta, *extra)

    def value(problem: Problem, theta: PyTree, extra: Packed) -> Array:
        return problem.outputs.flatten(run(problem, theta, extra).value)

    extra, problem = (key_data, as_method(method)), problem_of(model, theta)
    if not is_convertible(problem):
        return run(problem, theta, extra)
    closure = Closure(model, theta)
    result = run(closure.problem(stop_gradient(closure.values)), theta, extra)
    fixed = stop_gradient(problem.parameters.unflatten(problem.flatten(theta)))
    change = closure.differentiable(value, fixed, extra, jnp.zeros(problem.outputs.size))
    reals = [x for x in closure.values if jnp.issubdtype(x.dtype, jnp.inexact)]
    moved = Layout.of(reals).flatten(reals)
    others = {
        name: jax.tree.map(lambda x: with_unknown_slope(x, moved), getattr(result, name))
        for name in ("value_stderr", "grad", "grad_stderr", "hessian", "hessian_stderr")
    }
    flat = problem.outputs.flatten(result.value) + tangent_only(change)
    return result._replace(value=problem.outputs.unflatten(flat), **others)

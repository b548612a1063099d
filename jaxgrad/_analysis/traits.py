"""Plain facts about a step's operations, which decide how it is run."""

import jax.numpy as jnp

from jaxgrad._common.trees import Array, is_traced
from jaxgrad._ir import walker
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


@remembered
def captures_tracers(problem: Problem) -> bool:
    """Tell whether the model's functions close over values of an enclosing transformation."""
    return is_traced((problem.trace.consts, problem.recursion.bounds))


@remembered
def captured_reals(problem: Problem) -> list[Array]:
    """List the traced values that the model closes over, and that could have a derivative."""
    traced = filter(is_traced, problem.trace.consts)
    return [x for x in traced if jnp.issubdtype(x.dtype, jnp.inexact)]


@remembered
def footprint(problem: Problem) -> int:
    """Give the size of the largest array that one step makes from its inputs."""
    made = (v.aval for equation in problem.trace.eqns for v in equation.outvars)
    return max(problem.per_step, problem.outputs.size, *(getattr(aval, "size", 1) for aval in made))


@remembered
def suits_vmap_last(problem: Problem) -> bool:
    """Tell whether a step has arrays, and no operation that must know which operands are mapped."""
    aware = "custom_vjp_call", "pure_callback", "io_callback", "debug_callback", "unvmap_any"
    has_arrays = footprint(problem) > len(problem.shapes)
    return has_arrays and not walker.uses(problem.trace, *aware)


@remembered
def asks_what_is_mapped(problem: Problem) -> bool:
    """Tell whether a step has a function with its own rule for `vmap`, as a gamma quantile has."""
    return walker.uses(problem.trace, "custom_vmap_call")


@remembered
def needs_reverse_mode(problem: Problem) -> bool:
    """Tell whether the model has a `custom_vjp`, which JAX cannot differentiate forwards."""
    return walker.uses(problem.trace, "custom_vjp_call")

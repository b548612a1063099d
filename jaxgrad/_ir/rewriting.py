"""Replaces some equations of a function, at any depth, without tracing the others again.

A *rewrite* maps the equations of one jaxpr to those that take their place. For example, this one
makes every product a sum:

    lambda equations: [
        calling(lax.add, e) if e.primitive.name == "mul" else e for e in equations
    ]
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxgrad._common.trees import Tree
from jaxgrad._ir import walker
from jaxgrad._ir.walker import Equation, Jaxpr

Rewrite = Callable[[Sequence[Equation]], list[Equation]]


def rewritten(function: Callable[..., Tree], rewrite: Rewrite) -> Callable[..., Tree]:
    """Make a function that runs `function` with the rewrite applied to each of its jaxprs."""

    def run(*arguments: Any) -> Tree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        body = walker.opened(_applied(rewrite, traced, {}))
        results = walker.run(body, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def calling(
    function: Callable[..., Any], equation: Equation, operands: Sequence[Any] | None = None
) -> Equation:
    """Make an equation that computes the results of another by calling a function.

    Args:
        function: It must close over no array.
        operands: The variables that it is called with. The default is the equation's own.
    """
    operands = list(equation.invars if operands is None else operands)
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in operands)).eqns
    return call.replace(invars=operands, outvars=equation.outvars, source_info=equation.source_info)


def _applied(rewrite: Rewrite, jaxpr: Jaxpr, done: dict[int, Jaxpr]) -> Jaxpr:
    """Apply a rewrite at any depth.

    A jaxpr in which nothing changes stays the same object, so that JAX's caches still find it.
    """

    def inside(parameter: Any) -> Any:
        if type(parameter) in (tuple, list):
            parts = list(map(inside, parameter))
            return parameter if _are_same(parts, parameter) else type(parameter)(parts)
        return _applied(rewrite, parameter, done) if hasattr(parameter, "eqns") else parameter

    def entered(equation: Equation) -> Equation:
        params = {name: inside(parameter) for name, parameter in equation.params.items()}
        is_same = _are_same(list(params.values()), list(equation.params.values()))
        return equation if is_same else equation.replace(params=params)

    if id(jaxpr) not in done:
        body, equations = walker.opened(jaxpr).jaxpr, rewrite(list(map(entered, jaxpr.eqns)))
        if _are_same(equations, jaxpr.eqns):
            done[id(jaxpr)] = jaxpr
        elif body is jaxpr:
            done[id(jaxpr)] = jaxpr.replace(eqns=equations)
        else:
            done[id(jaxpr)] = jaxpr.replace(jaxpr=body.replace(eqns=equations))
    return done[id(jaxpr)]


def _are_same(some: Sequence[Any], others: Sequence[Any]) -> bool:
    return len(some) == len(others) and all(a is b for a, b in zip(some, others, strict=True))

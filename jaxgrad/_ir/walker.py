"""The one way through a jaxpr and those nested in it, on every version of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import Literal

Jaxpr = Any  # A jaxpr may be open or closed.
Equation = Any

CALLS = frozenset({"jit", "closed_call", "core_call"})


class Body(NamedTuple):
    """An open jaxpr, and the values of its constants."""

    jaxpr: Jaxpr
    consts: Sequence[Any]


def opened(jaxpr: Jaxpr) -> Body:
    """Split a jaxpr, closed or not, into its equations and its constants."""
    return Body(getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ()))


def bodies(equation: Equation) -> list[Body]:
    """List the jaxprs that an equation calls, whatever its parameters name them."""
    listed = (p if isinstance(p, tuple | list) else [p] for p in equation.params.values())
    return [opened(part) for parts in listed for part in parts if hasattr(part, "eqns")]


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """List every equation at any depth, each before those inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body.jaxpr)


def constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """List every value that a jaxpr closes over or holds as a literal, at any depth."""
    yield from opened(jaxpr).consts
    for equation in equations(jaxpr):
        yield from (variable.val for variable in equation.invars if isinstance(variable, Literal))
        for body in bodies(equation):
            yield from body.consts


def uses(jaxpr: Jaxpr, *primitives: str) -> bool:
    """Tell whether a jaxpr has any of these primitives, at any depth."""
    return any(equation.primitive.name in primitives for equation in equations(jaxpr))


def first_making(jaxpr: Jaxpr, dtype: Any) -> Equation | None:
    """Find the first equation, at any depth, that has a result of this type."""
    making = (
        e for e in equations(jaxpr) for v in e.outvars if getattr(v.aval, "dtype", 0) == dtype
    )
    return next(making, None)


def bind(equation: Equation, *operands: Any, **changes: Any) -> Sequence[Any]:
    """Carry out an equation, with some of its parameters changed.

    A key gives the random bits that it gave where the equation was traced.
    """
    primitive = equation.primitive
    bound = primitive.get_bind_params(equation.params | changes)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)
    if primitive.name.startswith("random_"):
        # The mesh may have changed since the trace, for good reason.
        mesh = jax.sharding.get_abstract_mesh()
        with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
            result = primitive.bind(*functions, *operands, **params)
    else:
        result = primitive.bind(*functions, *operands, **params)
    return result if primitive.multiple_results else [result]


def interpret(
    body: Body,
    operands: Sequence[Any],
    rule: Callable[[Equation, list[Any]], Sequence[Any]],
    lift: Callable[[Any, Any], Any] = lambda constant, aval: constant,
) -> list[Any]:
    """Run a jaxpr with `rule` for each equation, and `lift` for each constant and its type.

    What `rule` traces keeps the source line of its equation.
    """
    jaxpr = body.jaxpr
    given = [*map(lift, body.consts, (v.aval for v in jaxpr.constvars)), *operands]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> Any:
        is_literal = isinstance(variable, Literal)
        return lift(variable.val, variable.aval) if is_literal else values[variable]

    for equation in jaxpr.eqns:
        with source_info_util.user_context(equation.source_info.traceback):
            results = rule(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def run(body: Body, operands: Sequence[Any]) -> list[Any]:
    """Run a jaxpr as it is."""
    return interpret(body, operands, lambda equation, arrays: bind(equation, *arrays))


def scan_counts(equation: Equation) -> tuple[int, int]:
    """Count a scan's constants and carries, from the ranks, which hold in every version of JAX."""
    (body,) = bodies(equation)

    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outside, inside, strict=True))

    carries = unscanned(equation.outvars, body.jaxpr.outvars)
    return unscanned(equation.invars, body.jaxpr.invars) - carries, carries


def skipped_scan(equation: Equation) -> Body | None:
    """Give the jaxpr that a scan of no rounds amounts to, or None for any other equation."""
    if equation.primitive.name != "scan" or equation.params["length"]:
        return None
    consts, carries = scan_counts(equation)

    def skip(*operands: Any) -> list[Any]:
        stacks = (jnp.zeros(v.aval.shape, v.aval.dtype) for v in equation.outvars[carries:])
        return [*operands[consts : consts + carries], *stacks]

    return opened(jax.make_jaxpr(skip)(*(v.aval for v in equation.invars)))

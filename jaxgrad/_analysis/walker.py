"""The one way through a jaxpr and those nested in it, on every version of JAX."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

Jaxpr = Any  # open or closed
Equation = Any


class Body(NamedTuple):
    """An open jaxpr, and the values of its constants."""

    jaxpr: Jaxpr
    consts: Sequence[Any]


def opened(jaxpr: Jaxpr) -> Body:
    return Body(getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ()))


def bodies(equation: Equation) -> list[Body]:
    """The jaxprs that an equation calls, whatever its parameters name them."""
    listed = (p if isinstance(p, tuple | list) else [p] for p in equation.params.values())
    return [opened(part) for parts in listed for part in parts if hasattr(part, "eqns")]


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation at any depth, each before those inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body.jaxpr)


def constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """Every value that it closes over or holds as a literal, at any depth."""
    yield from opened(jaxpr).consts
    for equation in equations(jaxpr):
        yield from (variable.val for variable in equation.invars if isinstance(variable, Literal))
        for body in bodies(equation):
            yield from body.consts


def uses(jaxpr: Jaxpr, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in equations(jaxpr))

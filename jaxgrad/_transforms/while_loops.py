"""Puts a `while` loop in a form that can be lifted: one test of its state, with no draw in it."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import partial_eval

from jaxgrad._common.trees import Array, Packed, with_leaves
from jaxgrad._ir import primitives, walker
from jaxgrad._ir.location import Location
from jaxgrad._ir.walker import Body, Equation


def simplified(equation: Equation, location: Location) -> Body | None:
    """Give a jaxpr with a simpler loop in place of this equation, or None if there is none."""
    if equation.primitive.name != "while":
        return None
    loop, test = _WhileLoop(equation), walker.opened(equation.params["cond_jaxpr"]).jaxpr
    draws = any(primitives.row_named(e.primitive.name).is_random for e in walker.equations(test))
    if not test.outvars[0].aval.shape:
        function = loop.rotated if draws else None
    else:  # It stands for several loops, under `vmap`.
        function = None if draws or location.within or location.ours else loop.in_lockstep
    return function and walker.opened(jax.make_jaxpr(function)(*(v.aval for v in equation.invars)))


def as_a_scan(equation: Equation, rounds: int, operands: Sequence[Array]) -> Packed:
    """Run a loop's body so many times, whatever its test says, and give each round's test too."""
    loop = _WhileLoop(equation)
    return lax.scan(
        lambda carry, _: (loop.once(operands, carry), loop.goes_on(operands, carry)),
        list(operands[-len(equation.outvars) :]),
        length=rounds,
    )


class _WhileLoop:
    """The parts of a loop, whose operands are its test's constants, its body's, and its carry."""

    def __init__(self, equation: Equation) -> None:
        self._test, self._body = (
            walker.opened(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr")
        )
        self._consts = equation.params["cond_nconsts"]
        self._split = len(equation.invars) - len(equation.outvars)

    def goes_on(self, operands: Sequence[Array], carry: Sequence[Array]) -> Array:
        return walker.run(self._test, [*operands[: self._consts], *carry])[0]

    def once(self, operands: Sequence[Array], carry: Sequence[Array]) -> list[Array]:
        return walker.run(self._body, [*operands[self._consts : self._split], *carry])

    def rotated(self, *operands: Array) -> list[Array]:
        """Run the loop with its test at the end of its body, and once before it."""

        def tested(carry: Sequence[Array]) -> list[Array]:
            return [self.goes_on(operands, carry), *carry]

        return lax.while_loop(
            lambda carry: carry[0],
            lambda carry: tested(self.once(operands, carry[1:])),
            tested(operands[self._split :]),
        )[1:]

    def in_lockstep(self, *operands: Array) -> list[Array]:
        """Run several loops as one, in which those that have ended keep their state.

        Their counters and keys also have copies that run on, so that each round's are known
        beforehand. A key that leaves the loop is such a copy, which no draw has used.
        """
        first = list(operands[self._split :])
        is_key = [jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in first]

        def one_round(both: Packed) -> Packed:
            carry, copies = both
            running = self.goes_on(operands, with_leaves(carry, keys_of(copies)))
            following = self.once(operands, with_leaves(carry, copies))
            kept = [
                old if i in keys_of(copies) else _per_loop(running, new, old)
                for i, (new, old) in enumerate(zip(following, carry, strict=True))
            ]
            return kept, {i: following[i] for i in copies}

        def keys_of(copies: dict[int, Array]) -> dict[int, Array]:
            return {i: x for i, x in copies.items() if is_key[i]}

        copies = {i: first[i] for i in self._autonomous}
        blanks = dict.fromkeys(keys_of(copies), jnp.zeros(()))
        last, copies = lax.while_loop(
            lambda both: self.goes_on(operands, with_leaves(both[0], keys_of(both[1]))).any(),
            one_round,
            (with_leaves(first, blanks), copies),
        )
        return with_leaves(last, keys_of(copies))

    @functools.cached_property
    def _autonomous(self) -> list[int]:
        """List the counters and keys of the carry that follow only one another and constants."""
        jaxpr, consts = self._body.jaxpr, self._split - self._consts
        places = range(len(jaxpr.outvars))
        found = [i for i in places if not jnp.issubdtype(jaxpr.outvars[i].aval.dtype, jnp.inexact)]
        reads = {
            i: partial_eval.dce_jaxpr(jaxpr, [i == j for j in places])[1][consts:] for i in found
        }
        while lost := [i for i in found if any(reads[i][j] for j in places if j not in found)]:
            found = [i for i in found if i not in lost]
        return found


def _per_loop(running: Array, new: Array, old: Array) -> Array:
    mask = lax.broadcast_in_dim(running, new.shape, range(running.ndim))
    return lax.select(mask, new, old)

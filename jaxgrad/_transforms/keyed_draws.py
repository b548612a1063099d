"""Finds the uniforms that a function draws with `jax.random`, and runs it on others in their place.

Nearly every sampler there rests on `uniform`. One inside a `while_loop` or a custom derivative is
left to its key.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import (
    Array,
    OwnTree,
    Packed,
    PyTree,
    is_traced,
    real_dtype,
)
from jaxgrad._ir import walker
from jaxgrad._ir.location import is_library_function
from jaxgrad._ir.walker import Body, Equation

_OPENED = walker.CALLS | {"scan", "cond", "remat2", "checkpoint"}
_PILOTS = 4

Given = list[Array | None]  # for each draw, its uniforms
Used = list[tuple[Array, Array]]  # for each draw, the words of its keys, and whether it is reached


class Draw(NamedTuple):
    """A call of `uniform`."""

    shape: tuple[int, ...]  # with a leading axis for each scan around it
    scan: int | None  # which tells apart the outermost of those


class Traced:
    """`function(theta, key)`, at one shape of theta."""

    def __init__(self, function: Callable[[OwnTree, Array], PyTree], theta: PyTree) -> None:
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(theta, key)
        self._body, self._structure = walker.opened(trace), jax.tree.structure(shapes)
        self.draws = list(_draws(self._body, itertools.count()))

    def __call__(self, theta: PyTree, key: Array, given: Given) -> PyTree:
        return jax.tree.unflatten(
            self._structure, _run(self._body, [*jax.tree.leaves(theta), key], given)[0]
        )

    def sources(self, theta: PyTree) -> list[int | None]:
        """For each draw, the first that has the very same keys, which is usually itself.

        It is None if its keys recur in any other way, or are the same in every replication. A
        few runs tell, at this theta if it is a number.
        """

        def concrete(x: Array) -> Array:
            is_key = is_traced(x) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
            return (
                jax.random.key(0) if is_key else jnp.ones(x.shape, x.dtype) if is_traced(x) else x
            )

        def pilot(leaves: list[Array], seed: Array) -> Used:
            body = self._body._replace(consts=list(map(concrete, self._body.consts)))
            key = jax.random.key(seed, impl="threefry2x32")
            return _run(body, [*leaves, key], [None] * len(self.draws))[1]

        if not self.draws:
            return []
        leaves = [
            np.ones(np.shape(x), real_dtype()) if is_traced(x) else np.asarray(x, real_dtype())
            for x in jax.tree.leaves(theta)
        ]
        arguments = leaves, np.arange(_PILOTS, dtype=np.uint32) + 2**31
        used = jax.jit(jax.vmap(pilot, (None, 0))).lower(*arguments).compile()(*arguments)
        keys = [
            np.asarray(words)[np.asarray(reached)].ravel().view(np.uint64)
            for words, reached in used
        ]
        firsts: dict[Any, int] = {}
        twins = [
            firsts.setdefault((draw, own.tobytes()) if own.size else place, place)
            for place, (draw, own) in enumerate(zip(self.draws, keys, strict=True))
        ]
        values, counts = np.unique(
            np.concatenate([keys[i] for i in set(twins)]), return_counts=True
        )
        return [None if np.isin(keys[i], values[counts > 1]).any() else i for i in twins]


def _is_uniform(equation: Equation) -> bool:
    if equation.primitive.name not in walker.CALLS:
        return False
    (body,) = walker.bodies(equation)
    named = body.jaxpr.debug_info.func_name == "_uniform" and is_library_function(body)
    return named and equation.outvars[0].aval.dtype in (np.float32, np.float64)


def _unit_place(body: Body) -> Equation:
    """Within `uniform`: where 1 is taken from a number between 1 and 2 that is made of bits."""
    equations = body.jaxpr.eqns
    (cast,) = (e.outvars[0] for e in equations if e.primitive.name == "bitcast_convert_type")
    return next(equation for equation in equations if any(v is cast for v in equation.invars))


def _draws_in(equation: Equation, scans: Iterator[int]) -> Iterator[Draw]:
    if _is_uniform(equation):
        yield Draw(_unit_place(*walker.bodies(equation)).outvars[0].aval.shape, None)
    elif equation.primitive.name in _OPENED:
        number = next(scans)
        for body in walker.bodies(equation):
            for draw in _draws(body, scans):
                repeated = Draw((equation.params.get("length"), *draw.shape), number)
                yield repeated if equation.primitive.name == "scan" else draw


def _draws(body: Body, scans: Iterator[int]) -> Iterator[Draw]:
    for equation in body.jaxpr.eqns:
        yield from _draws_in(equation, scans)


def _run(body: Body, operands: Sequence[Array], given: Given) -> tuple[list[Array], Used]:
    remaining = iter(given)
    used: Used = []

    def rule(equation: Equation, inputs: list[Array]) -> Sequence[Array]:
        own = [next(remaining) for _ in _draws_in(equation, itertools.count())]
        if not own:
            return walker.bind(equation, *inputs)
        name = equation.primitive.name
        results, keys = (_uniform if _is_uniform(equation) else _RULES.get(name, _call))(
            equation, inputs, own
        )
        used.extend(keys)
        return results

    return walker.interpret(body, operands, rule), used


def _uniform(equation: Equation, inputs: list[Array], given: Given) -> tuple[Sequence[Array], Used]:
    (body,), (u,) = walker.bodies(equation), given
    words = jax.random.key_data(inputs[0])
    used: Used = [(words, jnp.ones(words.shape[:-1], bool))]
    if u is None:
        return walker.bind(equation, *inputs), used
    dtype, place = equation.outvars[0].aval.dtype, _unit_place(body)
    unit = u if u.dtype == dtype else (u * (1 - np.finfo(dtype).eps)).astype(dtype)

    def rule(inner: Equation, operands: list[Array]) -> Sequence[Array]:
        if inner.primitive.name == "max":  # with the lower end, which guards against rounding alone
            return [operands[1]]
        return [unit] if inner is place else walker.bind(inner, *operands)

    return jax.jit(lambda: walker.interpret(body, inputs, rule))(), used


def _call(equation: Equation, inputs: list[Array], given: Given) -> tuple[Sequence[Array], Used]:
    wrap: Any = jax.jit if equation.primitive.name in walker.CALLS else jax.checkpoint
    return wrap(functools.partial(_run, walker.bodies(equation)[0]))(inputs, given)


def _scan(equation: Equation, inputs: list[Array], given: Given) -> tuple[Sequence[Array], Used]:
    (body,), (consts, carries) = walker.bodies(equation), walker.scan_counts(equation)

    def once(carry: list[Array], rows: tuple[list[Array], Given]) -> tuple[list[Array], Packed]:
        results, used = _run(body, [*inputs[:consts], *carry, *rows[0]], rows[1])
        return results[:carries], (results[carries:], used)

    first, rows = inputs[consts : consts + carries], (inputs[consts + carries :], given)
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, (stacked, used) = lax.scan(once, first, rows, **options)
    return [*last, *stacked], used


def _cond(equation: Equation, inputs: list[Array], given: Given) -> tuple[Sequence[Array], Used]:
    (index, *operands), bodies, remaining = inputs, walker.bodies(equation), iter(given)
    shares = [[next(remaining) for _ in _draws(body, itertools.count())] for body in bodies]
    runs = [
        functools.partial(_run, body, operands, own)
        for body, own in zip(bodies, shares, strict=True)
    ]
    unused = [jax.tree.map(jnp.zeros_like, jax.eval_shape(run)[1]) for run in runs]

    def branch(number: int) -> tuple[list[Array], Used]:
        results, used = runs[number]()
        return results, list(itertools.chain(*unused[:number], used, *unused[number + 1 :]))

    return lax.switch(index, [functools.partial(branch, number) for number in range(len(runs))])


_RULES = {"scan": _scan, "cond": _cond}

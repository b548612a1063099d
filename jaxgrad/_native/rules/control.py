"""Rules for calls, loops and branches.

A small array passes round a loop or out of a branch as values. A large one passes through a buffer.
The copies that this makes are nearly all removed by `passes.buffers`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxgrad._ir import walker
from jaxgrad._ir.location import is_ours
from jaxgrad._native.builder import IRBuilder, Scalars
from jaxgrad._native.drafts import InMemory
from jaxgrad._native.ir import BOOL, Scalar, where
from jaxgrad._native.operation import Operation, Rule
from jaxgrad._native.rules.arithmetic import is_nan
from jaxgrad._native.rules.elementwise import entrywise
from jaxgrad._native.rules.special import central_normal_quantile
from jaxgrad._native.tensors import (
    ARITHMETIC,
    SMALL,
    Index,
    Shape,
    Stored,
    Tensor,
    Unrolled,
    fold,
    for_each,
    scalar,
    tabulate,
    write,
)

Tensors = Sequence[Tensor]


class _Passage:
    """The way for some arrays across the boundary of a block."""

    def __init__(self, builder: IRBuilder, types: Sequence[tuple[Shape, np.dtype]]) -> None:
        self._builder, self._types = builder, types
        self._buffers = {
            place: builder.allocate(math.prod(shape), dtype)
            for place, (shape, dtype) in enumerate(types)
            if math.prod(shape) > SMALL
        }

    def send(self, tensors: Tensors) -> Scalars:
        """Write the large arrays to the buffers, and return the entries of the small ones.

        All are read before any is written, because one may depend on the buffer of another.
        """
        small = (x for place, x in enumerate(tensors) if place not in self._buffers)
        values = [value for x in small for value in x.values()]
        changed = {
            buffer: x
            for place, buffer in self._buffers.items()
            if not (isinstance(x := tensors[place], Stored) and x.buffer is buffer)
        }
        staged = {buffer: self._builder.allocate(x.size, x.dtype) for buffer, x in changed.items()}
        write({staged[buffer]: x for buffer, x in changed.items()})
        for buffer, source in staged.items():
            self._builder.copy(buffer, source)
        return values

    def receive(self, values: Scalars) -> list[Tensor]:
        """Rebuild the arrays on the other side of a loop or a branch."""
        rest = iter(values)
        return [
            Stored(self._buffers[place], shape)
            if place in self._buffers
            else Unrolled(
                self._builder, shape, dtype, [next(rest) for _ in range(math.prod(shape))]
            )
            for place, (shape, dtype) in enumerate(self._types)
        ]


def _inline(op: Operation, *operands: Tensor) -> Tensors:
    return op.call(walker.bodies(op.equation)[0], operands)


def _jitted(op: Operation, *operands: Tensor) -> Tensors:
    """Translate a call.

    The normal quantile has a short formula, and needs its own only in the tails.
    """
    (body,) = walker.bodies(op.equation)
    is_quantile = op["name"] == "normal_quantile" and is_ours(body)
    if not (is_quantile and [(x.shape, x.dtype) for x in operands] == op.types):
        return _inline(op, *operands)
    u = operands[0].reusable()
    central = entrywise(central_normal_quantile)(op, u).reusable()

    def with_tails() -> Tensors:
        return [entrywise(lambda a, b: where(is_nan(a), b, a))(op, central, *_inline(op, u))]

    missing = tabulate(op.builder, u.shape, BOOL, lambda i: is_nan(central.at(i)), [central])
    return _either(op, _any(missing).apply("most"), with_tails, lambda: [central])


def _linear_solve(op: Operation, *operands: Tensor) -> Tensors:
    """Translate a linear solve, whose operands are some constants and the right-hand sides."""
    lengths = op["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    own = [*operands[start : start + lengths.solve], *operands[sum(lengths) :]]
    return op.call(walker.opened(op["jaxprs"].solve), own)


def _high_level(op: Operation, *operands: Tensor) -> Tensors:
    """Translate a function such as `einsum`, which newer JAX keeps whole until it is lowered."""
    return op.expand(
        functools.partial(op.equation.primitive.to_lojax, **op.equation.params), *operands
    )


def _any(flags: Tensor) -> Scalar:
    never = [flags.builder.constant(False, BOOL)]
    return fold(flags.builder, flags.shape, never, lambda i, seen: [seen[0] | flags.at(i)])[0]


def _where_leading(flags: Tensor, new: Tensor, old: Tensor) -> Tensor:
    def entry(index: Index) -> Scalar:
        return where(flags.at(index[: len(flags.shape)]), new.at(index), old.at(index))

    return tabulate(new.builder, new.shape, new.dtype, entry, [flags, new, old], ARITHMETIC)


def _while(op: Operation, *operands: Tensor) -> Tensors:
    """Translate a `while` loop. After `vmap`, its test has the leading axes of every carry."""
    test, body = (walker.opened(op[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first, second = op["cond_nconsts"], op["cond_nconsts"] + op["body_nconsts"]
    constants, passage = [x.reusable() for x in operands[:second]], _Passage(op.builder, op.types)

    def flags(carry: Scalars) -> Tensor:
        return op.call(test, [*constants[:first], *passage.receive(carry)])[0].reusable()

    def step(carry: Scalars) -> Scalars:
        old = passage.receive(carry)
        new = op.call(body, [*constants[first:], *old])
        if test.jaxpr.outvars[0].aval.size > 1:
            goes_on = flags(carry)
            new = [_where_leading(goes_on, *pair) for pair in zip(new, old, strict=True)]
        return passage.send(new)

    last = op.builder.loop(passage.send(operands[second:]), lambda now: _any(flags(now)), step)
    return passage.receive(last)


def _row(x: Tensor, i: Scalar) -> Tensor:
    return tabulate(x.builder, x.shape[1:], x.dtype, lambda rest: x.at([i, *rest]), [x, scalar(i)])


def _set_row(draft: InMemory, i: Scalar, row: Tensor) -> None:
    for_each(row.builder, row.shape, lambda rest: draft.set([i, *rest], row.at(rest)))


def _scan(op: Operation, *operands: Tensor) -> Tensors:
    (body,), (fixed, carried) = walker.bodies(op.equation), walker.scan_counts(op.equation)
    builder, length = op.builder, op["length"]
    constants = [x.reusable() for x in operands[:fixed]]
    passage = _Passage(builder, op.types[:carried])
    drafts = [InMemory(builder, *each) for each in op.types[carried:]]

    def step(count: Scalar, carry: Scalars) -> Scalars:
        i = length - 1 - count if op["reverse"] else count
        rows = [_row(x, i) for x in operands[fixed + carried :]]
        results = op.call(body, [*constants, *passage.receive(carry), *rows])
        for draft, y in zip(drafts, results[carried:], strict=True):
            _set_row(draft, i, y)
        return passage.send(results[:carried])

    carry = passage.send(operands[fixed : fixed + carried])
    carry = builder.repeat(length, carry, step) if length else carry
    return [*passage.receive(carry), *(draft.finished() for draft in drafts)]


def _cond(op: Operation, which: Tensor, *operands: Tensor) -> Tensors:
    """Translate a `cond`. As in XLA, an index that is out of range takes the last branch."""
    number, bodies = which.at(()), walker.bodies(op.equation)
    operands = tuple(x.reusable() for x in operands)

    def from_branch(first: int) -> Tensors:
        if first == len(bodies) - 1:
            return op.call(bodies[first], operands)
        return _either(
            op,
            number.equals(first),
            lambda: op.call(bodies[first], operands),
            lambda: from_branch(first + 1),
        )

    return from_branch(0)


def _either(op: Operation, test: Scalar, *arms: Callable[[], Tensors]) -> Tensors:
    if test.op == "constant":
        return arms[not test.detail]()
    passage = _Passage(op.builder, op.types)
    if_true, if_false = (lambda arm=arm: passage.send(arm()) for arm in arms)
    return passage.receive(op.builder.branch(test, if_true, if_false))


def _platform_index(op: Operation) -> Tensor:
    """Choose the CPU's branch, or else the default, which is marked by None and comes last."""
    number = next(i for i, names in enumerate(op["platforms"]) if names is None or "cpu" in names)
    return op.tabulate(lambda _: op.builder.constant(number, op.dtype))


_CALLS = "eval_jaxpr call remat2 custom_jvp_call custom_vjp_call custom_vmap_call composite"

RULES: dict[str, Rule] = {
    **dict.fromkeys([*walker.CALLS, *_CALLS.split()], _inline),
    "jit": _jitted,
    "custom_linear_solve": _linear_solve,
    "call_hi_primitive": _high_level,
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": _platform_index,
}

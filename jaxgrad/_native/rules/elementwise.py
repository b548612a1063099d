"""Rules for the primitives that act entry by entry. Each is a function of scalars."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxgrad._common.polynomials import polynomial
from jaxgrad._native.ir import BOOL, Scalar, UnsupportedError, where
from jaxgrad._native.operation import Operation, Rule
from jaxgrad._native.rules import arithmetic, elementary, special
from jaxgrad._native.rules.arithmetic import absolute, call, in_total_order, is_nan
from jaxgrad._native.tensors import (
    ARITHMETIC,
    LOGIC,
    SMALL,
    Index,
    Tensor,
    Unrolled,
    choose,
    moved,
)

Formula = Callable[..., Scalar]


def broadcast(op: Operation, x: Tensor) -> Tensor:
    """Broadcast an operand, which has no axes or as many as the result."""
    return x if x.shape == op.shape else moved(x, op.shape, dict(enumerate(range(len(x.shape)))))


def entrywise(function: Formula, cost: float = ARITHMETIC) -> Callable[..., Tensor]:
    """Make the rule that applies a function of scalars at every index."""

    def rule(op: Operation, *operands: Tensor) -> Tensor:
        spread = [broadcast(op, x) for x in operands]
        if spread[0].size <= SMALL:
            # Small arrays are most of the work of translating, so they go directly.
            values = list(map(function, *(x.values() for x in spread)))
            return Unrolled(op.builder, op.shape, op.dtype, values)
        return op.tabulate(lambda i: function(*(x.at(i) for x in spread)), *spread, cost=cost)

    return rule


def _convert(op: Operation, x: Tensor) -> Tensor:
    if x.dtype == op.dtype:
        return x
    return entrywise(functools.partial(arithmetic.convert, dtype=op.dtype), LOGIC)(op, x)


def _bitcast(op: Operation, x: Tensor) -> Tensor:
    """Translate a bitcast. The narrower of two types has one more axis, with the low bits first."""
    old, new = map(arithmetic.unsigned, (x.dtype, op.dtype))
    if old == new:
        return entrywise(lambda value: value.view(op.dtype), LOGIC)(op, x)
    x = x.reusable()

    def split(index: Index) -> Scalar:
        by = op.builder.lifted(index[-1]).cast(old) * (8 * new.itemsize)
        return (x.at(index[:-1]).view(old) >> by).cast(new).view(op.dtype)

    def joined(index: Index) -> Scalar:
        parts = (x.at([*index, i]).view(old).cast(new) for i in range(x.shape[-1]))
        shifted = (part << 8 * old.itemsize * i for i, part in enumerate(parts))
        return functools.reduce(operator.or_, shifted).view(op.dtype)

    return op.tabulate(split if old.itemsize > new.itemsize else joined, x, cost=ARITHMETIC)


def _multiply(op: Operation, a: Tensor, b: Tensor) -> Tensor:
    """Translate a product, which may be asked for in a wider type than its factors."""
    return entrywise(lambda *x: arithmetic.multiply(*(v.cast(op.dtype) for v in x)))(op, a, b)


def _select(which: Scalar, *options: Scalar) -> Scalar:
    if len(options) == 1:
        return options[0]
    if which.dtype == BOOL:
        return where(which, options[1], options[0])
    return choose(arithmetic.clamp(which, 0, len(options) - 1), options)


def _power(x: Scalar, y: Scalar) -> Scalar:
    if x.dtype.kind != "f":
        raise UnsupportedError("it has no rule for `pow` of integers")
    return elementary.power(x, y.cast(x.dtype))


def _round(op: Operation, x: Tensor) -> Tensor:
    is_even = op["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return entrywise(_instruction("rint") if is_even else arithmetic.round_half_away)(op, x)


def _next_after(x: Scalar, towards: Scalar) -> Scalar:
    bits = x.view(arithmetic.signed(x.dtype))
    stepped = where((x < towards) ^ (bits < 0), bits + 1, bits - 1)
    least = arithmetic.sign_bit(towards) | 1
    following = where((bits << 1).equals(0), least, stepped).view(x.dtype)
    return where(is_nan(x) | is_nan(towards), np.nan, where(x.equals(towards), towards, following))


def _reduce_precision(op: Operation, x: Tensor) -> Tensor:
    """Translate `reduce_precision` where it changes nothing, as JAX's barrier in `checkpoint`."""
    info = np.finfo(x.dtype)
    if op["exponent_bits"] < info.nexp or op["mantissa_bits"] < info.nmant:
        raise UnsupportedError("it has no rule for `reduce_precision` to fewer bits")
    return x


def _instruction(name: str) -> Formula:
    return lambda x: x.apply(name)


def _ordered(compare: Callable[[Any, Any], Scalar]) -> Formula:
    return lambda a, b: compare(in_total_order(a), in_total_order(b))


def _named(module: Any, names: str) -> dict[str, Formula]:
    return {name: getattr(module, name) for name in names.split()}


_LOGIC: dict[str, Formula] = {
    **_named(operator, "lt le gt ge xor neg"),
    **{"eq": Scalar.equals, "ne": Scalar.differs, "select_n": _select},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"lt_to": _ordered(operator.lt), "le_to": _ordered(operator.le)},
    **{"eq_to": _ordered(Scalar.equals), "abs": absolute},
    "is_finite": lambda x: absolute(x) < np.inf,
}
_ARITHMETIC: dict[str, Formula] = {
    **{"add": arithmetic.add, "add_any": arithmetic.add, "sub": operator.sub},
    **{"div": arithmetic.divide, "rem": arithmetic.remainder, "mulhi": arithmetic.high_product},
    **{"min": arithmetic.minimum, "max": arithmetic.maximum, "sign": arithmetic.sign},
    **{name: _instruction(name) for name in ("sqrt", "floor", "ceil", "clz", "population_count")},
    **{
        f"shift_{how}": functools.partial(arithmetic.shift, how=how)
        for how in ("left", "right_logical", "right_arithmetic")
    },
    "clamp": lambda low, x, high: arithmetic.clamp(x, low, high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *coefficients: polynomial(coefficients, x),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "nextafter": _next_after,
    "pow": _power,
    **_named(elementary, "exp exp2 expm1 log log2 log1p logistic sin cos tan atan"),
    **_named(elementary, "sinh cosh tanh asinh acosh atanh"),
    **_named(special, "erf erfc erf_inv lgamma digamma igamma bessel_i1e"),
    "exp2m1": lambda x: where(
        absolute(x) < 1, elementary.expm1(x * math.log(2)), elementary.exp2(x) - 1
    ),
    "log2p1": lambda x: elementary.log1p(x) * (1 / math.log(2)),
    **{name: functools.partial(call, name) for name in ("asin", "acos", "atan2", "cbrt")},
    "bessel_i0e": functools.partial(call, "i0e"),
    "igammac": functools.partial(call, "gammaincc"),
    "regularized_incomplete_beta": functools.partial(call, "betainc"),
}

RULES: dict[str, Rule] = {
    **{name: entrywise(function, LOGIC) for name, function in _LOGIC.items()},
    **{name: entrywise(function) for name, function in _ARITHMETIC.items()},
    "mul": _multiply,
    "integer_pow": lambda op, x: entrywise(lambda v: arithmetic.integer_power(v, op["y"]))(op, x),
    "round": _round,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "reduce_precision": _reduce_precision,
    **dict.fromkeys(["most_of_any_lane", "may_hold"], entrywise(_instruction("most"))),
}

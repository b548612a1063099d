"""Scalar arithmetic as XLA defines it, where LLVM leaves it undefined or defines it otherwise."""

import functools
import operator
from typing import Any

import numpy as np

from jaxgrad._native.ir import BOOL, Scalar, where


def signed(dtype: np.dtype) -> np.dtype:
    """Give the signed integer type of the same width."""
    return np.dtype(f"i{dtype.itemsize}")


def unsigned(dtype: np.dtype) -> np.dtype:
    """Give the unsigned integer type of the same width."""
    return np.dtype(f"u{dtype.itemsize}")


def call(name: str, *args: Scalar) -> Scalar:
    """Call a function of the C library or of SciPy, lane by lane and in float64."""
    wide = (x.cast(np.float64) for x in args)
    return args[0].block.builder.emit("call", *wide, detail=name).cast(args[0].dtype)


def is_nan(x: Scalar) -> Scalar:
    return x.differs(x)


def absolute(x: Scalar) -> Scalar:
    return x.apply("abs") if x.dtype.kind == "f" else where(x < 0, -x, x)


def sign_bit(x: Scalar) -> Scalar:
    """Give the bits of a float as an integer, with all but the sign cleared."""
    return x.view(signed(x.dtype)) & np.iinfo(signed(x.dtype)).min


def with_sign_of(x: Scalar, size: Scalar) -> Scalar:
    """Give the sign of `x` to a number that is not negative."""
    return (size.view(signed(x.dtype)) | sign_bit(x)).view(x.dtype)


def sign(x: Scalar) -> Scalar:
    one = x.block.builder.constant(1, x.dtype)
    if x.dtype.kind == "f":
        return where(absolute(x) > 0, with_sign_of(x, one), x)
    return where(x > 0, one, where(x < 0, -one, x))


def add(a: Scalar, b: Scalar) -> Scalar:
    return a | b if a.dtype == BOOL else a + b


def multiply(a: Scalar, b: Scalar) -> Scalar:
    return a & b if a.dtype == BOOL else a * b


def minimum(a: Scalar, b: Scalar) -> Scalar:
    """Take the minimum, in which NaN wins and -0 is less than +0, by joining both orders' bits."""
    if a.dtype.kind != "f":
        return a & b if a.dtype == BOOL else a.apply("min", b)
    a, b = (b, a) if a.op == "constant" else (a, b)
    if b.op == "constant" and abs(b.detail) > 0:
        return a if b.detail == np.inf else where(b < a, b, a)
    one, other = (x.view(signed(a.dtype)) for x in (where(a < b, a, b), where(b < a, b, a)))
    return (one | other).view(a.dtype)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """Take the maximum, in which NaN wins and +0 is greater than -0."""
    if a.dtype.kind != "f":
        return a | b if a.dtype == BOOL else a.apply("max", b)
    a, b = (b, a) if a.op == "constant" else (a, b)
    if b.op == "constant" and abs(b.detail) > 0:
        return a if b.detail == -np.inf else where(b > a, b, a)
    if b.op == "constant" and not b.detail.view(signed(b.dtype)):
        return where(a <= 0, b, a)
    return -minimum(-a, -b)


def clamp(x: Scalar, low: Any, high: Any) -> Scalar:
    """Limit a number to an interval, whose ends may be Python's numbers."""
    lifted = functools.partial(x.block.builder.lifted, dtype=x.dtype)
    return minimum(maximum(x, lifted(low)), lifted(high))


def _safe_divisor(a: Scalar, b: Scalar) -> Scalar:
    """Replace an integer divisor by 1 if it is 0, or the -1 that would overflow."""
    traps = b.equals(0)
    if a.dtype.kind == "i":
        traps |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    return where(traps, 1, b)


def divide(a: Scalar, b: Scalar) -> Scalar:
    """Divide as XLA does, so that an integer divided by 0 has all its bits set."""
    if a.dtype.kind == "f":
        return a / b
    return where(b.equals(0), ~a.dtype.type(0), a / _safe_divisor(a, b))


def remainder(a: Scalar, b: Scalar) -> Scalar:
    """Take the remainder, with the sign of `a`. An integer divided by 0 leaves that integer."""
    if a.dtype.kind == "f":
        return call("fmod", a, b)
    return where(b.equals(0), a, a % _safe_divisor(a, b))


def shift(x: Scalar, by: Scalar, how: str) -> Scalar:
    """Shift bits. A shift by the width or more moves every bit out."""
    dtype, width = x.dtype, 8 * x.dtype.itemsize
    by = by.view(unsigned(dtype))
    safe = by.apply("min", width - 1)
    if how == "right_arithmetic":
        return (x.view(signed(dtype)) >> safe.view(signed(dtype))).view(dtype)
    move = operator.lshift if how == "left" else operator.rshift
    return where(by < width, move(x.view(by.dtype), safe), 0).view(dtype)


def high_product(a: Scalar, b: Scalar) -> Scalar:
    """Give the upper half of the full product of two integers."""
    size = a.dtype.itemsize
    if size < 8:
        wide = f"{a.dtype.kind}{2 * size}"
        return (a.cast(wide) * b.cast(wide) >> 8 * size).cast(a.dtype)
    low = [(x.view(np.uint64) & 0xFFFFFFFF).view(a.dtype) for x in (a, b)]
    lowest = ((low[0] * low[1]).view(np.uint64) >> 32).view(a.dtype)
    middle = (a >> 32) * low[1] + lowest
    return (
        (a >> 32) * (b >> 32) + (middle >> 32) + (low[0] * (b >> 32) + (middle & 0xFFFFFFFF) >> 32)
    )


def convert(x: Scalar, dtype: np.dtype) -> Scalar:
    """Convert a number. A float that does not fit its integer saturates, and NaN becomes 0."""
    if dtype == BOOL and x.dtype != BOOL:
        return x.differs(0)
    if x.dtype == BOOL and dtype.kind == "f":
        return where(x, x.block.builder.constant(1, dtype), 0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.cast(dtype)
    info = np.iinfo(dtype)
    is_high, inside = x >= float(info.max + 1), where(x < info.min, info.min, x)
    return where(is_high, info.max, where(is_high | is_nan(x), 0, inside).cast(dtype))


def integer_power(x: Scalar, exponent: int) -> Scalar:
    """Raise to a fixed whole power by repeated squaring."""
    result, factor = x.block.builder.constant(1, x.dtype), x
    for bit in reversed(f"{abs(exponent):b}"):
        result, factor = result * factor if bit == "1" else result, factor * factor
    return divide(x.block.builder.constant(1, x.dtype), result) if exponent < 0 else result


def round_half_away(x: Scalar) -> Scalar:
    """Round to the nearest whole number, with ties going away from zero."""
    size = absolute(x)
    whole = size.apply("floor")
    return with_sign_of(x, where(size - whole >= 0.5, whole + 1, whole))


def in_total_order(x: Scalar) -> Scalar:
    """Map floats to integers in the order -NaN, -inf, ..., -0, +0, ..., inf, NaN."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(signed(x.dtype))
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

"""LLVM's names for the IR's types, constants and operations."""

import struct

import numpy as np

from jaxgrad._native.ir import BOOL

_FLOATS = {4: "float", 8: "double"}

# The instruction for floats, for signed integers and for unsigned ones. Contraction into fused
# multiply-adds is the only liberty that is taken with floats.
_INSTRUCTIONS = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "neg": ("fneg", "", ""),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{name: ("", name, name) for name in ("and", "or", "xor")},
    # An @ marks an intrinsic function.
    **{name: (f"@{name}", "", "") for name in ("sqrt", "floor", "ceil", "rint")},
    "abs": ("@fabs", "", ""),
    "min": ("", "@smin", "@umin"),
    "max": ("", "@smax", "@umax"),
    "population_count": ("", "@ctpop", "@ctpop"),
    "clz": ("", "@ctlz", "@ctlz"),
}
_COLUMNS = {"f": 0, "i": 1, "u": 2, "b": 2}


def instruction(op: str, dtype: np.dtype) -> str:
    """Give LLVM's instruction for an operation on this type."""
    return _INSTRUCTIONS[op][_COLUMNS[dtype.kind]]


def type_name(dtype: np.dtype) -> str:
    """Give LLVM's name for a type."""
    if dtype.kind == "f":
        return _FLOATS[dtype.itemsize]
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def suffix(type_: str) -> str:
    """Name a type as an intrinsic's name does, so that `<8 x float>` becomes `v8f32`."""
    short = type_.replace("float", "f32").replace("double", "f64").replace("ptr", "p0")
    return short.replace("<", "v").replace(" x ", "").replace(">", "")


def literal(number: np.generic) -> str:
    """Write a constant as LLVM does, with a float of either width as the bits of a double."""
    if number.dtype.kind == "f":
        return f"0x{struct.pack('>d', number).hex().upper()}"
    return str(int(number.item()))


def conversion(source: np.dtype, target: np.dtype) -> str:
    """Give LLVM's instruction that converts one type to another."""
    if source.kind == target.kind == "f":
        return "fpext" if target.itemsize > source.itemsize else "fptrunc"
    if source.kind == "f":
        return "fptosi" if target.kind == "i" else "fptoui"
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if source != BOOL and target.itemsize <= source.itemsize:
        return "trunc" if target.itemsize < source.itemsize else "bitcast"
    return "sext" if source.kind == "i" else "zext"

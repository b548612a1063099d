"""From LLVM IR to machine code in this process, through llvmlite.

llvmlite is imported only when it is first needed, for it may be missing or too old.
"""

import ctypes
import functools
import os
import re
from typing import Any, NamedTuple

from jaxgrad._native.ir import UnsupportedError

OLDEST_LLVMLITE = 0, 45
_C_FUNCTIONS = "sin", "cos", "asin", "acos", "atan2", "cbrt", "fmod"
# LLVM calls these itself on an old processor, and would end the process if it could not find one.
_IMPLICIT = "floor", "floorf", "ceil", "ceilf", "rint", "rintf", "memset", "memcpy"
_CAPS = {"SSE4_2": "nehalem", "AVX": "sandybridge", "AVX2": "haswell"}


class Target(NamedTuple):
    """A kind of processor, as LLVM names it.

    Attributes:
        vector_bytes: The size of a vector register.
    """

    triple: str
    cpu: str
    features: str
    vector_bytes: int

    @property
    def has_mask_registers(self) -> bool:
        return self.vector_bytes == 64


@functools.cache
def binding() -> Any:
    """Import llvmlite's interface to LLVM, or raise `UnsupportedError`."""
    try:
        import llvmlite
        from llvmlite import binding as llvm
    except (ImportError, OSError) as error:
        raise UnsupportedError(f"llvmlite cannot be imported ({error})") from error
    if tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2])) < OLDEST_LLVMLITE:
        raise UnsupportedError(f"llvmlite {llvmlite.__version__} is older than 0.45")
    if os.name != "posix" or not all(hasattr(ctypes.CDLL(None), name) for name in _IMPLICIT):
        raise UnsupportedError("the C library's functions cannot be found on this system")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def host() -> Target:
    """Describe this processor, within any limit that `--xla_cpu_max_isa` sets for XLA."""
    llvm = binding()
    triple, features = llvm.get_process_triple(), llvm.get_host_cpu_features()
    cap = re.search(r"xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    if cap and cap[1].upper() in _CAPS and features.get("avx2"):
        return Target(triple, _CAPS[cap[1].upper()], "", 32 if cap[1].upper() == "AVX2" else 16)
    size = 64 if features.get("avx512dq") else 32 if features.get("avx2") else 16
    return Target(triple, llvm.get_host_cpu_name(), features.flatten(), size)


def object_code(source: str, target: Target) -> bytes:
    """Compile a module. It has a context of its own, so that LLVM keeps nothing of it."""
    llvm = binding()
    with (
        llvm.create_context() as context,
        _target_machine(target) as machine,
        llvm.parse_assembly(source, context) as module,
    ):
        module.verify()
        return machine.emit_object(module)


def _target_machine(target: Target) -> Any:
    """Make LLVM's target machine. The small code model can crash llvmlite, so it is not used."""
    kind = binding().Target.from_triple(target.triple)
    return kind.create_target_machine(target.cpu, target.features, opt=2, jit=True)


class Library:
    """A module that is compiled and loaded. Its code is unmapped when it is garbage collected."""

    def __init__(self, source: str) -> None:
        llvm = binding()
        for name in re.findall(r"declare double @jaxgrad\.(\w+)", source):
            llvm.add_symbol(f"jaxgrad.{name}", function_address(name))
        code = object_code(source, host())
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(host()))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


@functools.cache
def function_address(name: str) -> int:
    """Find a function of doubles in the C library or in SciPy, or raise `UnsupportedError`."""
    if name in _C_FUNCTIONS:
        return ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value or 0
    from scipy import LowLevelCallable
    from scipy.special import cython_special

    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_\d)?{name}", exported):
            signature = LowLevelCallable(capsule).signature
            if re.fullmatch(r"double \((double, )+int __pyx_skip_dispatch\)", signature):
                get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
                return get(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature.encode())
    raise UnsupportedError(f"this SciPy does not export `{name}` to C")

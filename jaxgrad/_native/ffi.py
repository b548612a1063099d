"""Lets XLA call a kernel, through one handler of its foreign function interface (FFI).

The handler is itself written in LLVM IR, so no C compiler is needed. A call carries its kernel's
digest and source as attributes. The handler looks the digest up among the kernels that are loaded,
and asks Python to compile the source if it is not there. So an executable of XLA never holds an
address: it may outlive its kernel's code, or come from JAX's persistent cache.
"""

import base64
import concurrent.futures
import ctypes
import functools
import hashlib
import re
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxgrad._common.errors import log
from jaxgrad._common.trees import Array
from jaxgrad._native.codegen import ENTRY
from jaxgrad._native.ir import UnsupportedError
from jaxgrad._native.machine import Library

TARGET = "jaxgrad_kernel"
MOST_LOADED = 128  # So many kernels stay loaded at once.

# The leading fields of each structure in XLA's `c_api.h` that the handler reads or writes.
_SIZED = "struct_size extension_start"
_LAYOUTS = {
    "CallFrame": f"{_SIZED} api ctx stage args rets attrs",
    "Args": f"{_SIZED} size types args;",
    "Rets": f"{_SIZED} size types rets;",
    "Attrs": f"{_SIZED} size types names attrs",
    "Buffer": f"{_SIZED} dtype data",
    "Scalar": "dtype value",
    "ByteSpan": "ptr len",
    "Api": f"{_SIZED} api_version internal_api XLA_FFI_Error_Create",
    "Api_Version": f"{_SIZED} major_version minor_version;",
    "Metadata": "struct_size api_version traits",
    "Metadata_Extension": "extension_base metadata",
    "Error_Create_Args": f"{_SIZED} message errc;",
}

# XLA sorts the attributes by name: digest, lanes, source. `@state` is a `_State`.
_HANDLER = """
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List, {{ i64, ptr, i64, ptr, ptr, ptr }} }}
@message = private constant [{length} x i8] c"{message}\\00"

define private ptr @field(ptr %structure, i64 %number) {{
  %address = getelementptr ptr, ptr %structure, i64 %number
  %found = load ptr, ptr %address
  ret ptr %found
}}

define private void @list_data(ptr %buffers, i64 %count, ptr %pointers) {{
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %copy]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %copy, label %done
copy:
  %buffer = call ptr @field(ptr %buffers, i64 %i)
  %data = call ptr @field(ptr %buffer, i64 3)
  %place = getelementptr ptr, ptr %pointers, i64 %i
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}}

define private i64 @integer(ptr %attributes, i64 %number) {{
  %scalar = call ptr @field(ptr %attributes, i64 %number)
  %address = call ptr @field(ptr %scalar, i64 1)
  %value = load i64, ptr %address
  ret i64 %value
}}

define private ptr @find(ptr %attributes) {{
entry:
  %digest = call i64 @integer(ptr %attributes, i64 0)
  br label %slot
slot:
  %i = phi i64 [0, %entry], [%next, %other]
  %place = getelementptr ptr, ptr inttoptr (i64 {slots} to ptr), i64 %i
  %record = load atomic ptr, ptr %place seq_cst, align 8
  %is_empty = icmp eq ptr %record, null
  br i1 %is_empty, label %load, label %compare
compare:
  %own = load i64, ptr %record
  %is_same = icmp eq i64 %own, %digest
  br i1 %is_same, label %found, label %other
other:
  %next = add i64 %i, 1
  br label %slot
found:
  %kernel = call ptr @field(ptr %record, i64 1)
  ret ptr %kernel
load:
  %span = call ptr @field(ptr %attributes, i64 2)
  %text = call ptr @field(ptr %span, i64 0)
  %length = call ptr @field(ptr %span, i64 1)
  %loaded = call ptr inttoptr (i64 {loader} to ptr)(i64 %digest, ptr %text, ptr %length)
  ret ptr %loaded
}}

define i64 @replace(ptr %slot, ptr %record) {{
  store atomic ptr %record, ptr %slot seq_cst, align 8
  %running = load atomic i64, ptr inttoptr (i64 {running} to ptr) seq_cst, align 8
  ret i64 %running
}}

define ptr @handler(ptr %address) {{
entry:
  %frame = load %Frame, ptr %address
  %extension = extractvalue %Frame %frame, 1
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %execute, label %extended
extended:
  %kind_place = getelementptr i64, ptr %extension, i64 1
  %kind = load i32, ptr %kind_place
  %is_query = icmp eq i32 %kind, 1
  br i1 %is_query, label %answer, label %execute
answer:
  %metadata = call ptr @field(ptr %extension, i64 3)
  %version = getelementptr i64, ptr %metadata, i64 3
  store {{ i32, i32, i32 }} {{ i32 {major}, i32 {minor}, i32 0 }}, ptr %version
  ret ptr null
execute:
  %operands = extractvalue %Frame %frame, 5, 2
  %results = extractvalue %Frame %frame, 6, 2
  %count = add i64 %operands, %results
  %pointers = alloca ptr, i64 %count
  %later = getelementptr ptr, ptr %pointers, i64 %operands
  %args = extractvalue %Frame %frame, 5, 4
  %rets = extractvalue %Frame %frame, 6, 4
  call void @list_data(ptr %args, i64 %operands, ptr %pointers)
  call void @list_data(ptr %rets, i64 %results, ptr %later)
  %attributes = extractvalue %Frame %frame, 7, 5
  %lanes = call i64 @integer(ptr %attributes, i64 1)
  %entered = atomicrmw add ptr inttoptr (i64 {running} to ptr), i64 1 seq_cst
  %kernel = call ptr @find(ptr %attributes)
  %is_missing = icmp eq ptr %kernel, null
  br i1 %is_missing, label %leave, label %run
run:
  call void %kernel(ptr %pointers, i64 %lanes)
  br label %leave
leave:
  %left = atomicrmw sub ptr inttoptr (i64 {running} to ptr), i64 1 seq_cst
  br i1 %is_missing, label %fail, label %succeed
succeed:
  ret ptr null
fail:
  %error = alloca {{ i64, ptr, ptr, i32 }}
  store {{ i64, ptr, ptr, i32 }} {{ i64 28, ptr null, ptr @message, i32 13 }}, ptr %error
  %api = extractvalue %Frame %frame, 2
  %create = call ptr @field(ptr %api, i64 6)
  %created = call ptr %create(ptr %error)
  ret ptr %created
}}
"""
_FAILURE = "jaxgrad could not compile its native kernel. Set JAXGRAD_BACKEND=xla to do without it."
_Loader = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_size_t)


def api_version() -> tuple[int, int]:
    """Read the FFI's version from XLA's header, and check the layouts that the handler assumes."""
    header = re.sub(r"//.*", "", Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text())
    for name, expected in _LAYOUTS.items():
        body = re.search(rf"struct XLA_FFI_{name} {{(.*?)}}", header, re.DOTALL)
        fields = " ".join(re.findall(r"(\w+)\)?;", body[1] if body else "")) + ";"
        if not fields.startswith(expected) or ctypes.sizeof(ctypes.c_void_p) != 8:
            raise UnsupportedError(f"XLA_FFI_{name} is not laid out as expected in this jaxlib")
    major, minor = re.findall(r"define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    return int(major), int(minor)


class _Registry:
    """The handler, and the kernels that it can find. The oldest makes way for a new one."""

    def __init__(self) -> None:
        self._slots = (ctypes.c_void_p * (MOST_LOADED + 1))()  # A null pointer ends the search.
        self._running, self._loader = ctypes.c_int64(), _Loader(self._on_miss)
        self._loaded: dict[int, concurrent.futures.Future[int]] = {}
        # These keep each slot's digest, record and code alive.
        self._owners: list[Any] = [None] * MOST_LOADED
        self._retired: list[Any] = []
        self._count, self._lock = 0, threading.Lock()
        self._compiler = concurrent.futures.ThreadPoolExecutor(1)
        major, minor = api_version()
        addresses = {
            "slots": ctypes.addressof(self._slots),
            "running": ctypes.addressof(self._running),
            "loader": ctypes.cast(self._loader, ctypes.c_void_p).value,
        }
        words = {"message": _FAILURE, "length": len(_FAILURE) + 1}
        self._library = Library(_HANDLER.format(major=major, minor=minor, **addresses, **words))
        replace = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
        self._replace = replace(self._library.address("replace"))
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))  # XLA may still run while Python exits.
        handler = jax.ffi.pycapsule(self._library.address("handler"))
        jax.ffi.register_ffi_target(TARGET, handler, platform="cpu")

    def load(self, digest: int, source: str) -> concurrent.futures.Future[int]:
        """Start to compile a kernel in the background, if it is new. The result is its address."""
        with self._lock:
            if digest not in self._loaded:
                self._loaded[digest] = self._compiler.submit(self._install, digest, source)
            return self._loaded[digest]

    def wait(self) -> None:
        self._compiler.submit(lambda: None).result()

    def _install(self, digest: int, source: str) -> int:
        """Install code in a slot. The code that it replaces is freed once no call is under way."""
        library = Library(source)
        record = (ctypes.c_int64 * 2)(digest, library.address(ENTRY))
        with self._lock:
            slot, self._count = self._count % MOST_LOADED, self._count + 1
            if self._owners[slot]:
                del self._loaded[self._owners[slot][0]]
                self._retired.append(self._owners[slot])
            self._owners[slot] = digest, record, library
        if not self._replace(ctypes.addressof(self._slots) + 8 * slot, record):
            self._retired.clear()
        return record[1]

    def _on_miss(self, digest: int, text: int, length: int) -> int:
        try:
            source = zlib.decompress(base64.b64decode(ctypes.string_at(text, length))).decode()
            return self.load(digest, source).result()
        except BaseException:
            # An exception cannot pass through XLA, so the handler reports a failure.
            log.exception("The native kernel could not be compiled.")
            return 0


registry = functools.cache(_Registry)


def wait_for_kernels() -> None:
    """Wait until those that have been called so far are compiled."""
    if registry.cache_info().currsize:
        registry().wait()


def call(source: str, lanes: int, results: Sequence[Any], operands: Sequence[Array]) -> Any:
    """Call a kernel from JAX, and start to compile it meanwhile.

    Args:
        source: The kernel's LLVM IR.
        results: The shape and the type of each result, with the scratch space last.
    """
    encoded = source.encode()
    digest = np.frombuffer(hashlib.sha256(encoded).digest(), np.int64)[0]
    registry().load(int(digest), source)
    packed = base64.b64encode(zlib.compress(encoded, 1)).decode()
    function = jax.ffi.ffi_call(TARGET, results)
    return function(*operands, digest=digest, lanes=np.int64(lanes), source=packed)

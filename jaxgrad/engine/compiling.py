"""Compiles the library's programs: each only once, in the background, and with a word to the user.

`jax.jit` knows a function by its identity, so a model that a notebook's cell builds again would
compile again. Here a program is known by its text and its constants, after it is traced. Compiling
runs in a thread, so that the next program can be traced meanwhile and Ctrl-C is heard.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import gc
import hashlib
import math
import re
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh
from jax.stages import Lowered
from tqdm import tqdm

from jaxgrad._common import settings
from jaxgrad._native import backend, ffi
from jaxgrad.engine.devices import Options, platform

Executable = concurrent.futures.Future[Callable[..., Any]]

_MOST_SHARED = 32  # So many executables outlive their models.
_UNTOLD = re.compile(r"callback|sharding|sdy\.")  # The text leaves out which function or devices.
# The notice shows after the first of these seconds, and the second ends a spell of work.
_PATIENCE, _PAUSE = 2.0, 1.0
_IS_ANNOUNCED = contextvars.ContextVar("is_announced", default=False)
with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()  # This is the state outside every transformation.


class Outermost:
    """`jax.jit` with compiler options, which JAX accepts only outside every other transformation.

    Inside one it is plain `jax.jit`.

    Args:
        options_for: From the function's jaxpr to the options that suit it on a CPU.
        mesh: The devices that will run it, if not JAX's default device.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        options_for: Callable[[Any], Options] = lambda _: {},
        mesh: Mesh | None = None,
    ) -> None:
        # With unused arguments pruned, the text would not tell `2 * a` from `2 * b`.
        self._jitted, self._options_for = jax.jit(function, keep_unused=True), options_for
        self._mesh = mesh
        self._executables: dict[Hashable, Executable] = {}
        register_backend_cache(self, "a program of jaxgrad")

    def __call__(self, *arguments: Any) -> Any:
        if get_opaque_trace_state() != _OUTSIDE:
            return self._jitted(*arguments)
        executable = self.prepare(*arguments)
        if not executable.done():
            with _NOTICE.shown():
                executable.result()
        return executable.result()(*arguments)

    def is_compiled(self, *arguments: Any) -> bool:
        executable = self._executables.get(_signature(arguments))
        return executable is not None and executable.done()

    def prepare(self, *arguments: Any) -> Executable:
        """Trace it for these arguments, and start to compile."""
        signature = _signature(arguments)
        if (executable := self._executables.get(signature)) is None:
            with _NOTICE.shown(), _without_collecting():
                traced = self._jitted.trace(*arguments)
                options = self._options_for(traced.jaxpr) if platform(self._mesh) == "cpu" else {}
                executable = _SHARED.executable(traced.lower(), signature, options)
            self._executables[signature] = executable
        return executable

    def cache_clear(self) -> None:
        """Forget the executables, as `jax.clear_caches` asks."""
        self._executables.clear()


def compiled_without_optimising(function: Callable[..., Any]) -> Outermost:
    """Compile a function that runs too briefly to repay the code generator's optimisations."""
    return Outermost(function, lambda _: {"xla_backend_optimization_level": 0})


@contextlib.contextmanager
def announced(is_wanted: bool) -> Iterator[None]:
    """Set whether compiling that outlasts two seconds says so on the standard error stream."""
    token = _IS_ANNOUNCED.set(is_wanted)
    try:
        yield
    finally:
        _IS_ANNOUNCED.reset(token)


class _Shared:
    """The executables that were last asked for, by what they compute."""

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[Hashable, Executable] = collections.OrderedDict()
        self._lock = threading.Lock()
        register_backend_cache(self, "the programs of jaxgrad's equal models")

    def executable(self, lowered: Lowered, signature: Hashable, options: Options) -> Executable:
        if (key := _identity(lowered, signature, options)) is None:
            return _start_compiling(lowered, options)
        with self._lock:
            found = self._kept.pop(key, None)
            if found is None or (found.done() and found.exception()):
                found = _start_compiling(lowered, options)
            self._kept[key] = found
            if len(self._kept) > _MOST_SHARED:
                self._kept.popitem(last=False)
        return found

    def cache_clear(self) -> None:
        with self._lock:
            self._kept.clear()


def _identity(lowered: Lowered, signature: Hashable, options: Options) -> Hashable | None:
    """Give all that an executable depends on, or None if that cannot be told."""
    text = lowered.as_text()
    # A newer JAX keeps large constants out of the text, and has no public way to them.
    constants = getattr(lowered._lowering, "const_args", None) if "jax.const" in text else ()
    if _UNTOLD.search(text) or constants is None:
        return None
    digest = hashlib.sha256(f"{text}{options}{jax.config.values}".encode())
    for constant in constants:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    results, structure = jax.tree.flatten(lowered.out_info)
    return digest.digest(), signature, structure, repr(results)


def _start_compiling(lowered: Lowered, options: Options) -> Executable:
    callers = settings.current()

    def compile_() -> Callable[..., Any]:
        with settings.applied(callers):
            try:
                return lowered.compile(options or None)
            except jax.errors.JaxRuntimeError as error:
                # XLA's options come and go, and it may make a scatter of its own.
                if not (options and ("option" in str(error) or "UNIMPLEMENTED" in str(error))):
                    raise
                return lowered.compile()
            finally:
                ffi.wait_for_kernels()

    pool = concurrent.futures.ThreadPoolExecutor(1)
    try:
        return pool.submit(compile_)
    finally:
        pool.shutdown(wait=False)


def _signature(arguments: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    placed = (leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed)
    return structure, backend.setting(), jax.default_device.value, *map(jax.typeof, leaves), *placed


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, since tracing makes millions of objects and few cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Notice:
    """A line that counts the seconds of a spell of compiling, which may be of several programs."""

    def __init__(self) -> None:
        self._began = self._ended = self._told = -math.inf

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        if not _IS_ANNOUNCED.get():
            yield
            return
        if time.monotonic() - self._ended > _PAUSE:
            self._began = time.monotonic()
        is_over = threading.Event()
        counter = threading.Thread(target=self._count, args=(is_over,), daemon=True)
        counter.start()
        try:
            with announced(False):  # One program may need another while it is traced.
                yield
        finally:
            is_over.set()
            counter.join()
            self._ended = time.monotonic()

    def _count(self, is_over: threading.Event) -> None:
        def seconds() -> float:
            return time.monotonic() - self._began

        if is_over.wait(max(_PATIENCE - seconds(), _PATIENCE / 20)):
            return
        words = "Compiling the model: {n:.0f} s"
        if not _is_interactive():
            if self._told != self._began:
                self._told = self._began
                print("Compiling the model.", file=sys.stderr)
            return
        with tqdm(initial=seconds(), bar_format=words, leave=False, mininterval=0) as line:
            while not is_over.wait(0.5):
                line.update(seconds() - line.n)


def _is_interactive() -> bool:
    """Tell whether a line can be rewritten in place, as in a terminal or notebook but not a log."""
    return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()


_SHARED, _NOTICE = _Shared(), _Notice()

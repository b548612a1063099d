"""A record of all that some functions can read, which tells when one of those things has changed.

A model is traced once, and what it read from outside is then frozen into the trace. But in a
notebook, people change a global or a field of a settings object, and call the same model again.
So each call takes a snapshot, and the model is traced again if that differs from the last.

A snapshot follows closures, defaults, containers and the arguments of partial functions. In the
user's own code it also follows the globals and the attributes that the code names.
"""

import collections
import functools
import sys
import types
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {
    "equinox", "flax", "jax", "jaxgrad", "jaxlib", "numpy", "numpyro", "optax", "pandas", "scipy",
    "tensorflow_probability",
}  # fmt: skip
_ATOMS = frozenset({bool, int, str, bytes, type(None)})
_SEQUENCES = list, tuple, set, frozenset, collections.deque
_WRAPPED = "func", "args", "keywords", "__func__", "__self__", "__wrapped__", "fget"


class Snapshot:
    """The state of all that can be reached from some objects.

    An object of the library that has `_fields` stands for those alone, and not for its caches.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self._values: list[Any] = []
        # The objects are held, so that no other object can take their ids.
        self._objects: dict[int, Any] = {}
        self._names: dict[str, None] = {}  # The user's code mentions these names.
        # Each namespace comes with the names that have been followed in it.
        self._namespaces: list[tuple[Any, set[str]]] = []
        self._waiting = list(roots)
        while self._waiting:
            while self._waiting:
                self._visit(self._waiting.pop())
            self._follow_names()

    def matches(self, other: "Snapshot") -> bool:
        return self._values == other._values

    def _visit(self, x: Any) -> None:
        kind = type(x)
        if kind in _ATOMS:
            self._values.append((kind, x))
        elif kind in (float, complex) or isinstance(x, np.generic):
            self._values.append(repr(x))  # The text tells -0.0 from 0.0, and equates NaNs.
        elif id(x) in self._objects:
            self._values.append("again")
        else:
            self._objects[id(x)] = x
            self._values.append(self._opened(x))

    def _opened(self, x: Any) -> Any:
        """Queue the parts of an object, and return what else identifies it."""
        if isinstance(x, jax.Array | jax.core.Tracer):
            return id(x)
        if isinstance(x, dict | types.MappingProxyType):
            self._waiting += [*x.keys(), *x.values()]
            return type(x), len(x)
        if isinstance(x, _SEQUENCES):
            self._waiting += x
            return type(x), len(x)
        if isinstance(x, types.FunctionType):
            self._open_function(x)
            return x.__code__
        if isinstance(x, type | types.ModuleType):
            self._open_namespaces(x.__mro__ if isinstance(x, type) else [x])
            return id(x)
        if hasattr(type(x), "__array__") and _is_library(type(x)):
            return _checksum(np.asarray(x))
        self._open_instance(x)
        is_opaque = not hasattr(x, "__dict__") and not isinstance(x, types.MethodType)
        return id(x) if is_opaque else type(x)

    def _open_function(self, function: types.FunctionType) -> None:
        self._waiting += [function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            try:
                self._waiting.append(cell.cell_contents)
            except ValueError:  # The variable has no value yet.
                continue
        if not _is_library_name(function.__globals__.get("__name__", "")):
            own, scope = _names_in(function.__code__), function.__globals__
            self._names |= dict.fromkeys(own)
            self._waiting += [scope[name] for name in own if name in scope]

    def _open_namespaces(self, owners: Iterable[Any]) -> None:
        for owner in owners:
            if not _is_library(owner):
                self._namespaces.append((owner, set()))
                self._waiting += [vars(owner).get(name) for name in ("__call__", "__getitem__")]

    def _open_instance(self, x: Any) -> None:
        """Queue an object's attributes: all if it is a library's, and else those named."""
        if not _is_library(type(x)):
            self._waiting.append(type(x))
        elif isinstance(x, functools.partial | types.MethodType | property | staticmethod):
            self._waiting += [getattr(x, name, None) for name in _WRAPPED]
        elif callable(x) and hasattr(x, "__wrapped__"):
            self._waiting.append(x.__wrapped__)
            return
        attributes = getattr(x, "__dict__", {})
        bases = (base.__module__.partition(".")[0] for base in type(x).__mro__)
        if _LIBRARIES.intersection(bases) - sys.stdlib_module_names:
            self._waiting += attributes.get("_fields", attributes).values()
        else:
            self._namespaces.append((x, set()))

    def _follow_names(self) -> None:
        for owner, followed in self._namespaces:
            own = getattr(owner, "__dict__", None)
            if own is None:
                slots = getattr(type(owner), "__slots__", ())
                own = {name: getattr(owner, name, None) for name in slots}
            new = [name for name in self._names if name in own and name not in followed]
            followed.update(new)
            self._waiting += [own[name] for name in new]


def _is_library(owner: type | types.ModuleType) -> bool:
    return _is_library_name(owner.__module__ if isinstance(owner, type) else owner.__name__)


def _is_library_name(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    """List the globals and attributes that some code may read. A string may be for `getattr`."""

    def names() -> Iterator[str]:
        yield from code.co_names
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                yield from _names_in(constant)
            elif isinstance(constant, str) and constant.isidentifier():
                yield constant

    return tuple(dict.fromkeys(names()))


def _checksum(array: np.ndarray) -> Any:
    if array.dtype.hasobject:
        return array.shape, repr(array.tolist())
    # An axis that was broadcast has a stride of 0, and one entry along it is enough.
    distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    return array.shape, array.dtype, zlib.crc32(np.ravel(distinct).view("u1").data)

"""Where an operation came from: the user's line, and the library functions in between."""

import functools
import linecache
import os
from pathlib import Path
from typing import NamedTuple

import jax

from jaxgrad._ir.walker import Body, Equation

_JAX, _OURS = Path(jax.__file__).parent, Path(__file__).parent.parent
_NUMERICAL = ("nn", "numpy", "ops", "random", "scipy", "third_party", "dist", "lax.linalg")
# These modules also have derivative rules of their own.
_DIFFERENTIATED = ("lax.erf", "lax.lax", "lax.other", "lax.special")


class Location(NamedTuple):
    """The place of an operation in the source."""

    file: str = ""
    line: int = 0
    # These are the library functions around it, each with its module.
    within: tuple[tuple[str, str], ...] = ()
    ours: bool = False  # This tells whether an estimator put it there, as in a surrogate.
    # This tells whether it is inside a jitted function of `jax.random`, where no user's code is.
    in_sampler: bool = False

    def __str__(self) -> str:
        return f"{os.path.basename(self.file)}:{self.line}" if self.file else "a library function"

    def quoted(self) -> str:
        """Give the place, and the source line if that can be found."""
        text = linecache.getline(self.file, self.line).strip()
        return f"{self} (`{text}`)" if text else str(self)

    def is_in(self, *functions: str) -> bool:
        return any(function in functions for _, function in self.within)


@functools.cache
def _module(file: str) -> tuple[str, str]:
    """Give the library that a file belongs to, if any, and its module there."""
    path = Path(file.removesuffix(".py"))
    for library, root in [("jax", _JAX / "_src"), ("jax", _JAX), ("jaxgrad", _OURS)]:
        if path.is_relative_to(root) and not path.is_relative_to(_OURS / "models"):
            return library, ".".join(path.relative_to(root).parts)
    return "", ""


def location_of(equation: Equation, outer: Location) -> Location:
    """Find the user's line that made an equation. `outer` is that of the call around it.

    JAX traces a jitted function once, so the frames beyond that trace may be another caller's.
    """
    within, traceback = outer.within, equation.source_info.traceback
    inner: tuple[tuple[str, str], ...] = ()
    for frame in traceback.frames if traceback else ():
        library, module = _module(frame.file_name)
        if outer.in_sampler and library != "jax":
            return outer  # These frames belong to another call: see `entered`.
        if not library:
            return Location(frame.file_name, frame.line_num, inner)
        # Under `vmap`, a `cond` stops the derivatives of the branches that are not taken.
        if module.startswith(_NUMERICAL) or frame.function_name == "_cond_batching_rule":
            inner += ((module, frame.function_name.rpartition(".")[2]),)
        elif library == "jaxgrad" and not module.startswith("_common"):
            return outer._replace(within=inner, ours=True)
        elif frame.function_name.startswith("trace_to_jaxpr"):
            break
    return outer._replace(within=inner + within)


def entered(body: Body, caller: Location) -> Location:
    """Give the location around the equations of a body that is called from `caller`.

    A sampler is named from its body, because its frames may be missing. JAX may first trace
    `normal` while it compiles `gamma`, and then keeps that trace, with the frames of `gamma`.
    """
    library, module = _module(body.jaxpr.debug_info.func_filename or "")
    if library != "jax" or not module.startswith("random"):
        return caller
    within = (module, body.jaxpr.debug_info.func_name), *caller.within
    return caller._replace(within=within, in_sampler=True)


def is_library_function(body: Body) -> bool:
    """Tell whether the function that is called is one of JAX's numerical ones, or ours."""
    library, module = _module(body.jaxpr.debug_info.func_filename or "")
    return library == "jaxgrad" or module.startswith(_NUMERICAL + _DIFFERENTIATED)


def is_ours(body: Body) -> bool:
    """Tell whether a jaxpr was traced from one of jaxgrad's own functions."""
    return _module(body.jaxpr.debug_info.func_filename or "")[0] == "jaxgrad"

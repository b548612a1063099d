"""Decides whether the native kernel or XLA runs a program."""

import concurrent.futures
import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError, log, warn
from jaxgrad._common.trees import OwnTree, PyTree, T
from jaxgrad._ir import walker
from jaxgrad._ir.walker import Body
from jaxgrad._native import ffi, machine
from jaxgrad._native.ir import UnsupportedError
from jaxgrad._native.kernel import across_lanes

BACKENDS = "auto", "native", "xla"
_LARGEST_PRODUCT = 12_000  # XLA's matrix routines win beyond so many multiplications in one lane.
_FEWEST_LANES, _LARGEST_ARRAY = 8, 2**10  # With fewer lanes, XLA wins by vectorising larger arrays.

Vmap = Callable[[Callable[[OwnTree], PyTree], PyTree], OwnTree]

_ONE_TEST = threading.Lock()
_SETTING = jax.make_user_context(os.environ.get("JAXGRAD_BACKEND") or "auto")


def backend(name: Literal["auto", "native", "xla"]) -> contextlib.AbstractContextManager[Any]:
    """Choose what runs the replications, within a `with` block.

    The choice changes the speed, and the answer only by rounding. Like JAX's own settings, it holds
    in one thread, and a jitted function is traced again when it changes. The environment variable
    `JAXGRAD_BACKEND` sets the default.

    Args:
        name: "auto" takes the native kernel on a CPU, unless it cannot compile the program or XLA
            should be quicker. "xla" never uses the kernel. "native" always does, or raises a
            `NotApplicableError` that names the operation that it cannot compile.

    >>> from jaxgrad import estimate, models
    >>> with backend("xla"):
    ...     est = estimate(models.mm1(horizon=10), 0.5, key=jax.random.key(0), n=100_000)
    >>> print(f"{est.grad:.2f}")
    2.46
    """
    checks.one_of("The back end", name, BACKENDS)
    return _SETTING(name)


def setting() -> str:
    """Give the name of the back end that is asked for."""
    checks.one_of("The environment variable JAXGRAD_BACKEND", _SETTING.value, BACKENDS)
    return _SETTING.value


def by_either(in_kernel: Callable[[Vmap], T], in_xla: Callable[[], T], platform: str) -> T:
    """Trace one of two ways to the same result, and log which and why.

    Args:
        in_kernel: Gets `vmap(function, arrays)`, which maps over the last axis in a kernel.
        platform: That of the devices which will run the result.
    """
    try:
        if setting() == "xla":
            raise UnsupportedError("it is turned off")
        if platform != "cpu":
            raise UnsupportedError(f"it does not run on a {platform.upper()}")
        if fault := self_test():
            raise UnsupportedError(fault)
        vet = _require_gain if setting() == "auto" else lambda *_: None
        return in_kernel(functools.partial(across_lanes, vet=vet))
    except UnsupportedError as error:
        if setting() == "native":
            raise NotApplicableError(
                f"The native kernel cannot run this program, because {error}. "
                'Use jaxgrad.backend("auto"), which leaves such programs to XLA.'
            ) from None
        log.info("XLA runs this program, and not the native kernel, because %s.", error)
    return in_xla()


def _require_gain(body: Body, lanes: int) -> None:
    """Raise if XLA should be quicker, as far as the program's shapes tell."""
    for equation in walker.equations(body.jaxpr):
        size = max((getattr(v.aval, "size", 0) for v in equation.outvars), default=0)
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            if terms > 1 and size * terms > _LARGEST_PRODUCT:
                raise UnsupportedError(f"XLA is quicker at a product of {size * terms:,} terms")
        if lanes < _FEWEST_LANES and size > _LARGEST_ARRAY:
            raise UnsupportedError(f"XLA is quicker at arrays of {size:,} in only {lanes} lanes")


def self_test() -> str | None:
    """Give the reason why the kernel cannot be used in this process, if there is one."""
    with _ONE_TEST:
        return _first_self_test()


@functools.cache
def _first_self_test() -> str | None:
    """Run the self-test in a thread of its own, outside any trace and any local setting of JAX."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        error = thread.submit(_run_a_small_kernel).exception()
    if error is None:
        return None
    reason = str(error) if isinstance(error, UnsupportedError) else f"its self-test met {error!r}"
    warn(
        f"jaxgrad's native kernel is off, because {reason}. XLA gives the same answers, more "
        "slowly. Upgrade llvmlite and jaxgrad, or set JAXGRAD_BACKEND=xla to silence this.",
        RuntimeWarning,
    )
    return reason


def _run_a_small_kernel() -> None:
    def halvings(x: jax.Array) -> Any:
        return jax.lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] * 0.5, c[1] + 1), (x, 0))[1]

    machine.binding()
    ffi.registry()
    numbers = jax.device_put(
        np.array([1, 3, 8, 100], np.float32), jax.local_devices(backend="cpu")[0]
    )
    if jax.device_get(across_lanes(halvings, numbers)).tolist() != [0, 2, 3, 7]:
        raise UnsupportedError("it failed its self-test")

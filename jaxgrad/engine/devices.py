"""What depends on the hardware: chunk widths, threads and compiler options."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class _Limits(NamedTuple):
    lanes: int  # the widest chunk, unless there are plenty of them
    quick: int  # numbers in use at one step, beyond which a chunk falls out of the cache
    memory: int  # numbers that a chunk may hold in all


_CPU = _Limits(lanes=1024, quick=2**17, memory=2**24)
_ACCELERATOR = _Limits(lanes=2**16, quick=2**26, memory=2**27)
_NARROW = 32  # below this the loop's overhead outweighs any gain from the cache
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,  # spares most copies of a loop's state
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # the cores take whole chunks instead
}


def platform() -> str:
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def chunk_width(needed: int, active: int, stored: int, platform: str) -> int:
    """Lanes for `needed` replications that each work on `active` numbers and hold `stored`."""
    limits = _CPU if platform == "cpu" else _ACCELERATOR
    # Wider chunks spread the cost of each operation's call, but fewer of them leave cores idle.
    widest = limits.lanes * (8 if needed >= 32 * limits.lanes and active <= 4 else 1)
    fits = min(widest, max(limits.quick // active, _NARROW), max(limits.memory // stored, 1))
    return min(1 << (fits.bit_length() - 1), 1 << (needed - 1).bit_length())


def default_threads() -> int:
    """One CPU device runs a loop on one core, so chunks are sent to it from a thread per core."""
    if platform() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_outermost(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with compiler options, which JAX accepts only outside every other transformation.

    Not where there is an arctangent, though: in 512-bit vectors jaxlib 0.10 gets it wrong.
    """
    plain = jax.jit(function)
    if platform() != "cpu":
        return plain
    tuned = jax.jit(function, compiler_options=_CPU_OPTIONS)
    chosen: dict[Any, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        structure = jax.tree.structure(arguments)
        if structure not in chosen:
            chosen[structure] = plain if _has_arctangent(tuned.trace(*arguments).jaxpr) else tuned
        try:
            return chosen[structure](*arguments)
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error) or chosen[structure] is plain:
                raise
            chosen[structure] = plain  # XLA's options come and go
            return plain(*arguments)

    return call


def _has_arctangent(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in ("atan", "atan2")
        or any(map(_has_arctangent, jax.tree.leaves(equation.params)))
        for equation in getattr(jaxpr, "eqns", ())
    )

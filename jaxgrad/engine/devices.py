"""What depends on the hardware: chunk widths, threads and compiler options."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding


class _Limits(NamedTuple):
    lanes: int  # This is the widest chunk, unless there are plenty of them.
    quick: int  # With more numbers in use at one step, a chunk falls out of the cache.
    memory: int  # A chunk may hold so many numbers in all.
    moment: int  # So many uniforms take next to no time.


USUAL_WIDTH = 1024
_CPU = _Limits(lanes=USUAL_WIDTH, quick=2**17, memory=2**24, moment=2**24)
_ACCELERATOR = _Limits(lanes=2**16, quick=2**26, memory=2**27, moment=2**30)
_WORTH_COMPILING = 2**26  # A run of so many uniforms gets wider chunks than shorter ones have.
_WORTH_LAUNCHING = 2**14  # An accelerator beats one core from so many numbers in each operation.
_NARROW = 32  # Below this the loop's overhead outweighs any gain from the cache.

Options = dict[str, Any]

SCATTERS = "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"
_CPU_OPTIONS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    # This spares most copies of a loop's state.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # The cores take whole chunks instead.
}


def platform(mesh: Mesh | None = None) -> str:
    """Name the platform of a mesh, or else that of JAX's default device."""
    if mesh is not None:
        return mesh.devices.flat[0].platform
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def gathered(row: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Stack the rows that the processes give, one for each device of a mesh, on every process."""
    mesh = Mesh(mesh.devices.ravel(), ("devices",))
    rows = jax.make_array_from_callback(
        (mesh.size, len(row)), NamedSharding(mesh, jax.P("devices")), lambda _: row[None]
    )
    return np.asarray(jax.jit(_identity, out_shardings=NamedSharding(mesh, jax.P()))(rows))


def _identity(x: jax.Array) -> jax.Array:
    return x


def chunk_width(needed: int, active: int, stored: int, work: int, platform: str) -> int:
    """Choose the lanes of a chunk, for `needed` replications.

    Each replication works on `active` numbers at a time, and holds `stored` numbers.

    Together they draw `work` uniforms.
    """
    limits = _CPU if platform == "cpu" else _ACCELERATOR
    # Wider chunks spread the cost of each operation's call, but fewer of them leave cores idle.
    is_plenty = needed >= 32 * limits.lanes and work >= _WORTH_COMPILING
    widest = limits.lanes * (8 if is_plenty and active <= 4 else 1)
    fits = min(widest, max(limits.quick // active, _NARROW), max(limits.memory // stored, 1))
    return min(1 << (fits.bit_length() - 1), 1 << (needed - 1).bit_length())


def lanes_in_a_moment(work: int, platform: str) -> int:
    """Count the lanes, of `work` uniforms each, that cost hardly more time than one does."""
    limits = _CPU if platform == "cpu" else _ACCELERATOR
    return min(limits.moment // work, limits.lanes)


def suited_to(numbers: float) -> contextlib.AbstractContextManager[Any]:
    """Make the CPU the default device, if each operation has too few numbers for an accelerator.

    A step of a simulation launches up to 150 operations there, at some microseconds each.
    """
    if platform() != "cpu" and numbers < _WORTH_LAUNCHING:
        with contextlib.suppress(RuntimeError):  # JAX may have been started without its CPU.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def default_threads() -> int:
    """Choose a thread for each core of a CPU, because each call runs on only one core."""
    if platform() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tuned_options(uses: Callable[..., bool]) -> Options:
    """Choose XLA's options for a simulation on a CPU.

    `uses(*primitives)` tells whether the simulation has any of those primitives.
    """
    if uses("atan", "atan2"):  # Jaxlib 0.10 gets them wrong in 512-bit vectors.
        return {}
    if uses(*SCATTERS):
        return _CPU_OPTIONS
    # On jaxlib 0.10 this pass makes each lone sum or product slow. Only a scatter needs it.
    skipped = _CPU_OPTIONS["xla_disable_hlo_passes"]
    return _CPU_OPTIONS | {"xla_disable_hlo_passes": f"{skipped},fusion-wrapper"}

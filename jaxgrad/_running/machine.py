"""Runs a sampler over a range of replications: from Python if it can, else inside the trace."""

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from jax.sharding import Mesh

from jaxgrad._analysis.traits import captures_tracers, footprint
from jaxgrad._common import checks
from jaxgrad._common.trees import PyTree, is_traced
from jaxgrad._ir.walker import uses
from jaxgrad._model.problem import Problem
from jaxgrad.engine import chunks, devices, host
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.compiling import Outermost, announced
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.modes import prefers_forward, tangents_carried

T = TypeVar("T")
MAX_WORK = 10**14
MAX_DERIVATIVES = 10**8
_MOST_IDLE = 16  # A short run may be padded to so many lanes for each that it needs.
_FEWEST_SHARING = 64  # From so many replications, every n may have the same chunks.


def compile_outermost(function: Callable[..., PyTree], mesh: Mesh | None = None) -> Outermost:
    """Compile a function with the options of XLA that suit its operations."""
    return Outermost(
        function, lambda jaxpr: devices.tuned_options(functools.partial(uses, jaxpr)), mesh
    )


@dataclasses.dataclass(frozen=True)
class Job:
    """A sampler, `function(problem, *static, arguments, streams)`, and hints about its size."""

    problem: Problem
    function: Callable[..., Any]
    static: tuple[Hashable, ...] = ()
    order: int = 1  # The sampler takes derivatives up to this order.
    copies: int = 1  # It follows so many copies of the path side by side.
    keeps_last: bool = False  # This tells whether its tally holds the last chunk, outside a trace.

    def width(self, needed: int, platform: str) -> int:
        problem, size = self.problem, self.problem.parameters.size
        derivatives = problem.outputs.size * size**self.order
        if derivatives > MAX_DERIVATIVES:
            raise ValueError(
                f"The result would have {derivatives:,} entries, above the limit of "
                f"{MAX_DERIVATIVES:,}. Use fewer outputs or parameters, or a lower order."
            )
        active = footprint(problem) * self.copies * (4 * min(size, 16) if self.order == 2 else 1)
        if self.order and not prefers_forward(problem):
            # Reverse mode stores checkpoints, and one block's residuals.
            stored = active * (4 + 4 * math.isqrt(problem.steps))
        else:
            stored = active * 4 * (1 + tangents_carried(problem) if self.order else 1)
        work = needed * problem.work
        return devices.chunk_width(needed, active, stored + 4 * derivatives, work, platform)

    def spare_lanes(self, needed: int, platform: str) -> int:
        """Count the lanes that take only a moment, so that any smaller n can share their program.

        A replication may take far longer than its uniforms suggest, so a tiny n gets none.
        """
        affordable = devices.lanes_in_a_moment(self.problem.work * self.copies, platform)
        if needed < min(affordable / _MOST_IDLE, _FEWEST_SHARING):
            return needed
        return 1 << max(affordable, 1).bit_length() - 1


@dataclasses.dataclass(frozen=True)
class Machine:
    """The options that change how fast an answer comes, and never the answer."""

    mesh: Mesh | None = None
    chunk: int | None = None
    threads: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(
                "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), "
                f"('replications',)), not {self.mesh!r}."
            )
        for name, most in [("chunk", 2**24), ("threads", 1024)]:
            if getattr(self, name) is not None:
                checked = checks.whole_number(name, getattr(self, name), most=most)
                object.__setattr__(self, name, checked)

    @property
    def spans_hosts(self) -> bool:
        """Tell whether its runs have collectives, which every process must join in order."""
        return self.mesh is not None and self.mesh.is_multi_process

    def first_of_all_hosts(self, finding: T | None) -> T | None:
        """Agree with the other processes on the first finding that any of them has made."""
        if not self.spans_hosts:
            return finding
        assert self.mesh
        own = np.frombuffer(pickle.dumps(finding), np.uint8)
        length = int(devices.gathered(np.array([len(own)], np.int32), self.mesh).max())
        rows = devices.gathered(np.pad(own, (0, length - len(own))), self.mesh)
        return next(filter(None, (pickle.loads(row.tobytes()) for row in rows)), None)

    def lanes(self, job: Job, n: int) -> int:
        """Choose the width of a chunk, when `n` replications are shared among the devices."""
        platform = devices.platform(self.mesh)
        automatic = job.width(math.ceil(n / (self.mesh.size if self.mesh else 1)), platform)
        return min(self.chunk, n) if self.chunk else automatic

    def prepare(self, job: Job, arguments: PyTree, scheme: Independent, planned: int) -> None:
        """Start to compile what `run` will need, and return at once."""
        if not _is_traced(job, arguments, scheme):
            kernel = self._kernel(job, self.width(job, scheme, planned, False), False)
            with announced(self.progress):
                kernel.prepare(arguments, scheme, *np.zeros(2, np.uint32))

    def run(
        self,
        job: Job,
        arguments: PyTree,
        scheme: Independent,
        start: int,
        stop: int,
        planned: int | None = None,
    ) -> Tally:
        """Tally the units from `start` up to `stop`, in chunks that suit `planned` units."""
        traced = _is_traced(job, arguments, scheme)
        width = self.width(job, scheme, planned or stop - start, traced)
        kernel = self._kernel(job, width, traced)
        if traced:
            return kernel(arguments, scheme, start, stop)
        with announced(self.progress):
            return host.run(
                functools.partial(kernel, arguments, scheme),
                start,
                stop,
                width=width * (self.mesh.size if self.mesh else 1),
                work=scheme.copies * job.problem.work,
                threads=self._threads,
                progress=self.progress,
                is_compiled=functools.partial(kernel.is_compiled, arguments, scheme),
            )

    @property
    def _threads(self) -> int:
        """Count the threads. A mesh gets one, for its collectives must start in one order."""
        return 1 if self.mesh else self.threads or devices.default_threads()

    def width(self, job: Job, scheme: Independent, planned: int, traced: bool) -> int:
        """Choose the number of units in a chunk."""
        n = planned * scheme.copies
        if (work := n * job.problem.work) > MAX_WORK:
            raise ValueError(
                f"This run would draw {work:.1e} uniforms, above the limit of "
                f"{MAX_WORK:.0e}, which takes days. Lower n or the horizon."
            )
        if work > host.MOST_WORK and not traced:  # A few long runs should still fill every core.
            n = max(math.ceil(n / self._threads), min(n, 32))
        elif not (traced or self.chunk):
            n = max(n, job.spare_lanes(n, devices.platform(self.mesh)))
        return max(self.lanes(job, n) // scheme.copies, 1)

    def _kernel(self, job: Job, width: int, traced: bool) -> Outermost:
        sampler = functools.partial(job.function, job.problem, *job.static)
        options: dict[str, Any] = {"keeps_last": job.keeps_last and not traced, "pools": traced}
        return job.problem.cache.get(
            (job.function, job.static, width, self.mesh, *options.values()),
            lambda: compile_outermost(
                functools.partial(chunks.tally, sampler, width, self.mesh, **options), self.mesh
            ),
        )


def _is_traced(job: Job, arguments: PyTree, scheme: Independent) -> bool:
    return is_traced((arguments, scheme)) or captures_tracers(job.problem)

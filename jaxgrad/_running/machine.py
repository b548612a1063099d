"""Runs a sampler over a range of replications: from Python if it can, else inside the trace."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxgrad._analysis.traits import captures_tracers, footprint
from jaxgrad._common import checks
from jaxgrad._common.trees import PyTree, is_traced
from jaxgrad._ir.walker import uses
from jaxgrad._model.problem import Problem
from jaxgrad.engine import chunks, devices, host
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.modes import prefers_forward

MAX_WORK = 10**14
MAX_DERIVATIVES = 10**8


def compile_outermost(function: Callable[..., PyTree]) -> devices.Outermost:
    """With the engine's options for the operations that it has."""
    return devices.Outermost(
        function, lambda jaxpr: devices.tuned_options(functools.partial(uses, jaxpr))
    )


@dataclasses.dataclass(frozen=True)
class Job:
    """A sampler, `function(problem, *static, arguments, streams)`, and hints about its size."""

    problem: Problem
    function: Callable[..., Any]
    static: tuple[Hashable, ...] = ()
    order: int = 1  # of the derivatives that it takes
    copies: int = 1  # of the path that it follows side by side
    keeps_last: bool = False  # whether its tally holds the last chunk, outside a trace

    def width(self, needed: int, platform: str) -> int:
        problem, size = self.problem, self.problem.parameters.size
        derivatives = problem.outputs.size * size**self.order
        if derivatives > MAX_DERIVATIVES:
            raise ValueError(
                f"The result would have {derivatives:,} entries, above the limit of "
                f"{MAX_DERIVATIVES:,}. Use fewer outputs or parameters, or a lower order."
            )
        active = footprint(problem) * self.copies * (4 * min(size, 16) if self.order == 2 else 1)
        if self.order and not prefers_forward(problem):  # checkpoints, and one block's residuals
            stored = active * (4 + 4 * math.isqrt(problem.steps))
        else:
            stored = active * 4 * (1 + size if self.order else 1)
        return devices.chunk_width(needed, active, stored + 4 * derivatives, platform)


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

    def lanes(self, job: Job, n: int) -> int:
        """The width of a chunk, when `n` replications are shared among the devices."""
        platform = self.mesh.devices.flat[0].platform if self.mesh else devices.platform()
        automatic = job.width(math.ceil(n / (self.mesh.size if self.mesh else 1)), platform)
        return min(self.chunk, n) if self.chunk else automatic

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
        problem, count = job.problem, self.mesh.size if self.mesh else 1
        work = scheme.copies * problem.work
        planned = planned or stop - start
        if planned * work > MAX_WORK:
            raise ValueError(
                f"This run would draw {planned * work:.1e} uniforms, above the limit of "
                f"{MAX_WORK:.0e}, which takes days. Lower n or the horizon."
            )
        traced = is_traced((arguments, scheme)) or captures_tracers(problem)
        # Collectives must start in one order on every device, so a mesh gets one thread.
        threads = 1 if self.mesh or traced else self.threads or devices.default_threads()
        n = planned * scheme.copies
        if planned * work > host.MOST_WORK:  # a few long runs should still fill every core
            n = max(math.ceil(n / threads), min(n, 32))
        width = max(self.lanes(job, n) // scheme.copies, 1)
        compile_: Callable[..., Any] = jax.jit if traced else compile_outermost
        sampler = functools.partial(job.function, problem, *job.static)
        keeps_last = job.keeps_last and not traced
        kernel = problem.cache.get(
            (job.function, job.static, width, self.mesh, traced, job.keeps_last),
            lambda: compile_(
                functools.partial(chunks.tally, sampler, width, self.mesh, keeps_last=keeps_last)
            ),
        )
        if traced:
            return kernel(arguments, scheme, start, stop)
        return host.run(
            functools.partial(kernel, arguments, scheme),
            start,
            stop,
            width=width * count,
            work=work,
            threads=threads,
            progress=self.progress,
            is_compiled=functools.partial(kernel.is_compiled, arguments, scheme, start, stop),
        )

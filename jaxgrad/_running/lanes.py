"""Runs a function of many lanes from Python, and keeps the result of each.

The `Machine` keeps only moments. A verb that sorts, resamples or correlates its replications needs
them one by one.
"""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgrad._common import settings
from jaxgrad._common.trees import Array, OwnTree, PyTree
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, compile_outermost
from jaxgrad.engine import devices
from jaxgrad.engine.lanes import lane_by_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.batch import simulate

_WORTH_THREADS = 2**15  # With less work in a call, starting threads would take longer than it.


def each_lane(job: Job, shared: PyTree, own: PyTree, width: int | None = None) -> OwnTree:
    """Compute `job.function(problem, *static, shared, own)` in chunks, and give NumPy arrays.

    Args:
        shared: What every lane reads.
        own: Arrays with the lanes on their last axis, as the results have too.
        width: The lanes in a chunk, if not the usual number. The last is filled up with zeros.
    """
    count = jax.tree.leaves(own)[0].shape[-1]
    width = width or job.width(devices.USUAL_WIDTH, devices.platform())
    key = each_lane, job.function, job.static
    kernel = job.problem.cache.get(key, lambda: compile_outermost(_in_lanes(job)))
    callers = settings.current()

    def padded(first: int, array: Array) -> Array:
        part = array[..., first : first + width]
        spare = np.zeros((*part.shape[:-1], width - part.shape[-1]), part.dtype)
        return np.concatenate([part, spare], -1) if spare.size else part

    def run(first: int) -> PyTree:
        with settings.applied(callers):
            return jax.device_get(
                kernel(shared, jax.tree.map(functools.partial(padded, first), own))
            )

    starts, threads = range(0, count, width), devices.default_threads()
    if len(starts) == 1 or width * job.problem.work < _WORTH_THREADS:
        parts = list(map(run, starts))
    else:
        kernel.prepare(shared, jax.tree.map(functools.partial(padded, 0), own))
        pool = concurrent.futures.ThreadPoolExecutor(threads)
        try:
            parts = list(pool.map(run, starts))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(lambda *chunks: np.concatenate(chunks, -1)[..., :count], *parts)


def _in_lanes(job: Job) -> Callable[..., Any]:
    def run(shared: PyTree, own: PyTree) -> PyTree:
        return lane_by_lane(functools.partial(job.function, job.problem, *job.static, shared), own)

    return run


def _outputs(problem: Problem, shared: tuple[Array, Independent], numbers: Array) -> Array:
    theta, scheme = shared
    return simulate(problem, theta, scheme.streams(numbers))


def simulated_outputs(
    problem: Problem, theta: Array, scheme: Independent, numbers: range
) -> np.ndarray:
    """Simulate the numbered replications, and give their outputs with shape (outputs, lanes)."""
    lanes = np.arange(numbers.start, numbers.stop, dtype=np.uint32)
    return each_lane(Job(problem, _outputs, order=0), (theta, scheme), lanes)

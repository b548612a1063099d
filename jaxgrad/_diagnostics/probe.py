"""Runs the function that an estimate has compiled at other thetas, so that nothing compiles."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxgrad._diagnostics.discrepancy import Evaluation
from jaxgrad._diagnostics.extremes import look_into_the_tails
from jaxgrad._running.machine import Job
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Chunk, Tally
from jaxgrad.methods.shared.base import sample


class Probe:
    """Evaluates one chunk of replications at points on a line through theta.

    A *move* is a vector of theta's shape, and a point is theta plus a share of the move. An
    evaluation holds the values there and their slopes along the move.

    Attributes:
        eps: The relative rounding error to allow for in a value.
    """

    def __init__(self, task: Task, tally: Tally, planned: int) -> None:
        assert tally.last
        self.task, self.tally, self.theta = task, tally, np.asarray(task.theta)
        # Over a long run, a recursion may round a small change away at every step.
        steps = task.problem.steps if task.problem.has_fixed_length else 1
        self.eps = float(np.finfo(self.theta.dtype).eps) * max(1, steps / 1024)
        self._machine = dataclasses.replace(task.machine, progress=False)
        self._chunk, self._planned, self._renewals = tally.last, planned, 0

    @property
    def variances(self) -> np.ndarray:
        """Give the variance of one replication's gradient, by parameter and output."""
        gradient = self.task.scheme.pooled(self.tally.moments[1])
        shape = len(self.theta), self.task.problem.outputs.size, -1
        return (gradient.squares / gradient.count).reshape(shape).mean(-1)

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """Give the range of each output far into the tails, which bounds the size of its jumps."""
        problem = self.task.problem
        job = Job(problem, sample, (0,), order=0, keeps_last=True)
        is_one_run = problem.recursion.batch
        seen = None if is_one_run else look_into_the_tails(self.task, job, self.task.arguments)
        if not (seen and seen.last):
            return np.ptp(self._read(self._chunk, self.theta).values, axis=-1)
        return np.ptp(np.where(np.isfinite(seen.last.rows), seen.last.rows, 0), axis=-1)

    def last_chunk(self, move: np.ndarray) -> list[Evaluation] | None:
        """Evaluate the estimate's last chunk at both ends of a move, or give None if one fails."""
        here, there = self._read(self._chunk, move), self._run(move, 1, 0)
        return [here, there] if there and np.isfinite(here).all() else None

    def fresh_chunk(self, move: np.ndarray, shares: Sequence[float]) -> list[Evaluation] | None:
        """Evaluate new replications at some shares of a move, or give None if any fails."""
        self._renewals += 1
        points = []
        for share in shares:
            if (point := self._run(move, share, self._renewals)) is None:
                return None
            points.append(point)
        return points

    def _run(self, move: np.ndarray, share: float, renewal: int) -> Evaluation | None:
        task, (low, high), mesh = self.task, self.task.problem.box, self._machine.mesh
        theta = (self.theta + share * move).astype(self.theta.dtype)
        if ((theta < low) | (theta > high)).any():
            return None
        scheme = task.scheme.renewed(renewal)
        assert scheme
        first = int(np.asarray(self._chunk.units)[0])
        count = self._chunk.rows.shape[-1] * (mesh.size if mesh else 1)
        setting = task.setting
        if setting.inset is not None:  # The setting keeps its structure, so that nothing compiles.
            setting = setting._replace(inset=setting.inset * (theta == self.theta))
        arguments = task.method, theta, setting
        tally = self._machine.run(task.job, arguments, scheme, first, first + count, self._planned)
        if tally.count < count:
            raise KeyboardInterrupt
        assert tally.last
        point = self._read(tally.last, move)
        return point if np.isfinite(point).all() else None

    def _read(self, chunk: Chunk, move: np.ndarray) -> Evaluation:
        values, gradients, *_ = self.tally.unstack(np.asarray(chunk.rows))
        slopes = np.tensordot(move.astype(self.theta.dtype), gradients, 1)
        # The lanes of one long run are its batches.
        outputs = self.task.problem.outputs.size
        return Evaluation(*(np.asarray(x, float).reshape(outputs, -1) for x in (values, slopes)))

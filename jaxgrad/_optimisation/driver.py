"""The driver: takes a descent from its start to its end, from Python so that Ctrl-C can stop it."""

import contextlib
import dataclasses
import functools
import math
import time

import jax
import numpy as np
import optax

from jaxgrad._analysis.traits import footprint
from jaxgrad._common.trees import Array, Record
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation import feasible
from jaxgrad._optimisation.descent import Descent, Iterate, Schedule, descend, first_iterate
from jaxgrad._optimisation.goal import Goal
from jaxgrad._running.machine import Job, Machine, compile_outermost
from jaxgrad.engine import devices, host
from jaxgrad.engine.compiling import announced
from jaxgrad.methods.shared.base import Method, profile, sample
from jaxgrad.methods.shared.setting import Setting

_MOST_RECORDED = 10**7
_FIRST_WORK = 2**12  # So many uniforms are drawn before Python first looks at the clock.
_SECONDS_BETWEEN_LOOKS = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class DescentState(Record):
    """A descent so far."""

    iterate: Iterate
    schedule: Schedule
    path: tuple[Array, ...]  # These are stretches of the trajectory.

    @property
    def trajectory(self) -> np.ndarray:
        return np.concatenate(self.path)


@dataclasses.dataclass(frozen=True)
class Driver:
    """A driver holds what every descent of one call has in common."""

    problem: Problem
    goal: Goal
    optimizer: optax.GradientTransformation | None
    gain: Array | None
    projection: feasible.Projection
    sign: float
    key_data: Array
    machine: Machine

    def scale_of(self, theta: Array) -> np.ndarray:
        return np.asarray(Setting(1, *self.problem.box).scale_of(theta))

    def project(self, theta: Array) -> np.ndarray:
        return np.asarray(jitted(feasible.project, self.problem, self.projection)(theta))

    def solution(self, state: DescentState) -> np.ndarray:
        return self.project(state.iterate.average)

    def schedule(
        self, theta: Array, steps: int, average: float, step_scale: float = 1.0
    ) -> Schedule:
        numbers = steps, math.floor(steps * (1 - average)), self.sign, step_scale
        count, average_from, sign, factor = (np.asarray(x, theta.dtype) for x in numbers)
        return Schedule(
            self.key_data, count, average_from, sign, self.scale_of(theta), self.gain, factor
        )

    def begin(self, theta: Array, schedule: Schedule) -> DescentState:
        descent = Descent(self.goal, self.optimizer, self.projection, 0, 0, None)
        iterate = jax.device_get(jitted(first_iterate, self.problem, descent)(theta))
        return DescentState(iterate, schedule, (iterate.theta[None],))

    def advance_to(self, method: Method, state: DescentState, n: int, steps: int) -> DescentState:
        """Go on until the end, a failure or Ctrl-C. Small batches run on the CPU."""
        numbers = math.inf if self.machine.mesh else n * footprint(self.problem)
        with devices.suited_to(numbers):
            return self._in_stretches(method, state, n, steps)

    def _in_stretches(
        self, method: Method, state: DescentState, n: int, steps: int
    ) -> DescentState:
        """Descend in stretches, which let Python hear Ctrl-C and do not affect the path."""
        problem, machine, size = self.problem, self.machine, self.problem.parameters.size
        width = machine.lanes(Job(problem, sample, copies=profile(method, problem).copies), n)
        descent = Descent(self.goal, self.optimizer, self.projection, n, width, machine.mesh)
        capacity = min(max(2**20 // size, 1), 4096)
        stride = math.ceil(steps * size / _MOST_RECORDED)
        kernel = problem.cache.get(
            (descend, descent),
            lambda: compile_outermost(
                functools.partial(descend, problem, descent, capacity), descent.mesh
            ),
        )

        def advance(count: int) -> tuple[Iterate, Array]:
            return jax.device_get(kernel(method, state.schedule, state.iterate, count))

        count = int(np.clip(_FIRST_WORK // (n * problem.work), 1, capacity))
        done = int(state.iterate.step)
        with contextlib.suppress(KeyboardInterrupt):
            if not kernel.is_compiled(method, state.schedule, state.iterate, 0):
                with announced(machine.progress):
                    advance(0)  # Compile before the bar starts.
            with host.progress_bar(steps, " steps", machine.progress, initial=done) as bar:
                while done < steps and not state.iterate.failed:
                    began = time.perf_counter()
                    now, path = advance(min(count, steps - done))
                    taken = int(now.step) - done
                    recorded = path[:taken][-(done + 1) % stride :: stride].copy()
                    so_far = (*state.path, recorded)
                    state, done = DescentState(now, state.schedule, so_far), done + taken
                    bar.update(taken)
                    growth = _SECONDS_BETWEEN_LOOKS / (time.perf_counter() - began)
                    # A mesh's processes must all make the same calls, so there no clock may decide.
                    count = int(
                        np.clip(64 if machine.mesh else count * min(growth, 32), 1, capacity)
                    )
        return state

"""An event model as the verbs see it: one step, which is a whole run from a seed.

So the engine, the difference methods and the optimiser need to know nothing of events.
"""

import dataclasses
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, Layout, PyTree, static_result
from jaxgrad._model.cache import jitted, remembered
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import FIRST_FAULT, Run
from jaxgrad._model.inputs import Inputs, Laws
from jaxgrad._model.problem import Payout, Problem, Recursion, Replay
from jaxgrad.dist import Uniform
from jaxgrad.engine.lanes import in_one_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.splitmix import SEED_UNIFORMS

_TYPICAL_EVENTS = 512
_FEWEST_FLOATS = 4  # So many values of a uniform must pick a clock.


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventRecursion(Recursion):
    """The recursion whose one step runs a process to its end."""

    process: SemiMarkovProcess

    @classmethod
    def of(cls, process: SemiMarkovProcess, **fields: Any) -> "EventRecursion":
        def step(theta: PyTree, _: PyTree, x: Inputs) -> tuple[PyTree, PyTree]:
            return (), process.outputs(process.finish(theta, x["u"])[1])

        def seed(*_: PyTree) -> Laws:
            return {"u": Uniform().expand(SEED_UNIFORMS)}

        return cls(seed, lambda theta: (), step, bare=True, process=process, **fields)

    def at(self, parameters: Layout) -> "EventProblem":
        return EventProblem(self, parameters)


class EventProblem(Problem):
    """A problem that runs a semi-Markov process."""

    recursion: EventRecursion
    has_fixed_length = False
    side_path_work, score_work = 1.0, 1.6

    @property
    def process(self) -> SemiMarkovProcess:
        return self.recursion.process

    @property
    def work(self) -> int:
        """Measure a replication's work by its events, each of which updates every lifetime."""
        transitions = self.process.transitions
        lives = sum(transitions.numbers(name).size for name in transitions.lives)
        typical = min(self.process.max_events, _TYPICAL_EVENTS)
        return max(typical, self._rehearsed_steps * (1 + lives))

    @property
    def deciding(self) -> Problem:
        return self.process.transitions.chain

    @property
    def has_readings(self) -> bool:
        return bool(self.process.readings)

    def paying_with_jumps(self, payout: Payout) -> None:
        return None

    def paying(self, payout: Payout) -> Problem:
        """Pay at the end of the run. With several readings, only differences can follow that."""
        if not self.has_readings:
            return self.with_process(payout=payout)

        def step(theta: PyTree, _: PyTree, x: Inputs) -> tuple[PyTree, PyTree]:
            return (), payout(theta, self.process.finish(theta, x["u"])[1])

        return self.derive(step=step)

    @remembered
    def alerting(self) -> Problem | None:
        process = self.process

        def step(theta: PyTree, _: PyTree, x: Inputs) -> tuple[PyTree, PyTree]:
            run = process.finish(theta, x["u"])[0]
            return (), process.transitions.alerts(theta, run.state)

        def at_the_start(flat: Array) -> list[str]:
            theta = self.parameters.unflatten(flat)
            return list(process.transitions.alerts(theta, process.transitions.start(theta)))

        is_declared = process.transitions.functions.alerts
        has_any = is_declared and static_result(at_the_start, self.abstract_theta)
        return self.derive(step=step) if has_any else None

    def with_process(self, **changes: Any) -> Problem:
        """Make the problem whose process has some fields replaced."""
        process = dataclasses.replace(self.process, **changes)
        kept = {"bounds": self.recursion.bounds, "static_leaves": self.recursion.static_leaves}
        return EventRecursion.of(process, **kept).at(self.parameters)

    def replay(self, theta: Array, scheme: Independent, index: int) -> Replay:
        run = jitted(_last_state, self, is_brief=True)(theta, scheme, *divmod(index, scheme.copies))
        events, status = int(run.events), int(run.status)
        if status < FIRST_FAULT:
            return Replay(events, caveat=self._too_rare(np.asarray(run.shares)))
        state = reprlib.repr(jax.tree.map(lambda leaf: leaf.tolist(), run.state))
        look = f" See it with jg.history(model, theta, key=key, index={index})."
        fault = ValueError(
            f"{self.process.faults[status]}. This was after {events:,} events of "
            f"replication {index}, at time {float(run.time):g} in the state {state}."
            + (look if scheme.replay_as == "random" else "")
        )
        return Replay(events, fault)

    def _too_rare(self, shares: np.ndarray) -> str:
        """Describe any memoryless clock whose share of the rate one uniform cannot resolve."""
        is_lost = (shares > 0) & (shares < _FEWEST_FLOATS * np.finfo(shares.dtype).eps)
        if not is_lost.any():
            return ""
        name = self.process.transitions.title(self.process.memoryless[is_lost][0])
        return (
            f"The estimate may be biased: the clock {name!r} has only {shares[is_lost][0]:.1g} of "
            f"the total rate, which {shares.dtype} cannot resolve, so it fires too rarely or too "
            "often. Turn on jax_enable_x64."
        )


def process_of(problem: Problem) -> SemiMarkovProcess:
    """Give the process of a problem that is known to be an event model."""
    assert isinstance(problem, EventProblem)
    return problem.process


def _last_state(
    problem: EventProblem, theta: Array, scheme: Independent, unit: Array, copy: Array
) -> Run:
    def run() -> Run:
        u = scheme.streams(jnp.uint32(unit)[None], jnp.uint32(copy)[None]).block(0, problem.size)
        return problem.process.finish(problem.parameters.unflatten(theta), u[:, 0], watches=True)[0]

    return in_one_lane(run)

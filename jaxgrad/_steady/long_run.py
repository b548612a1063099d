"""A model's long run: how soon it forgets its start, and how a budget is cut into runs of it.

A chain's lengths are in steps. An event model's are in events, and become times when it is run.
"""

import dataclasses
from typing import ClassVar

from jaxgrad._common.trees import Array
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.problem import Problem
from jaxgrad._steady import events
from jaxgrad._steady.periods import Period, period_of, varies_with_time
from jaxgrad._steady.run_lengths import RunLengths, plan_runs
from jaxgrad._steady.schedules import hidden_schedule
from jaxgrad._steady.settling import Settling, settle
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.auto import rival_of_pairs
from jaxgrad.methods.events.needed import holding_for, needed_terms
from jaxgrad.methods.shared.base import Method

_DRIFTS = (
    "After {:,} steps its mean cost still drifts, or depends on the run. It may have no steady "
    "state, like a queue with a load of 1 or more. If it has one, raise the budget."
)


@dataclasses.dataclass
class LongRun:
    """The long run of a chain at one theta. Making one runs the pilot that finds the warm-up.

    Attributes:
        warmup: The user's warm-up, or None to take the pilot's.
        stages: The number of stages, each with runs twice as long as the one before.
        settling: What the pilot saw.
        trouble: Why the model has no steady state within the budget, or "" if it has one.
    """

    problem: Problem
    theta: Array
    scheme: Independent
    budget: int
    warmup: int | None
    stages: int

    designs: ClassVar[tuple[str, ...]] = ("replications", "growing", "batch_means", "regenerative")

    def __post_init__(self) -> None:
        self.settling = self._settle()
        self.trouble = "" if self.settling.settled else _DRIFTS.format(self.settling.steps)

    @property
    def memory(self) -> int:
        """Give the steps in which the model forgets its start, or a guess if it never does."""
        return self.settling.steps if self.settling.settled else self.settling.steps // 4

    @staticmethod
    def as_a_chain(problem: Problem) -> Problem:
        """Give the chain whose steps the pilot follows."""
        return problem

    def _settle(self) -> Settling:
        return settle(self.problem, self.theta, self.scheme, self.budget, False)

    def find_period(self, power: float) -> None:
        """Make later plans count whole periods, if the model varies with time."""

    def plan(self, power: float) -> list[RunLengths]:
        """Plan each stage, with about n runs of length `n ** power`."""
        return plan_runs(self.budget, power, self.memory, self.warmup, self.stages, 2)

    def resized(self, horizon: float, warmup: float) -> Problem:
        """Make the problem whose output is the mean cost of a run with these lengths."""
        return self.problem.resized(int(horizon), int(warmup), "mean")

    def rival(self) -> Method | None:
        """Give a method that a pilot should try beside the default, if one may be far better."""
        return None


class LongRunOfEvents(LongRun):
    """The long run of an event model, whose rates or shifts may repeat."""

    problem: EventProblem
    designs = ("replications", "growing")
    _period = Period()

    @staticmethod
    def as_a_chain(problem: Problem) -> Problem:
        assert isinstance(problem, EventProblem)
        return events.event_by_event(problem)

    def _settle(self) -> Settling:
        chain, varies = self.as_a_chain(self.problem), varies_with_time(self.problem)
        return settle(chain, self.theta, self.scheme, self.budget, varies)

    @property
    def _gap(self) -> float:
        return events.mean_gap(self.settling)

    def find_period(self, power: float) -> None:
        problem, theta, runs = self.problem, self.theta, self.settling.states
        first, last = self.plan(power)[0], self.plan(power)[-1]
        self._period = period_of(problem, theta, runs.state, self._gap, self.budget, first)
        self.trouble = self._period.trouble or self.trouble
        if not (self._period.length or self.trouble):
            self.trouble = hidden_schedule(problem, theta, self.scheme, runs, self._gap, last)

    def plan(self, power: float) -> list[RunLengths]:
        power = min(power, 1)  # A longer run does nothing for the noise of a term at its end.
        period = self._period.length
        return plan_runs(self.budget, power, self.memory, self.warmup, self.stages, 8, period)

    def resized(self, horizon: float, warmup: float) -> Problem:
        return events.resized(self.problem, self._gap, horizon, warmup)

    def rival(self) -> Method | None:
        """Give `LR`, if it applies and lifetimes shift with theta. Pairs may then never merge."""
        kinds = needed_terms(self.problem, holding_for(self.problem))
        rival = rival_of_pairs(self.problem) if any(kind.exchanges for kind in kinds) else None
        return rival[1] if rival else None


def kind_of_long_run(problem: Problem) -> type[LongRun]:
    """Give the class that suits a problem."""
    return LongRunOfEvents if isinstance(problem, EventProblem) else LongRun

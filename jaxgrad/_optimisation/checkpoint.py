"""The one format in which an optimisation is kept, so that it can resume."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxgrad._common.trees import Array, Record
from jaxgrad._optimisation.descent import Schedule
from jaxgrad._optimisation.driver import DescentState


class Stage(NamedTuple):
    """A stage is one part of the work, such as a pilot, a descent or a selection."""

    result: Any
    runs: int = 0
    side_paths: float = 0.0
    drawn: int = 0  # The selector has used so many replications so far.
    points: Array = np.zeros(0)  # The stage adds these points to the trajectory.


@dataclasses.dataclass(frozen=True, eq=False)
class Checkpoint(Record):
    """A run so far. The key fixes every stage, so to resume is to skip the work that is done.

    Attributes:
        identity: The arguments that must be the same when it resumes, by name.
        stages: With a budget, those that are finished. Otherwise the one descent, finished or not.
    """

    identity: dict[str, Any]
    stages: list[Stage]

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "entries" in stored:  # An earlier release stored a run on a budget in this format.
            names = "key", "budget", "maximize", "theta0"
            identity = dict(zip(names, stored["identity"], strict=True))
            stored = {"identity": identity, "stages": stored["entries"]}
        vars(self).update(stored)

    @classmethod
    def of_descent(cls, state: DescentState) -> "Checkpoint":
        return cls(identity_of(state.schedule), [Stage(state)])

    @classmethod
    def resumed(cls, state: object, identity: dict[str, Any]) -> "Checkpoint":
        """Resume from the `state` that a caller passes, if that belongs to the same run."""
        if state is None:
            return cls(identity, [])
        if isinstance(state, DescentState):  # Earlier releases stored a descent in this format.
            state = cls.of_descent(state)
        if not isinstance(state, Checkpoint) or set(state.identity) != set(identity):
            raise TypeError(
                "state must be the .state of a result of minimize with the same arguments, not "
                f"this {type(state).__name__}."
            )
        for name, value in identity.items():
            if not np.array_equal(state.identity[name], value):
                raise ValueError(
                    f"This state comes from a run with another {name}. Resume with the same one."
                )
        return cls(identity, list(state.stages))

    @property
    def runs(self) -> int:
        return sum(stage.runs for stage in self.stages)

    @property
    def side_paths(self) -> float:
        return sum(stage.side_paths for stage in self.stages)

    def trajectory(self, start: Array) -> tuple[np.ndarray, np.ndarray]:
        """Give the points of a run on a budget, and the runs that each had taken."""
        ends = np.cumsum([stage.runs for stage in self.stages])
        spent = [
            np.linspace(end - stage.runs, end, len(stage.points) + 1)[1:]
            for stage, end in zip(self.stages, ends, strict=True)
        ]
        points = np.vstack([start, *(stage.points for stage in self.stages)])
        return points, np.concatenate([[0], *spent]).astype(int)


def identity_of(schedule: Schedule) -> dict[str, Any]:
    """Give the identity of a descent, under the names of the arguments that set it."""
    names = "key", "steps", "average", "maximize", "theta0", "gain"
    return dict(zip(names, schedule, strict=False))

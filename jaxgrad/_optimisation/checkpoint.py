"""The account of a run on a budget, from which it can resume."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxgrad._common.trees import Array, Record


class Stage(NamedTuple):
    """A finished part of the work."""

    result: Any
    runs: int
    side_paths: float
    drawn: int  # by the judge, so far
    points: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Checkpoint(Record):
    """A run so far. The key fixes every part, so to resume is to skip those that are done."""

    identity: tuple[Array, ...]
    entries: list[Stage]

    @property
    def runs(self) -> int:
        return sum(entry.runs for entry in self.entries)

    @property
    def side_paths(self) -> float:
        return sum(entry.side_paths for entry in self.entries)

    def trajectory(self, start: Array) -> tuple[np.ndarray, np.ndarray]:
        """Its points, and the runs that each had taken."""
        ends = np.cumsum([entry.runs for entry in self.entries])
        spent = [
            np.linspace(end - e.runs, end, len(e.points) + 1)[1:]
            for e, end in zip(self.entries, ends, strict=True)
        ]
        points = np.vstack([start, *(entry.points for entry in self.entries)])
        return points, np.concatenate([[0], *spent]).astype(int)

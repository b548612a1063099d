"""How far the integral of a gradient is from the change in value, replication by replication."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SLACK = 0.01  # A discrepancy may be this share of the change that the gradient foresees.


class Evaluation(NamedTuple):
    """An evaluation holds one chunk's values at a theta and its slopes along a move, by output."""

    values: np.ndarray
    slopes: np.ndarray


class Discrepancy(NamedTuple):
    """The integral of the slope over an interval less the change in value, by output and lane."""

    samples: np.ndarray
    # Each output is allowed this much for the quadrature's own error and for rounding.
    tolerance: np.ndarray
    slopes: np.ndarray

    @classmethod
    def over(cls, points: Sequence[Evaluation], length: float, eps: float) -> "Discrepancy":
        """Compute the discrepancy from evaluations at an interval's ends and perhaps its middle."""
        first, last = points[0], points[-1]
        integral = length * (first.slopes + last.slopes) / 2
        error = length * (last.slopes - first.slopes) / 8
        if len(points) == 3:
            error = (length * points[1].slopes - integral) * 2 / 3
            integral = integral + error
        rounding = 32 * eps * np.abs(first.values)
        tolerance = np.abs(error.mean(-1)) + (_SLACK * np.abs(integral) + rounding).mean(-1)
        return cls(integral - (last.values - first.values), tolerance, integral)

    @classmethod
    def pooled(cls, parts: Sequence["Discrepancy"]) -> "Discrepancy":
        samples, tolerances, slopes = zip(*parts, strict=True)
        return cls(np.hstack(samples), np.mean(tolerances, 0), np.hstack(slopes))

    @property
    def lanes(self) -> int:
        return self.samples.shape[-1]

    @property
    def mean(self) -> np.ndarray:
        return self.samples.mean(-1)

    @property
    def stderr(self) -> np.ndarray:
        return self.samples.std(-1) / math.sqrt(max(self.lanes - 1, 1))

    @property
    def scores(self) -> np.ndarray:
        """Count the standard errors by which each output's mean exceeds its tolerance."""
        return (np.abs(self.mean) - self.tolerance) / (self.stderr + 1e-300)

    @property
    def has_jumps(self) -> np.ndarray:
        """Tell for each output whether some lane changed far more than any slope foresaw."""
        foreseen = np.abs(self.slopes).max(-1) + 16 * self.tolerance
        return np.abs(self.samples).max(-1) > 8 * foreseen

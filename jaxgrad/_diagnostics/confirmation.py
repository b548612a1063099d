"""Confirms, on fresh replications, a discrepancy that the difference check has seen.

The gradient is integrated by Simpson's rule over two neighbouring intervals. The discrepancy must
show on both, which clears a jump of the mean itself near theta. Shorter intervals must not
contradict it, which clears curvature.
"""

import dataclasses
import math
import time
from collections.abc import Iterator

import numpy as np

from jaxgrad._diagnostics.audit import MOST_MEASURED, Bias
from jaxgrad._diagnostics.discrepancy import Discrepancy, Evaluation
from jaxgrad._diagnostics.probe import Probe

FIRST_LANES, MOST_LANES = 2**14, 2**17  # A first look takes so many lanes, and any look at most.
SHORTENING = 8  # A move that proves too long is divided by this.
_CERTAIN = 4.0  # A discrepancy of so many standard errors is not put down to chance.
_UNSEEN = 10  # So many jumps may be expected in a sample in which, by chance, none occurs.


@dataclasses.dataclass(frozen=True)
class Confirmation:
    """The work of confirming a discrepancy in one output."""

    probe: Probe
    output: int

    def biases(self, move: np.ndarray) -> dict[int, Bias] | None:
        """Give the bias in each parameter that shows one, or None if nothing is confirmed."""
        for _ in range(3):
            if not (found := self._measured(move)):
                return None
            if not self._is_contradicted(found, move / SHORTENING):
                return self._blame(move, found)
            move = move / SHORTENING
        return None

    @property
    def _patience(self) -> float:
        """Give the seconds that one measurement may take."""
        return max(1.0, 2 * self.probe.task.seconds)

    def _sides(self, move: np.ndarray) -> Iterator[list[Discrepancy]]:
        """Give the discrepancy per move on both intervals, each time that the samples double.

        The intervals lie on either side of theta, or else both on the side that is allowed.
        """
        probe, output, shares = self.probe, self.output, np.linspace(-1, 1, 5)
        if not (points := probe.fresh_chunk(move, list(shares))):
            points = probe.fresh_chunk(move, list(shares := np.linspace(0, 1, 5)))
        parts: list[list[Discrepancy]] = [[], []]
        length, deadline = shares[2] - shares[0], time.perf_counter() + self._patience
        while points:
            own = [Evaluation(p.values[output, None], p.slopes[output, None]) for p in points]
            for side, interval in zip(parts, (own[:3], own[2:]), strict=True):
                found = Discrepancy.over(interval, length, probe.eps)
                side.append(Discrepancy(*(field / length for field in found)))
            count, lanes = len(parts[0]), len(parts[0]) * parts[0][0].lanes
            is_last = time.perf_counter() > deadline or lanes >= MOST_LANES
            if is_last or (count & (count - 1) == 0 and lanes >= 256):
                yield list(map(Discrepancy.pooled, parts))
            points = None if is_last else probe.fresh_chunk(move, list(shares))

    def _measured(self, move: np.ndarray) -> Discrepancy | None:
        """Measure the discrepancy over both intervals, or give None if either is in doubt."""
        for sides in self._sides(move):
            if self._is_certain(sides, move):
                return Discrepancy(*((a + b) / 2 for a, b in zip(*sides, strict=True)))
            if any(np.abs(s.mean) + _CERTAIN * s.stderr <= s.tolerance for s in sides):
                break
            if sides[0].lanes >= FIRST_LANES and min(s.scores.item() for s in sides) < 1:
                break
        return None

    def _stderr(self, side: Discrepancy, move: np.ndarray) -> float:
        """Give a standard error that allows for rare slopes which only the estimate has met."""
        unseen = max(move**2 @ self.probe.variances[:, self.output] - 4 * side.slopes.var(), 0)
        return math.sqrt(side.stderr.item() ** 2 + unseen / side.lanes)

    def _is_certain(self, sides: list[Discrepancy], move: np.ndarray) -> bool:
        def margin(side: Discrepancy, jump: float) -> float:
            noise = _CERTAIN * self._stderr(side, move) + _UNSEEN * jump / side.lanes
            return (np.abs(side.mean) - side.tolerance).item() - noise

        if sides[0].mean * sides[1].mean <= 0 or min(margin(side, 0) for side in sides) <= 0:
            return False
        # A jump term is there in every replication, however rarely the jump itself is crossed.
        task = self.probe.task
        if not (task.method._side_paths(task.problem) and sides[0].slopes.any()):
            return True
        extent = self.probe.extent[self.output]  # The extent is 0 if the jump lies beyond any draw.
        return extent > 0 and min(margin(side, extent) for side in sides) > 0

    def _is_contradicted(self, found: Discrepancy, shorter: np.ndarray) -> bool:
        """Tell whether a shorter move, which meets fewer jumps, shows a far smaller bias."""
        for sides in self._sides(shorter):
            samples = SHORTENING * (sides[0].samples + sides[1].samples) / 2
            expected = found.stderr * math.sqrt(SHORTENING * found.lanes / samples.size)
            stderr = max(samples.std() / math.sqrt(samples.size), expected.item())
            shortfall = np.abs(found.mean) - np.sign(found.mean) * samples.mean()
            shortfall -= SHORTENING * sides[0].tolerance
            if shortfall > max(_CERTAIN * stderr, abs(found.mean) / 2):
                return True
            if samples.size >= 4 * found.lanes:
                break
        return False

    def _blame(self, move: np.ndarray, found: Discrepancy) -> dict[int, Bias]:
        """Find the bias in each parameter that shows one when it moves alone."""
        biases, deadline = {}, time.perf_counter() + 2 * self._patience
        is_the_output = np.arange(self.probe.task.problem.outputs.size) == self.output
        for p in range(min(len(move), MOST_MEASURED)):
            if time.perf_counter() > deadline:
                break
            alone = np.where(np.arange(len(move)) == p, move, 0)
            if seen := found if len(move) == 1 else self._measured(alone):
                per_unit = np.where(is_the_output, 1 / move[p], 0)
                size = np.abs(per_unit)
                mean, stderr = seen.mean * per_unit, seen.stderr * size
                biases[p] = Bias(mean, stderr, size, seen.tolerance * size)
        return biases

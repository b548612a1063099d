"""Finds where in the normal space an output exceeds a level, and fits a proposal to that region.

Subset simulation (Au and Beck, 2001) raises a threshold step by step, and moves its points within
each new event by the preconditioned Crank-Nicolson walk. It follows the output uphill, so it can
miss a region that only opens late. Points drawn with a wide scale find such regions by chance, and
join those of the last step. Two rounds of importance sampling then weigh the regions rightly.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._model.problem import Problem
from jaxgrad._rare.levels import LEAST_CHANCE, NotReachedError, next_level
from jaxgrad._rare.normal_space import coin_places, dimension, outputs_at
from jaxgrad._rare.proposal import Proposal, fitted

_KEPT, _MOVES, _ACCEPTED = 0.1, 3, 0.4  # A step keeps this share of the points, and moves them.
_NOT_RARE = 0.1  # An event with this chance is sampled as it comes.
_WIDE_SCALES = 1.6, 2.2, 3.0, 4.0
_WIDE_SHARE = 0.2  # The regions that wide points have found get this share of the first fit.
_MOST_STALLS = 4


class Piloted(NamedTuple):
    """What a pilot has learnt.

    Attributes:
        level: The level of the event.
        chance: Its probability, by the last round of importance sampling.
        by_subsets: Its probability by subset simulation, which is rough but independent of that.
        points, weights: The last round's points in the event, and their shares of its probability.
    """

    proposal: Proposal
    level: float
    chance: float
    by_subsets: float
    points: np.ndarray
    weights: np.ndarray


class TailPilot:
    """The search at one theta, for a given budget of runs in all.

    Attributes:
        spent: The runs so far. It gives up at two thirds of the budget.
    """

    def __init__(self, problem: Problem, theta: Array, key_data: Array, budget: int) -> None:
        self._problem, self._theta, self._most = problem, theta, 2 * budget // 3
        self._generator = np.random.default_rng(np.asarray(key_data))
        self._size = int(np.clip(2 ** math.floor(math.log2(budget / 160)), 64, 2048))
        self._dimension, self._stride, self.spent = dimension(problem), 0.6, 0
        self._highest = -np.inf

    def run(self, level: float = np.inf, chance: float = 0.0) -> Piloted:
        """Pilot the event of exceeding a level, or else the tail that has this chance."""
        points = self._normals(self._size)
        outputs = self._outputs(points)
        if chance >= _NOT_RARE or (outputs > level).mean() >= _NOT_RARE:
            level = float(np.quantile(outputs, 1 - chance)) if chance else level
            points, share = points[outputs > level], max(chance, (outputs > level).mean())
            weights = np.full(len(points), 1 / max(len(points), 1))
            return Piloted(Proposal.nominal(self._dimension), level, share, share, points, weights)
        points, level, by_subsets = self._climb(points, outputs, level, chance)
        found = self._from_afar(level)
        if not len(points) + len(found):
            raise NotReachedError(self._highest, by_subsets)
        shares = [(1 - _WIDE_SHARE) / max(len(points), 1), _WIDE_SHARE / max(len(found), 32)]
        weights = np.repeat(shares, [len(points), len(found)])
        proposal = fitted(np.vstack([points, found]), weights, None, repeats=3)
        return self._refined(proposal, level, by_subsets if len(points) else 0.0)

    def weighted_outputs(self, proposal: Proposal, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw some outputs from a proposal, and give them with their likelihood ratios."""
        size, outputs, weights = max(2**22 // self._dimension, 1), [], []
        for start in range(0, count, size):
            points = proposal.draw(self._generator, min(size, count - start))
            outputs.append(self._outputs(points).astype(self._theta.dtype))
            weights.append(np.exp(proposal.log_weights(points)))
        return np.concatenate(outputs), np.concatenate(weights)

    def _climb(
        self, points: np.ndarray, outputs: np.ndarray, level: float, wanted: float
    ) -> tuple[np.ndarray, float, float]:
        """Give points above the level, that level, and its chance.

        If the climb stalls there are no points, and the chance is that of its last threshold.
        """
        threshold, chance, stalls = -np.inf, 1.0, 0
        most = self._most - 12 * self._size
        while self.spent < most and chance > LEAST_CHANCE and stalls < _MOST_STALLS:
            is_last = wanted > _KEPT * chance
            higher = next_level(outputs, level, wanted / chance if is_last else _KEPT)
            if higher is None:  # All the outputs tie, so the points wander to find a higher one.
                points, outputs = self._moved(points, outputs, threshold, _MOVES)
                stalls += 1
                continue
            threshold, passed = higher, np.flatnonzero(outputs > higher)
            chance, stalls = chance * len(passed) / len(outputs), 0
            parents = np.resize(passed, len(outputs))
            is_last |= threshold == level
            points, outputs = self._moved(
                points[parents], outputs[parents], threshold, _MOVES * (1 + is_last)
            )
            if is_last:
                return points, threshold, chance
        return points[:0], threshold if wanted else level, chance

    def _from_afar(self, level: float) -> np.ndarray:
        """Find points above the level by wide draws, and let them drift to the likeliest nearby."""
        scales = np.resize(np.array(_WIDE_SCALES, np.float32), 2 * self._size)[:, None]
        outputs = self._outputs(points := scales * self._normals(len(scales)))
        passed = np.flatnonzero(outputs > level)
        nearest = passed[np.argsort((points[passed] ** 2).sum(1))[: self._size // 4]]
        if not len(nearest):
            return points[:0]
        parents, self._stride = np.resize(nearest, self._size // 4), 0.5
        return self._moved(points[parents], outputs[parents], level, 16)[0]

    def _moved(
        self, points: np.ndarray, outputs: np.ndarray, threshold: float, moves: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Walk the points, by steps that keep the normal law given an output over the threshold."""
        for _ in range(moves):
            noise = self._stride * self._normals(len(points))
            trials = math.sqrt(1 - self._stride**2) * points + noise
            is_taken = (own := self._outputs(trials)) > threshold
            points = np.where(is_taken[:, None], trials, points)
            outputs = np.where(is_taken, own, outputs)
            self._stride = min(self._stride * math.exp(1.5 * (is_taken.mean() - _ACCEPTED)), 0.95)
        return points, outputs

    def _refined(self, proposal: Proposal, level: float, by_subsets: float) -> Piloted:
        """Fit the proposal again to its own weighted draws, which are independent."""
        for _ in range(2):
            source = proposal.defended()
            points = source.draw(self._generator, 3 * self._size)
            if not len(points := points[self._outputs(points) > level]):
                raise NotReachedError(min(self._highest, level), max(by_subsets, LEAST_CHANCE))
            logs = source.log_weights(points)
            weights = np.exp(logs - logs.max())
            chance = math.exp(logs.max()) * weights.sum() / (3 * self._size)
            # A point with an extreme weight calls for a component, but must not be the only one.
            proposal = fitted(points, np.minimum(weights, weights.sum() / 20), proposal)
        if chance < LEAST_CHANCE:
            raise NotReachedError(level, LEAST_CHANCE)
        if len(proposal.shares) > 1 and coin_places(self._problem).any():
            proposal = proposal.with_overall(points, weights)
        return Piloted(
            proposal.defended(), level, chance, by_subsets, points, weights / weights.sum()
        )

    def _normals(self, count: int) -> np.ndarray:
        return self._generator.standard_normal((count, self._dimension), np.float32)

    def _outputs(self, points: np.ndarray) -> np.ndarray:
        """Run the model. An output of NaN counts as below every level, as it may lie far out."""
        outputs = outputs_at(self._problem, self._theta, points).astype(np.float64)
        outputs = np.where(np.isnan(outputs), -np.inf, outputs)
        self.spent += len(points)
        self._highest = max(self._highest, outputs.max())
        return outputs

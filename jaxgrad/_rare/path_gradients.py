"""The three ways in which splitting gives a gradient, each of which runs waves of populations."""

import math

import numpy as np

from jaxgrad._common.trees import Array, in_float64
from jaxgrad._rare.forks import ForkingPaths, can_fork
from jaxgrad._rare.paths import Aim, ChainPaths, Paths
from jaxgrad._rare.splitting import SplittingStage, by_population, resampled, split, through
from jaxgrad._rare.swarm import Mover, Swarm, moving_leaves
from jaxgrad.engine.moments import jackknife
from jaxgrad.methods.shared.setting import Setting

WAVE, TRIAL = 8, 64  # A wave has so many populations. One that only measures has this size of each.
_CHANGE = 0.6  # A difference's step should change the logarithm of the probability by so much.


def is_scored(paths: Paths) -> bool:
    """Tell whether theta acts on the height through the laws alone."""
    return paths.has_scores and not moving_leaves(paths.problem, paths).height


def gradient_for(mover: Mover, stages: list[SplittingStage]) -> "ByScores":
    """Choose the way to the gradient, given the mover that has run the pilot."""
    if is_scored(mover.paths):
        return ByScores(mover, stages)
    return ByForks(mover, stages) if can_fork(mover.paths) else ByDifferences(mover, stages)


class ByScores:
    """Each particle carries the score of its ancestors' steps, whose mean is the gradient."""

    label = "likelihood ratios"

    def __init__(self, mover: Mover, stages: list[SplittingStage]) -> None:
        self.mover, self.stages = mover, stages

    @property
    def steps(self) -> int:
        """Count the steps so far, with the pilot's."""
        return self.mover.steps

    def wave(self, size: int) -> np.ndarray:
        """Run populations of this size, and give each a row that starts with its probability."""
        *_, last = split(self.mover, self.stages, WAVE, size)
        return _scored_rows(self.mover, last)

    def summary(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the probability and its gradient as one vector, and their standard errors."""
        return rows.mean(0), rows.std(0, ddof=1) / len(rows) ** 0.5


def _scored_rows(mover: Mover, last: Swarm) -> np.ndarray:
    scores = mover.slope(last, lambda particle: particle.log_likelihood)
    return by_population(last, np.vstack([np.ones(last.size), scores]), WAVE)


class ByForks(ByScores):
    """The sides of the particles' forks go through the levels too, as a second swarm.

    A side's `slopes` hold the direction of its signed weight, and its `weight` the size.
    """

    label = "jump terms"

    def __init__(self, mover: Mover, stages: list[SplittingStage]) -> None:
        super().__init__(mover, stages)
        rise = mover.aim.level - stages[0].level
        steepness = math.log(stages[0].chance / stages[-1].chance) / rise if rise else 0.0
        self._aim = Aim(mover.aim.level, max(steepness, 1e-20))
        self._scale = np.asarray(Setting(1, *mover.paths.problem.box).scale_of(mover.theta))
        self._sides: list[Swarm] = []
        paths, key_data = _forking(mover.paths), np.append(mover.key_data, np.uint32(1))
        self._main = Mover(paths, mover.theta, self._aim, key_data, True, on_pause=self._collect)

    @property
    def steps(self) -> int:
        return self.mover.steps + 3 * self._main.steps  # A step with a fork is taken three times.

    def wave(self, size: int) -> np.ndarray:
        gradients, self._sides = np.zeros((WAVE, len(self._scale))), []
        for stage, main in zip(
            self.stages, split(self._main, self.stages, WAVE, size), strict=True
        ):
            sides, self._sides = self._sides, []
            if sides:
                gradients += self._arrived(joined := Swarm.joined(sides))
                self._sides = self._on_their_way(joined, stage, size)
            last = main
        gradients += sum(map(self._arrived, self._sides))
        return _scored_rows(self._main, last) + np.column_stack([np.zeros(WAVE), gradients])

    def _collect(self, swarm: Swarm) -> None:
        """Make particles of the two sides of each particle's fork."""
        fork = swarm.particle.fork
        weights = fork.priority * self._main.slope(swarm, lambda particle: particle.fork.direction)
        sizes = np.abs(self._scale[:, None] * weights).sum(0, dtype=float)
        for side, sign in [(fork.plus, 1), (fork.minus, -1)]:
            directions = sign * weights / np.where(sizes == 0, 1, sizes)
            own = swarm._replace(particle=side, slopes=[directions], weight=swarm.weight * sizes)
            self._sides.append(own.at(np.flatnonzero(sizes != 0)))

    def _arrived(self, sides: Swarm) -> np.ndarray:
        return by_population(
            sides, sides.slopes[0] * (sides.particle.height > self._aim.level), WAVE
        )

    def _on_their_way(self, sides: Swarm, stage: SplittingStage, size: int) -> list[Swarm]:
        """Take the sides that are still short of the event through a stage."""
        sides = sides.at(
            np.flatnonzero((sides.particle.height <= self._aim.level) & ~sides.particle.is_over)
        )
        if not sides.size:
            return []
        nearness = np.asarray(self._aim.nearness(sides.particle), float)
        return [through(self.mover, resampled(sides, size, self.mover.generator, nearness), stage)]


def _forking(paths: Paths) -> ChainPaths:
    return paths.problem.cache.get(ForkingPaths, lambda: ForkingPaths(paths.problem, True))


class ByDifferences(ByScores):
    """Further populations run above and below theta, in each parameter, through the same levels.

    The logarithm of a tail's probability is nearly linear over a step that changes it by about 1.
    So its central difference has little noise, and a bias that is far smaller.
    """

    label = "central differences of its logarithm"

    def __init__(self, mover: Mover, stages: list[SplittingStage]) -> None:
        super().__init__(mover, stages)
        scale = Setting(1, *mover.paths.problem.box).scale_of(mover.theta)
        self._pairs = [self._pair(unit) for unit in np.diag(scale)]

    def wave(self, size: int) -> np.ndarray:
        points = [self.mover.theta, *(point for pair in self._pairs for point in pair)]
        return np.column_stack([self._chances(point, size) for point in points])

    def summary(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spans = in_float64([(above - below).sum() for above, below in self._pairs])[:, None]

        def both(means: Array) -> list[Array]:
            return [np.vstack([means[0], means[0] * np.log(means[1::2] / means[2::2]) / spans])]

        (means,), (stderrs,) = jackknife(both, rows.T)
        return np.asarray(means), np.nan_to_num(stderrs, nan=np.inf)

    def _chances(self, theta: Array, size: int) -> np.ndarray:
        own, self.mover.theta = self.mover.theta, theta
        try:
            return super().wave(size)[:, 0]
        finally:
            self.mover.theta = own

    def _pair(self, unit: np.ndarray) -> list[np.ndarray]:
        """Choose a point on each side of theta, along one parameter whose scale is `unit`."""
        theta, box = self.mover.theta, self.mover.paths.problem.box
        share, most = 0.01, 0.05 if theta @ unit else 4.0
        for _ in range(6):
            pair = [
                np.clip(theta + sign * share * unit, *box).astype(theta.dtype) for sign in (1, -1)
            ]
            above, below = (self._chances(point, 2 * TRIAL).mean() + 1e-300 for point in pair)
            change = max(abs(math.log(above / below)) / 2, 1e-9)
            better = min(share * np.clip(_CHANGE / change, 1 / 8, 4), most)
            if 0.6 < better / share < 1.6:
                break
            share = better
        return pair

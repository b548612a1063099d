"""Splitting with a fixed effort (Garvels, 2000), for the chance that a path climbs to a level.

A population of particles runs until each has passed the next of some levels, or has ended. Those
that have passed are copied until there are as many as before, and each copy stands for a share of
their probability. With the levels fixed by a pilot, the weight that is left after the last one is
unbiased. So is its sum with any function of the particles' whole paths, such as their scores.

Particles of one population share ancestors. So the error bars come from independent populations.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxgrad._rare.levels import LEAST_CHANCE, NotReachedError, next_level
from jaxgrad._rare.swarm import Mover, Swarm

_KEPT = 0.25  # About this share of a population passes each level.
_FEWEST, _MOST = 128, 2048  # The pilot has so many particles.
_MOST_STALLS = 3
_LOST = 0.02  # This share of the particles that passed a level in the pilot fell below its floor.


class SplittingStage(NamedTuple):
    """The way to one level, as the pilot has seen it.

    Attributes:
        floors: Below each of these heights, so few particles recover that most are not followed.
        steps: The mean number of steps that a particle takes.
        chance: The probability of reaching this level from the start.
    """

    level: float
    floors: tuple[float, ...]
    steps: float
    chance: float


def pilot(mover: Mover, budget: int) -> tuple[list[SplittingStage], float]:
    """Choose the stages with at most half of a budget, and give the steps of a plain run too."""
    stages: list[SplittingStage] = []
    size = int(np.clip(budget // 100, _FEWEST, _MOST))
    swarm, chance, stalls, reached, plain = mover.start(1, size), 1.0, 0, -np.inf, 0.0
    while chance > LEAST_CHANCE and stalls < _MOST_STALLS and mover.steps <= budget * plain / 2:
        before = mover.steps
        highest = mover.climb(swarm, mover.aim.level, stages[-1].floors[1:] if stages else ())[1]
        each = max((mover.steps - before) / swarm.size, 1)
        plain, reached = plain or each, max(reached, float(highest.max()))
        level = next_level(highest.astype(np.float64), mover.aim.level, _KEPT)
        passed = (
            None
            if level is None
            else mover.climb(swarm, level, stages[-1].floors[1:] if stages else ())[0]
        )
        if level is None or passed is None or not passed.size:
            swarm, stalls = resampled(swarm, 4 * swarm.size, mover.generator), stalls + 1
            continue
        chance, stalls = float(passed.weight.sum()), 0
        stages.append(SplittingStage(level, _floors(passed, swarm, level), each, chance))
        if level == mover.aim.level:
            return stages, plain
        affordable = (budget * plain / 2 - mover.steps) / (40 * each)
        swarm = resampled(passed, int(np.clip(affordable, _FEWEST, _MOST)), mover.generator)
    raise NotReachedError(reached, chance)


def _floors(passed: Swarm, started: Swarm, level: float) -> tuple[float, ...]:
    """Put floors below the heights from which the pilot's particles still came to a level."""
    lowest = np.append(passed.lowest, np.quantile(started.particle.height, _LOST, method="lower"))
    first = min(float(np.quantile(lowest[:-1], _LOST, method="lower")), lowest[-1])
    depth = float(np.median(passed.particle.height)) - first
    if passed.size < 32 or not 0 < depth < np.inf:
        return ()
    return tuple(first - depth * np.array([0.01, 0.8, 1.6]))


def resampled(
    swarm: Swarm, size: int, generator: np.random.Generator, importance: Any = 1.0
) -> Swarm:
    """Copy each population's particles, by systematic sampling, until it has so many.

    A particle's copies are in proportion to its weight times its importance, which must not be 0.
    """
    order, masses = np.argsort(swarm.population, kind="stable"), swarm.weight * importance
    totals = np.bincount(swarm.population, masses)
    alive = np.flatnonzero(totals)
    ends = np.cumsum((masses / totals[swarm.population])[order])
    offsets = (np.arange(size) + generator.uniform(1e-6, 1 - 1e-6, (len(alive), 1))) / size
    points = (np.arange(len(alive))[:, None] + offsets).ravel()
    swarm = swarm._replace(weight=totals[swarm.population] / size / importance)
    return swarm.at(order[np.minimum(np.searchsorted(ends, points), swarm.size - 1)])


def through(mover: Mover, swarm: Swarm, stage: SplittingStage) -> Swarm:
    """Run a swarm through a stage, and give the particles that pass its level."""
    return mover.climb(swarm, stage.level, stage.floors, max(int(stage.steps), 8))[0]


def split(
    mover: Mover, stages: list[SplittingStage], populations: int, size: int
) -> Iterator[Swarm]:
    """Start some populations, and yield the particles that have passed each level in turn."""
    swarm = mover.start(populations, size)
    for number, stage in enumerate(stages):
        if swarm.size:
            swarm = through(
                mover, resampled(swarm, size, mover.generator) if number else swarm, stage
            )
        yield swarm


def by_population(swarm: Swarm, values: np.ndarray, populations: int) -> np.ndarray:
    """Add up rows of values with the particles' weights, and give a row for each population."""
    return np.stack(
        [np.bincount(swarm.population, row * swarm.weight, populations) for row in values], 1
    )

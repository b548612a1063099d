"""A search by values alone, with wide differences that narrow. It crosses staircases and flats."""

from collections.abc import Iterator

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._optimisation import relative_adam
from jaxgrad._optimisation.selection import Scores, Selector, mean_and_stderr

_WIDEST_AT_FIRST = 0.4  # The first probes span this share of each parameter's scale.
MOST_DIRECTIONS = 12
_ROUNDS = 9  # The runs are shared among so many rounds, if the values are noisy.
_LENGTHS = np.array([0.5, 1, 2, 4])
_TRIED = len(_LENGTHS) + 4


def search(selector: Selector, theta: Array, first_scale: Array, runs: int) -> Iterator[Array]:
    """Give the point after each round, for as long as the runs last."""
    last, recent = selector.spent + runs, [theta, theta]
    size, generator = len(theta), np.random.default_rng(np.asarray(selector.key_data))
    directions = int(np.clip((runs // 8 - _TRIED) // 2, 1, min(size, MOST_DIRECTIONS)))
    cost, radii = 2 * directions + 1 + _TRIED, np.full(size, _WIDEST_AT_FIRST)
    usual = count = max(runs // (_ROUNDS * cost), 2)
    while selector.spent + cost * count <= last and radii.max() > 8 * np.finfo(theta.dtype).eps:
        axes = np.eye(size) if directions == size else _orthogonal(generator, directions, size)
        least = 10 * np.minimum(radii, 0.5) * first_scale
        axes = axes * radii * relative_adam.scale_at(selector.problem, theta, least)
        stencil = selector.compare(
            selector.project(theta + np.vstack([0 * theta, axes, -axes])), count
        )
        moves = np.vstack([_moves(stencil) @ axes, theta - recent[0]])
        points = selector.project(theta + np.vstack([0 * theta, moves]))
        winner = selector.compare(points, count).ranking(0.5)[0]
        recent, theta = [recent[1], theta], points[winner]
        gaps, noise = (figures[1:].reshape(2, -1) for figures in stencil.gaps())
        factors = np.where((np.abs(gaps) > 2 * noise).any(0), _narrowing(winner), 1.5)
        widest = 1.0 if gaps.any() else 1e6  # On a flat, it looks ever farther.
        factors = factors if gaps.any() else 2 * factors
        radii = np.minimum(radii * (factors if directions == size else np.median(factors)), widest)
        if count > 1 and gaps.any():  # One replication will do for a model with no noise.
            count = usual if (noise > 1e-4 * np.abs(gaps).max()).any() else 1
        yield theta


def _narrowing(winner: int) -> float:
    """Choose the narrowing for an axis whose values clearly differ, by the move that won."""
    return {0: 0.5, len(_LENGTHS): 1.5}.get(winner, 0.85)


def _orthogonal(generator: np.random.Generator, count: int, size: int) -> np.ndarray:
    return np.linalg.qr(generator.normal(size=(size, count)))[0].T * np.sqrt(size / count)


def _moves(stencil: Scores) -> np.ndarray:
    """Propose moves: to each axis's parabola's minimum, the best axis, and all that gained."""
    size = len(stencil.objective) // 2
    with np.errstate(all="ignore"):
        centre, up, down = np.split(stencil.objective, [1, 1 + size])
        (slope, noise), bend = mean_and_stderr((up - down) / 2), (up + down - 2 * centre).mean(1)
        trust = slope**2 / (slope**2 + noise**2)
        newton = np.nan_to_num(-trust * slope / np.maximum(bend, np.abs(slope)))
    places = np.argsort(stencil.ranking(1.0))
    up, down = np.split(places[1:], 2)
    better = np.where(np.minimum(up, down) < places[0], np.sign(down - up), 0)
    best = np.sign(down - up) * (np.minimum(up, down) == places[1:].min())
    return np.vstack([np.outer(_LENGTHS, newton), best, better])

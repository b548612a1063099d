"""Chooses the moves of theta along which the difference check compares values and gradients."""

import math
from collections.abc import Iterator

import numpy as np

from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally

_LONGEST = 0.05  # A move is at most this share of a parameter's size.
_LONGEST_WITH_A_LOOP = 0.01  # Further away than this, a `while_loop` may not end.
_SCALE_OF_ZERO = 1e-3  # A parameter of 0 gets this scale, once a scale of 1 has proved too large.
_EFFECT = 0.25  # A move should change the output by this share of its spread.


def moves(task: Task, tally: Tally) -> Iterator[np.ndarray]:
    """Propose a move, and a shorter one in case the first is too long to judge by."""
    theta = np.asarray(task.theta)
    yield (move := _move(task, tally))
    most = _LONGEST * np.where(theta == 0, _SCALE_OF_ZERO, np.abs(theta))
    if (np.abs(move) > most).any():
        yield np.clip(move, -most, most)


def _move(task: Task, tally: Tally) -> np.ndarray:
    """Choose a step in every parameter at once, in a random direction that stays in the bounds.

    A step that is long beside its parameter leads away from zero, so that no sign changes.
    """
    theta, (low, high) = np.asarray(task.theta, float), task.problem.box
    size = np.where(theta == 0, 1, np.abs(theta))
    shortest = 1e-4 * np.minimum(size, np.abs(theta) + 1e-2)
    length = np.minimum(np.maximum(_length_by_effect(task, tally), shortest), _longest(task, size))
    generator = np.random.default_rng(np.asarray(task.scheme.key_data))
    way = generator.uniform(0.6, 1, len(theta)) * generator.choice([-1, 1], len(theta))
    move = length * np.where(length > _LONGEST * size, np.copysign(way, theta), way)
    return np.where((theta + move < low) | (theta + move > high), -move, move)


def _length_by_effect(task: Task, tally: Tally) -> np.ndarray:
    """Give the steps that together have the wanted effect on the most sensitive output."""
    value, gradient = (task.scheme.pooled(moments) for moments in tally.moments[:2])
    spread = np.sqrt(value.squares / value.count) + 0.01 * np.abs(value.mean)
    slope = np.abs(gradient.mean) + np.sqrt(gradient.squares) / gradient.count
    lengths = np.where((slope > 0) & (spread > 0), spread / slope, np.inf).min(-1)
    return _EFFECT * (lengths / math.sqrt(len(lengths)))


def _longest(task: Task, size: np.ndarray) -> np.ndarray:
    """Give the longest step in each parameter.

    A parameter near zero may be a small rate, or a location that happens to be there. So its step
    may exceed its size, but not where that might prolong a loop.
    """
    (coverage, *_), (low, high) = task.method._coverage(task.problem), task.problem.box
    has_loop = coverage.sites.reach.has_while
    if task.problem.has_fixed_length and not has_loop:
        size = np.maximum(size, 1)
    return (_LONGEST_WITH_A_LOOP if has_loop else _LONGEST) * np.minimum(size, high - low)

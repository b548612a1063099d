"""The tail of a path's height by splitting, from the pilot to the checks."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array, in_float64
from jaxgrad._rare import splitting
from jaxgrad._rare.answer import Answer
from jaxgrad._rare.levels import NotReachedError
from jaxgrad._rare.paths import Paths
from jaxgrad._rare.swarm import Mover, moving_leaves
from jaxgrad.engine import host
from jaxgrad.engine.compiling import announced
from jaxgrad.engine.moments import jackknife
from jaxgrad.methods.shared.setting import Setting

_POPULATIONS = 32  # There are at least so many, and they are run in waves of 8.
_WAVE, _TRIAL = 8, 64  # A wave that only measures has populations of this size.
_MOST_PARTICLES, _MOST_NUMBERS = 2**14, 2**21  # These limit one population.
_MOST_SPREAD = 1.0  # With a larger relative spread, the populations' mean is too skewed to trust.
_CHANGE = 0.6  # A difference's step should change the logarithm of the probability by so much.


def by_splitting(
    paths: Paths,
    theta: Array,
    level: float,
    key_data: Array,
    budget: int,
    rtol: float | None,
    progress: bool,
) -> Answer:
    """Estimate the chance that a path's height exceeds a level, or raise `NotReachedError`."""
    moves = moving_leaves(paths.problem, paths)
    is_scored = paths.has_scores and not moves.height
    moving = (
        tuple(np.flatnonzero(jax.tree.leaves(moves)).tolist())
        if is_scored and moves.log_likelihood
        else ()
    )
    mover = Mover(paths, theta, level, key_data, moving)
    scale = Setting(1, *paths.problem.box).scale_of(theta)
    with announced(progress), host.progress_bar(budget, " runs", progress) as bar:
        stages, plain = splitting.pilot(mover, budget)
        points = [] if is_scored else _difference_points(mover, stages, scale)

        def wave(size: int) -> np.ndarray:
            rows = splitting.split(mover, stages, _WAVE, size)
            return (
                rows
                if is_scored
                else np.column_stack(
                    [rows[:, 0], *(_chances(mover, stages, at, size) for at in points)]
                )
            )

        def answer(rows: np.ndarray) -> Answer:
            terms = (
                "likelihood ratios"
                if is_scored
                else "differences of its logarithm, as theta moves the path itself"
            )
            method = f"Splitting at {len(stages)} level{'s' * (len(stages) > 1)}, with {terms}"
            means, stderrs = _summary(rows, points)
            return Answer(
                means, stderrs, mover.steps / plain, len(rows) - 1, method, doubt=_doubt(rows[:, 0])
            )

        def is_precise(rows: np.ndarray) -> bool:
            return bool(
                rtol and (found := answer(rows)).excess(rtol, scale) <= 1 and not found.doubt
            )

        def spent() -> float:
            bar.update(mover.steps / plain - bar.n)
            return mover.steps / plain / budget

        most = min(_MOST_PARTICLES, max(_MOST_NUMBERS // mover.particle_size, 64))
        rows, is_interrupted = _in_waves(wave, spent, is_precise, most)
    if not rows[:, 0].any():
        raise NotReachedError(level, stages[-1].chance)
    if not np.isfinite(rows).all():
        raise NonFiniteError(
            "A score is not finite. Perhaps a rate or a probability of exactly 0 moves with theta. "
            "Move theta off that edge."
        )
    return answer(rows)._replace(is_interrupted=is_interrupted)


def _in_waves(
    wave: Callable[[int], np.ndarray],
    spent: Callable[[], float],
    is_precise: Callable[[np.ndarray], bool],
    most: int,
) -> tuple[np.ndarray, bool]:
    """Run waves of populations, all of one size, and tell whether Ctrl-C ended them.

    A small wave, which is not counted, measures the cost that sets that size.

    Args:
        wave: From the size of each population, to a row of results for each.
        spent: Gives the share of the budget that has been used.
    """
    before, _, after = spent(), wave(_TRIAL), spent()
    cost = (after - before) / _TRIAL
    size = int(np.clip((0.97 - after) / (cost * _POPULATIONS / _WAVE), 16, most))
    rows = wave(size)
    try:
        while len(rows) < _POPULATIONS // 2 or (
            spent() + size * cost <= 1 and not (len(rows) >= _POPULATIONS and is_precise(rows))
        ):
            rows = np.vstack([rows, wave(size)])
    except KeyboardInterrupt:
        return rows, True
    return rows, False


def _chances(mover: Mover, stages: list[splitting.Stage], theta: Array, size: int) -> np.ndarray:
    """Run a wave at another theta, through the same levels."""
    own, mover.theta = mover.theta, theta
    try:
        return splitting.split(mover, stages, _WAVE, size)[:, 0]
    finally:
        mover.theta = own


def _difference_points(
    mover: Mover, stages: list[splitting.Stage], scale: Array
) -> list[np.ndarray]:
    """Choose a point above theta and one below, for each parameter in turn.

    The logarithm of a tail's probability is nearly linear over a step that changes it by about 1.
    """
    (low, high), points = mover.paths.problem.box, []
    for unit in np.diag(scale):
        share, most = 0.01, 0.05 if mover.theta @ unit else 4.0
        for _ in range(6):
            pair = [
                np.clip(mover.theta + sign * share * unit, low, high).astype(mover.theta.dtype)
                for sign in (1, -1)
            ]
            above, below = (_chances(mover, stages, at, 4 * _TRIAL).mean() + 1e-300 for at in pair)
            change = abs(math.log(above / below)) / 2
            better = min(share * np.clip(_CHANGE / max(change, 1e-9), 1 / 8, 4), most)
            if 0.6 < better / share < 1.6:
                break
            share = better
        points += pair
    return points


def _summary(rows: np.ndarray, points: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Give the probability and its gradient, with their errors, from a row for each population."""
    if not points:
        return rows.mean(0), rows.std(0, ddof=1) / len(rows) ** 0.5
    spans = in_float64(
        [(up - down).sum() for up, down in zip(points[::2], points[1::2], strict=True)]
    )

    def both(means: Array) -> list[Array]:
        return [
            np.vstack([means[0], means[0] * np.log(means[1::2] / means[2::2]) / spans[:, None]])
        ]

    (means,), (stderrs,) = jackknife(both, rows.T)
    return np.asarray(means), np.nan_to_num(stderrs, nan=np.inf)


def _doubt(chances: np.ndarray) -> str | None:
    if chances.std() <= _MOST_SPREAD * chances.mean():
        return None
    return (
        "The intervals cannot be trusted: a few of the populations carry the whole estimate. Raise "
        "the budget, or choose a peak_of that tells better how near a state is to the event."
    )

"""The tail of a path's height by splitting, from the pilot to the checks."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array
from jaxgrad._diagnostics.static_check import places
from jaxgrad._rare import splitting
from jaxgrad._rare.answer import Answer
from jaxgrad._rare.importance import require_no_hidden_mass
from jaxgrad._rare.levels import NotReachedError
from jaxgrad._rare.path_gradients import TRIAL, WAVE, ByScores, gradient_for, is_scored
from jaxgrad._rare.paths import Aim, ChainPaths, Paths
from jaxgrad._rare.swarm import Mover
from jaxgrad.engine import host
from jaxgrad.methods.shared.setting import Setting

_POPULATIONS = 32  # A budget is shared among so many, or among more if they would be too large.
_MOST_PARTICLES, _MOST_NUMBERS = 2**14, 2**21  # These limit one population.
_MOST_SPREAD = 1.0  # With a larger relative spread, the populations' mean is too skewed to trust.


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
    if isinstance(paths, ChainPaths):
        require_no_hidden_mass(paths.problem, paths.held, theta)
    mover = Mover(paths, theta, Aim(level, 1.0), key_data, is_scored(paths))
    stages, plain = splitting.pilot(mover, budget)
    gradient, scale = gradient_for(mover, stages), Setting(1, *paths.problem.box).scale_of(theta)
    method = f"Splitting at {len(stages)} level{'s' * (len(stages) > 1)}, with {gradient.label}"

    def answer(rows: np.ndarray) -> Answer:
        if not np.isfinite(rows).all():
            raise NonFiniteError(
                "A derivative along a path is not finite. Perhaps a rate or a probability of "
                "exactly 0 moves with theta. Move theta off that edge."
            )
        if not rows[:, 0].any():
            raise NotReachedError(level, stages[-1].chance)
        troubles = _doubt(rows[:, 0]), _staircase(paths)
        return Answer(
            *gradient.summary(rows), gradient.steps / plain, len(rows) - 1, method, False, *troubles
        )

    waves: list[np.ndarray] = []
    with (
        host.progress_bar(budget, " runs", progress) as bar,
        contextlib.suppress(KeyboardInterrupt),
    ):
        for wave in _waves(gradient, budget * plain):
            waves.append(wave)
            bar.update(gradient.steps / plain - bar.n)
            if rtol and len(waves) * WAVE >= _POPULATIONS:
                found = answer(np.vstack(waves))
                if found.excess(rtol, scale) <= 1 and not found.doubt:
                    break
        return answer(np.vstack(waves))
    if not waves:
        raise KeyboardInterrupt
    return answer(np.vstack(waves))._replace(is_interrupted=True)


def _waves(gradient: ByScores, steps: float) -> Iterator[np.ndarray]:
    """Run waves of populations, all of one size, until a budget of steps is spent.

    A small wave, which is not counted, measures the cost that sets that size.
    """
    before, _, after = gradient.steps, gradient.wave(TRIAL), gradient.steps
    cost = max(after - before, 1) / TRIAL
    most = min(_MOST_PARTICLES, max(_MOST_NUMBERS // gradient.mover.particle_size, TRIAL))
    size, count = int(np.clip(0.9 * (steps - after) / cost * WAVE / _POPULATIONS, 16, most)), 0
    while count < _POPULATIONS // 2 or gradient.steps + size * cost <= steps:
        before, count = gradient.steps, count + WAVE
        yield gradient.wave(size)
        cost = max(gradient.steps - before, 1) / size


def _doubt(chances: np.ndarray) -> str | None:
    if chances.std() <= _MOST_SPREAD * chances.mean():
        return None
    return (
        "The intervals cannot be trusted: a few of the populations carry the whole estimate. Raise "
        "the budget, or choose a peak_of that tells better how near a state is to the event."
    )


def _staircase(paths: Paths) -> str | None:
    if not (sites := classify_sites(paths.problem.deciding).having(Verdict.STAIRCASE)):
        return None
    return (
        f"The gradient may mislead: theta moves a decision on a count, at {places(sites)}, so the "
        "probability is a staircase in theta. Compare the probabilities at several thetas."
    )

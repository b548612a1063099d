"""The step of central differences with the least mean squared error, for each parameter.

Pilots climb a ladder of steps, each twice the last. A wider step has less variance and more bias.
At the best step the bias is too small for a pilot to see. So it is measured where it shows, on the
wide rungs, and carried down as the square of the step.

For example, a bias of 0.16 at a step of 32% foretells one of 0.01 at 8%.
"""

from typing import NamedTuple

import numpy as np

from jaxgrad._common.trees import Array

RUNGS = 0.000625 * 2.0 ** np.arange(11)  # The rungs are shares of each parameter's scale.
_CERTAIN, _PLAIN = 3.0, 6.0  # A bias of so many standard errors is proved, or rules a step out.


class Measured(NamedTuple):
    """Means and their squared standard errors, by parameter and output."""

    mean: Array
    noise: Array


class BestSteps(NamedTuple):
    """The best rung for each parameter, and the errors there, summed over the gradient."""

    rungs: np.ndarray
    variance: float
    squared_bias: float


def best_steps(
    ladder: list[Measured], reference: Measured | None, share: float, is_cut: np.ndarray
) -> BestSteps:
    """Choose the best steps, for an estimate that has `share` times the variance of a pilot.

    Args:
        reference: An unbiased pilot, if there is one.
        is_cut: By rung and parameter, whether a bound makes the difference lopsided.
    """
    # A narrow step may cross no jump in a whole pilot, but it is no less noisy than a wider one.
    seen = np.array([rung.noise for rung in ladder])
    nearby = np.where(_is_too_wide(ladder, reference), 0, seen)
    noise = np.maximum(seen, np.maximum.accumulate(nearby[::-1])[::-1])
    ladder = [Measured(rung.mean, own) for rung, own in zip(ladder, noise, strict=True)]
    variance, bias = share * noise.sum(-1), _squared_biases(ladder, reference, is_cut).sum(-1)
    best = (variance + bias).argmin(0)
    chosen = best, np.arange(len(best))
    return BestSteps(best, variance[chosen].sum(), bias[chosen].sum())


def is_plainly_biased(ladder: list[Measured], reference: Measured | None) -> bool:
    """Tell whether the last rung shows a bias in every parameter, so that no wider is needed."""
    bias = _biases(ladder, reference)[-1]
    return bool(((bias.mean**2).sum(-1) > _PLAIN**2 * bias.noise.sum(-1)).all())


def _is_too_wide(ladder: list[Measured], reference: Measured | None) -> np.ndarray:
    """Tell for each rung whether a narrower one shows a plain bias, beyond which no rule holds."""
    is_plain = np.array(
        [bias.mean**2 > _PLAIN**2 * bias.noise for bias in _biases(ladder, reference)]
    )
    return np.cumsum(is_plain, 0) > is_plain


def _biases(ladder: list[Measured], reference: Measured | None) -> list[Measured]:
    """Estimate each rung's bias against the reference, or by Richardson's rule if less noisy."""
    found = []
    for narrow, wide in zip([None, *ladder], ladder, strict=False):
        mean: Array = np.zeros_like(wide.mean)
        noise: Array = np.full_like(wide.noise, np.inf)
        if narrow:
            mean, noise = (wide.mean - narrow.mean) * 4 / 3, (wide.noise + narrow.noise) * 16 / 9
        if reference:
            is_sharper = wide.noise + reference.noise <= noise
            mean = np.where(is_sharper, wide.mean - reference.mean, mean)
            noise = np.where(is_sharper, wide.noise + reference.noise, noise)
        found.append(Measured(mean, noise))
    return found


def _squared_biases(
    ladder: list[Measured], reference: Measured | None, is_cut: np.ndarray
) -> np.ndarray:
    """Estimate each rung's squared bias: the least that wider rungs predict, or what any proves."""
    mean, noise = map(np.array, zip(*_biases(ladder, reference), strict=True))
    likely, proved = mean**2 + noise, np.maximum(np.abs(mean) - _CERTAIN * np.sqrt(noise), 0) ** 2
    proved[_is_too_wide(ladder, reference)] = 0
    found = []
    for rung in range(len(ladder)):
        ratios = (RUNGS[rung] / RUNGS[: len(ladder)])[:, None, None]
        factors = ratios ** np.where(is_cut, 2, 4)[..., None]  # A lopsided bias is of first order.
        found.append(np.maximum((likely * factors)[rung:].min(0), (proved * factors).max(0)))
    return np.array(found)

"""The period of an event model that varies with time, so that its long run counts whole periods.

A run that covers a busy morning and no night has the wrong mean, however well it has settled. A
`Rate` is any function, so its period is found from its values. They are mixed into one *waveform*,
with a wave for each `period` that the model declares. The period is the first lag at which the
waveform matches itself again, as in the pitch detector YIN (de Cheveigné and Kawahara, 2002).

For example, hourly rates that repeat each day, with shifts that repeat each week, give a week.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # SciPy loads a subpackage when it is first used, and `signal` is slow to load.
from jax import lax

from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.cache import jitted, remembered
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._steady.run_lengths import RunLengths

# The waveform has between so many points, each of which stands for up to one event.
_POINTS = 2**18, 2**22
_STATES = 4  # The rates are read in so many states.
_FEWEST_PERIODS = 8  # The waveform must hold so many periods.
_NEGLIGIBLE = 1e-3  # This share of the waveform's size, or of its variance, counts as nothing.
_MOST_MISMATCH = 0.05  # At a period, the waveform may differ by this share of its variance.
_LEAST_NUDGE = 1e-5  # Theta is moved by at least this share, to see whether the period follows.

_NO_PERIOD = (
    "Its rates or shifts vary with time, and do not repeat {} times within the budget. Raise the "
    "budget, or warmup= if they level off. Or use estimate, over a time of your choice."
)
_MOVING_PERIOD = (
    "Theta moves the period of its rates or shifts, so runs of one length cannot all count whole "
    "periods. Keep the period out of theta, or use estimate over a time that follows it."
)


class Period(NamedTuple):
    """A length in events, which is 0 if nothing varies, or else why runs cannot keep to one."""

    length: float = 0.0
    trouble: str = ""


def period_of(
    problem: EventProblem, theta: Array, states: PyTree, gap: float, budget: int, run: RunLengths
) -> Period:
    """Find the period of a model, for a budget of events that come `gap` apart.

    Args:
        states: Some that the model has reached, along their last axis.
        run: As it would be with no period.
    """
    if not varies_with_time(problem):
        return Period()
    count = int(np.clip(2 ** budget.bit_length(), *_POINTS))
    step = min(budget / count, 1)  # The points lie so many events apart.
    times = (gap * (run.warmup + step * np.arange(count))).astype(theta.dtype)

    def waveform_at(theta: Array) -> np.ndarray:
        return np.asarray(jitted(_waveform, problem)(theta, states, times), float)

    waveform = waveform_at(theta)
    if _is_level(waveform, math.ceil(run.horizon / step)):
        return Period()
    if not (lag := _first_match(waveform)) or _has_a_trend(waveform, lag):
        return Period(trouble=_NO_PERIOD.format(_FEWEST_PERIODS))
    # A nudge that would put the last period about an eighth out of phase.
    nudge = max(lag / count / 8, _LEAST_NUDGE) * np.linspace(1, 2, len(theta))
    nudged = (theta + nudge * np.where(theta == 0, 1, theta)).astype(theta.dtype)
    early, late = (half.mean() for half in np.split(np.abs(waveform_at(nudged) - waveform), 2))
    has_drifted = late > max(1.5 * early, _MOST_MISMATCH * waveform.std())
    return Period(lag * step, _MOVING_PERIOD * bool(has_drifted))


@remembered
def varies_with_time(problem: EventProblem) -> bool:
    """Tell whether an event model has a `Rate` or a declared period."""
    periods = jax.eval_shape(lambda flat: _declared(problem, flat), problem.abstract_theta)
    return bool(problem.process.transitions.varying or periods.size)


def _declared(problem: EventProblem, flat: Array) -> Array:
    period = problem.process.transitions.functions.period
    given = period(problem.parameters.unflatten(flat)) if callable(period) else period
    return jnp.asarray([] if given is None else given, flat.dtype).ravel()


def _waveform(problem: EventProblem, flat: Array, states: PyTree, times: Array) -> Array:
    transitions, theta = problem.process.transitions, problem.parameters.unflatten(flat)
    periods = _declared(problem, flat)

    def mixed(time: Array, lane: Array) -> Array:
        clocks = transitions.clocks(theta, jax.tree.map(lambda leaf: leaf[..., lane], states))
        shares = (clocks[name]._at(time).rate / clocks[name].rate for name in transitions.varying)
        waves = 1 + jnp.cos(2 * np.pi * (time % periods) / periods)
        rows = jnp.nan_to_num(jnp.concatenate([waves / 2, *map(jnp.ravel, shares)]), posinf=0)
        return (rows * np.geomspace(1, np.e, len(rows))).sum()  # Unequal, so that none cancel.

    def in_each_state(time: Array) -> Array:
        return jax.vmap(mixed, (None, 0))(time, jnp.arange(_STATES)).mean()

    return lax.map(in_each_state, times, batch_size=4096)


def _is_level(waveform: np.ndarray, length: int) -> bool:
    """Tell whether every stretch of this length is, on average, as good as at its last value."""
    deviations = scipy.ndimage.uniform_filter1d(
        np.abs(waveform - waveform[-1]), length, mode="constant"
    )
    return bool(deviations.max() <= _NEGLIGIBLE * np.abs(waveform).mean())


def _mismatches(waveform: np.ndarray) -> np.ndarray:
    """Compute the mean squared change at each lag up to half the length, over the variance."""
    centred = (waveform - waveform.mean()) / waveform.std()
    half, squares = len(waveform) // 2, np.append(0, np.cumsum(centred**2))
    products = scipy.signal.correlate(centred, centred[:half], "valid", "fft")
    return (squares[half] + squares[half:] - squares[: half + 1] - 2 * products) / half


def _first_match(waveform: np.ndarray) -> float:
    """Give the lag, to a fraction of a point, or 0 if there is none."""
    mismatches = _mismatches(waveform)
    near = mismatches[: len(waveform) // _FEWEST_PERIODS]
    has_left = np.maximum.accumulate(near > 1)
    best = near[has_left].min(initial=math.inf)
    if best > _MOST_MISMATCH:
        return 0.0
    is_match = has_left & (near <= 2 * abs(best) + _NEGLIGIBLE)
    first = int(is_match.argmax())
    width = int(np.append(is_match[first:], False).argmin())
    lag, periods = float(first + near[first : first + width].argmin()), 2
    while (centre := round(lag * periods)) + 2 < len(mismatches):  # Far matches are more exact.
        lag = (centre - 2 + int(mismatches[centre - 2 : centre + 3].argmin())) / periods
        periods *= 2
    return lag


def _has_a_trend(waveform: np.ndarray, lag: float) -> bool:
    """Tell whether a waveform's first few periods have another mean than its last."""
    length = round(lag * math.ceil(2 / _NEGLIGIBLE / lag))
    change = abs(waveform[:length].mean() - waveform[-length:].mean())
    return bool(change > 2 * _NEGLIGIBLE * np.ptp(waveform))

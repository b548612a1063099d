"""Whether a run has arrived, judged by values that did not steer it."""

from collections.abc import Callable

import numpy as np

from jaxgrad._common.errors import NonFiniteError, Status
from jaxgrad._common.trees import Array, Layout, in_float64
from jaxgrad._optimisation import line_integral
from jaxgrad._optimisation.selection import Selector
from jaxgrad._running.result import Estimate, as_matrix
from jaxgrad.methods.shared.base import Method

_SURE = 4.0  # An effect is real if it exceeds so many standard errors.
_PROBES = np.array([0.05, 0.25, -0.25])[:, None]  # The probes are shares of each parameter's scale.
_WORTH = 1e-3  # A further gain counts if it is this share of what the run has gained.


def is_worse(selector: Selector, method: Method, end: Array, start: Array, count: int) -> bool:
    """Tell whether a descent's end is clearly worse than its start."""
    scores = selector.compare(np.stack([end, start]), count)
    gaps, stderrs = scores.gaps()
    rounding = 64 * np.finfo(end.dtype).eps * np.abs(scores.objective[1]).mean()
    looser = (scores.constraints[1].mean(0) > 0).any()
    if looser or not gaps[1] < -_SURE * stderrs[1] - rounding:
        return False
    applies = line_integral.applies(method, selector.problem)
    return not (
        applies
        and line_integral.favours(selector, method, end, start, selector.key_data, 8 * count)
    )


def is_unmet(constraint: Estimate | None, slack: Array) -> bool:
    """Tell whether a constraint is clearly not met.

    `slack` is a change in theta too small to matter.
    """
    return constraint is not None and bool((_standing(constraint, slack) > 1).any())


def may_bind(constraint: Estimate | None, slack: Array) -> bool:
    """Tell whether some constraint is not clearly met with room to spare."""
    return constraint is not None and bool((_standing(constraint, slack) > -1).any())


def _standing(constraint: Estimate, slack: Array) -> Array:
    """Give each constraint's level, in units of what noise and the slack could explain."""
    levels, stderrs = map(in_float64, (constraint.value, constraint.value_stderr))
    reach = np.abs(as_matrix(constraint.grad, Layout.of(constraint.value))).T @ slack
    return levels / np.maximum(_SURE * stderrs + reach, 1e-200)


def status(
    selector: Selector, end: Array, start: Array, scale: Array, gradient: Array, count: int
) -> Status:
    """Judge a run's end by steps down the gradient, both as it is and scaled by each parameter."""
    downhill = np.nan_to_num(-selector.sign * gradient) if gradient.any() else np.ones_like(end)
    scaled = scale**2 * downhill
    ways = [way / (np.abs(way / scale).max() or 1) for way in (downhill, scaled)]
    points = selector.project(np.vstack([end, start, *(end + _PROBES * way for way in ways)]))
    scores = selector.compare(points, count)
    gaps, stderrs = scores.gaps()
    rounding = 64 * np.finfo(end.dtype).eps * np.abs(scores.objective[0]).mean()
    better = gaps < -_SURE * stderrs - _WORTH * np.abs(gaps[1]) - rounding
    if gradient.any():  # A gain that the gradient does not foresee may be a rare event's absence.
        better &= 4 * (points - end) @ downhill > -gaps
    levels = scores.constraints
    better &= (levels.mean(1) + _SURE * levels.std(1) / count**0.5 <= 0).all(1)
    is_flat = not (gradient.any() or gaps.any() or scores.constraints.size)
    if better[2:].any():
        return Status.STALLED if np.array_equal(end, start) else Status.MOVING
    return Status.STALLED if is_flat else Status.OK


def still_descends(
    selector: Selector,
    report: Callable[[Array], Estimate],
    at_end: Estimate,
    end: Array,
    start: Array,
    scale: Array,
) -> bool:
    """Tell whether the gradient clearly points downhill both at the end and a step further on.

    A gradient that is not 0 proves little by itself: the end may be a kink, or next to the optimum.

    Args:
        report: Estimates the objective and its gradient at a theta.
    """

    def descent(estimate: Estimate, step: Array) -> float:
        slope, stderr = in_float64(estimate.grad), in_float64(estimate.grad_stderr)
        return float(-selector.sign * slope @ step - _SURE * np.sqrt(stderr**2 @ step**2))

    way = np.nan_to_num(-selector.sign * in_float64(at_end.grad)) * scale**2
    way *= _PROBES[0] / (np.abs(way / scale).max() or 1)
    (further,) = selector.project((end + way).astype(end.dtype)[None])
    if not descent(at_end, further - end) > 0:
        return False
    try:
        gain = descent(report(further), further - end)
        return gain > 0 and gain > _WORTH * abs(float(report(start).value - at_end.value))
    except (NonFiniteError, ValueError):  # The step has left the model's domain.
        return False

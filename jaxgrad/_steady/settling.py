"""A pilot that finds how long a chain takes to forget its start, or that it does not."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad.engine.lanes import lane_by_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Purpose
from jaxgrad.methods.shared.batch import Batch

RUNS = 32
_FIRST = 16
_SHARE, _LEAST_FOLLOWED = 8, 2**23  # It follows an eighth of the budget, or so many steps of it.
_CORRELATED = 0.7  # Independent stretches exceed this correlation once in 100,000.
_MEMORIES = 8  # A stretch must span so many autocorrelation times.


class Settling(NamedTuple):
    """What a pilot found out about a chain's approach to its steady state."""

    settled: bool
    steps: int  # This is the warm-up if it settled, and otherwise how long it was followed.
    mean: Array  # This is the mean cost over the last stretch.
    states: OwnTree  # The runs ended in these states, along the last axis.


_NUMBERS = np.arange(RUNS, dtype=np.uint32)


def _batch(problem: Problem, theta: Array, scheme: Independent, numbers: Array) -> Batch:
    return Batch(problem, theta, scheme.root.fork(Purpose.SETTLING).replications(numbers))


def _start(problem: Problem, theta: Array, scheme: Independent) -> PyTree:
    return _batch(problem, theta, scheme, _NUMBERS).start()


def _stretch(
    problem: Problem, theta: Array, scheme: Independent, state: PyTree, span: Array, centre: Array
) -> Packed:
    """Carry the runs through the steps of `span`, adding up `cost - centre` and its square."""

    def runs(own: Packed) -> Packed:
        batch = _batch(problem, theta, scheme, own[0])

        def step(t: Array, carry: Packed) -> Packed:
            state, cost = batch.each(problem.transition, carry[0], batch.uniforms(t))
            return state, carry[1] + (cost - centre), carry[2] + (cost - centre) ** 2

        zero = jnp.zeros((problem.outputs.size, batch.width))
        return lax.fori_loop(span[0], span[1], step, (own[1], zero, zero))

    return lane_by_lane(runs, (_NUMBERS, state))


class _Stretch(NamedTuple):
    """The costs of the runs over some steps."""

    start: int
    stop: int
    means: np.ndarray  # These have the shape (outputs, runs).
    variance: np.ndarray  # This is the variance of single costs.
    rounding: np.ndarray  # Rounding may move the means by this much.

    def agrees_with(self, earlier: "_Stretch", standard_errors: float) -> bool:
        change = self.means - earlier.means
        noise = standard_errors * change.std(1, ddof=1) / RUNS**0.5
        return bool((abs(change.mean(1)) <= noise + self.variance**0.5 / 100 + self.rounding).all())

    def remembers(self, earlier: "_Stretch") -> bool:
        """Tell whether the runs' means correlate with earlier ones, and not by one run alone."""
        a, b = (x - x.mean(1, keepdims=True) for x in (self.means, earlier.means))
        others = np.arange(RUNS) != (a * b).argmax(1)[:, None]
        a, b = (x[others].reshape(-1, RUNS - 1) for x in (a, b))
        covariance = (a * b).mean(1) - a.mean(1) * b.mean(1)
        return bool((covariance > _CORRELATED * a.std(1) * b.std(1) + self.rounding**2).any())

    def forgets_within(self, steps: float) -> bool:
        """Tell from the means' spread whether the autocorrelation time is at most `steps`."""
        most = self.variance * steps / (self.stop - self.start) + self.rounding**2
        return bool((self.means.var(1, ddof=1) <= most).all())


def settle(
    problem: Problem, theta: Array, scheme: Independent, budget: int, cycles: bool
) -> Settling:
    """Follow some runs through stretches that double, until the costs of one look stationary.

    They do when its mean agrees with that of the stretch before, and the runs' means vary little
    next to single costs. A drift fails the first test, and a random walk the second. The warm-up is
    then the start of the earlier stretch: at least four autocorrelation times.

    A slow mode, such as a switch that seldom flips, passes both tests until it has moved. So the
    runs go on for a fair share of the budget, and no later stretch may contradict that one.

    Args:
        cycles: Whether the model varies with time, so that stretches differ by their phase alone.
    """
    longest = max(budget // RUNS, 256)
    patience = min(max(longest // _SHARE, _LEAST_FOLLOWED // RUNS), longest)
    state = jitted(_start, problem)(theta, scheme)
    centre, stretches = np.zeros((problem.outputs.size, 1), theta.dtype), list[_Stretch]()
    start, stop = 0, _FIRST
    while True:
        span = np.array([start, stop], np.uint32)
        state, *sums = jitted(_stretch, problem)(theta, scheme, state, span, centre)
        offsets, squares = (np.asarray(total, np.float64) / (stop - start) for total in sums)
        with np.errstate(all="ignore"):
            means, variance = centre + offsets, squares.mean(1) - offsets.mean(1) ** 2
            rounding = 16 * np.finfo(theta.dtype).eps * np.abs(means).mean(1)
            stretches.append(_Stretch(start, stop, means, np.maximum(variance, 0), rounding))
            warmup = _warmup(stretches, cycles)
        if warmup and 2 * stop > patience:
            return Settling(True, warmup, means.mean(1), state)
        if 2 * stop > longest or not np.isfinite(means).all():
            return Settling(False, stop, means.mean(1), state)
        centre = means.mean(1, keepdims=True).astype(theta.dtype)
        start, stop = stop, 2 * stop


def _warmup(stretches: list[_Stretch], cycles: bool) -> int | None:
    """Find the first stretch that looks stationary, and that the later ones bear out."""
    pairs = enumerate(itertools.pairwise(stretches))
    first = max((place + 3 for place, (a, b) in pairs if b.remembers(a) and not cycles), default=2)
    for place, own in list(enumerate(stretches))[first:]:
        memory, later = (own.stop - own.start) / _MEMORIES, itertools.pairwise(stretches[place:])
        is_stationary = own.agrees_with(stretches[place - 1], 3) and own.forgets_within(memory)
        hold = (b.forgets_within(4 * memory) and (cycles or b.agrees_with(a, 6)) for a, b in later)
        if is_stationary and all(hold):
            return own.start // 2
    return None

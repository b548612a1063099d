"""The search for the estimate: an approach from afar, and then Fisher scoring.

Far from the data, the model's own covariance is a poor guide, and a linear step overshoots. So the
approach takes cautious weights and a trust region, on a few common random numbers. Scoring then
takes the efficient weights, and more and more replications, until its steps are lost in the noise.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxgrad._common.errors import NonFiniteError, NotApplicableError
from jaxgrad._common.trees import in_float64
from jaxgrad._fitting.routes import Route
from jaxgrad._fitting.scoring import Linearisation, Whitening
from jaxgrad._fitting.simulator import MomentSimulator, SimulatedMoments
from jaxgrad._fitting.statistics import Observed
from jaxgrad.methods.shared.base import profile

_FEW = 2048  # The approach takes so many replications for each mean, and for each Jacobian.
_LEAST_RUNS = 4 * _FEW  # Scoring takes at least so many for each Jacobian.
_MOST_APPROACHES, _MOST_SCORINGS, _MOST_RETREATS = 40, 30, 5
_USUAL_SCORINGS = 5
_FIRST_RADIUS, _MOST_RADIUS = 0.7, 1.2  # These are the logarithms of factors.
_NEAR_ZERO = 0.1  # Below this share of its start, a parameter moves by sums and not by factors.
_INSET = 1e-4  # On a bound itself a model may be degenerate.
# The Jacobian is precise once its noise is this share of the information, and the standard errors
# have this relative error.
_NOISE, _ERROR_OF_STDERR = 0.01, 0.025
_NOISE_ON_THE_WAY = 0.15
_MOST_WORK, _MOST_RUNS = 2**31, 2**22  # These limit one Jacobian, in uniforms and in replications.
_PATIENCE = 2**28  # A route that needs more work than this is set against the next.


class Iteration(NamedTuple):
    """One round of scoring: what was simulated at a theta, and the step from there."""

    theta: np.ndarray
    moments: SimulatedMoments
    jacobian: np.ndarray  # This is of the observed statistics, and is not whitened.
    whitening: Whitening
    linearisation: Linearisation
    step: np.ndarray
    distance: float  # This is the squared length of the undamped step, in standard errors.


@dataclasses.dataclass
class Search:
    """The state of a fit, which is whole whenever Ctrl-C may come.

    Attributes:
        observed: The statistics to match.
        guided: Those, and any guides, for the approach.
        routes: The ways to the Jacobian that are left. The first is in use.
    """

    simulator: MomentSimulator
    observed: Observed
    guided: Observed
    routes: list[Route]
    start: np.ndarray
    budget: int | None
    last: Iteration | None = None
    steps: int = 0

    def __post_init__(self) -> None:
        low, high = map(in_float64, self.simulator.statistics.problem.box)
        self._floor = np.minimum(
            np.where(self.start == 0, 1, _NEAR_ZERO * abs(self.start)), high - low
        )
        self.low, self.high = low + _INSET * self._floor, high - _INSET * self._floor
        self.theta = np.clip(self.start, self.low, self.high)
        self._difference_steps = 0.05 * self.scale
        self._observations = 1 / np.diag(self.observed.overlap).min()

    @property
    def scale(self) -> np.ndarray:
        return np.maximum(np.abs(self.theta), self._floor)

    @property
    def _left(self) -> float:
        return (self.budget or math.inf) - self.simulator.spent

    def approach(self) -> None:
        """Move by damped steps until the statistics are about as near to the data as they get."""
        count = int(np.clip(self._left // 64, 64, _FEW)) if self.budget else _FEW
        numbers, radius, runs = self.simulator.fresh(count), _FIRST_RADIUS, count
        if (here := self.simulator.moments(self.theta, numbers)) is None:
            raise self.simulator.failure(self.theta, numbers)
        for _ in range(_MOST_APPROACHES):
            if self._left < (self.budget or 0) / 2:
                return
            rows = Whitening.of(self._cautious_covariance(here)).rows
            residual, groups = self._residual(self.guided, here), self._jacobians(runs, here)
            now = Linearisation(rows @ residual, rows @ groups[:, self.guided.places], doubt=0.0)
            misfit = now.residual @ now.residual
            for _ in range(_MOST_RETREATS):
                step = self._step(now, self.scale, radius)
                trial = self._moved(step)
                there = self._moments_if_sound(trial, numbers)
                if there and ((rows @ self._residual(self.guided, there)) ** 2).sum() < misfit:
                    break
                radius = min(radius, np.abs(step / self.scale).max()) / 3
            else:
                if runs > 4 * count or self.budget:
                    return
                runs, radius = 4 * runs, _FIRST_RADIUS  # A noisy Jacobian may have misled.
                continue
            is_short = np.abs(step / self.scale).max() < 0.9 * radius / 1.5
            self.theta, here, self.steps = trial, there, self.steps + 1
            radius = min(2 * radius, _MOST_RADIUS)
            gain = ((now.jacobian @ step) ** 2).sum()
            noise = 1 / self._observations + 4 * len(step) / count
            if is_short and gain < max(0.1 * misfit, noise):
                return

    def score(self) -> bool:
        """Take steps of Fisher scoring until the estimate is precise, and tell if it settled."""
        size, observations = len(self.observed.places), self._observations
        enough = max(2**14, 200 * size, min(50 * observations, max(6 * observations, 2**20)))
        count, runs, gain = max(enough / 4, 20 * size), float(_LEAST_RUNS), 1.0
        is_settled, is_final = False, False
        for done in range(_MOST_SCORINGS):
            share = 1.0
            if self.budget:  # A round takes up to a third of what is left, and the last takes all.
                whole = 0.97 * self._left / (count + runs)
                is_final = is_settled or whole * count < 20 * size + 512
                share = whole if is_final else min(whole / 3, 1)
            before, now = self.last, self._iterate(int(share * count), int(share * runs), gain)
            found = now.linearisation
            length = now.distance
            noise = found.step_noise() + len(now.step) * observations / now.moments.runs
            is_settled = length < 0.25 + 6 * noise
            if is_final:
                return bool(length < 1 + 24 * noise)
            moves = [found.jacobian @ one.step for one in (now, before or now)]
            # The weights move with theta, so under a poor fit whole steps may oscillate.
            reverses = moves[0] @ moves[1] < -(moves[0] @ moves[0]) / 2 and not is_settled
            gain = gain / 2 if reverses else min(1.25 * gain, 1)
            if self._moves_along_a_ridge(now):
                is_settled = False
                continue
            growth = self._shortfall(found)
            most = min(_MOST_RUNS, max(_MOST_WORK / self._work, _LEAST_RUNS))
            if is_settled and not self.budget and count >= enough and (growth <= 1 or runs >= most):
                return True
            count = max(count, enough) if is_settled else count
            if done > _USUAL_SCORINGS:  # The weights of statistics with long tails are noisy too.
                count = min(2 * count, 16 * enough)
            # On the way, the Jacobian need only point the right way.
            growth = growth if is_settled else found.noise_share(self.scale) / _NOISE_ON_THE_WAY
            runs = self._runs_for(growth, runs, most, now)
        return False

    # One round

    def _iterate(self, count: int, runs: int, gain: float) -> Iteration:
        """Simulate at the present theta, and move on by `gain` times a step of scoring."""
        numbers = self.simulator.fresh(count)
        while (moments := self._moments_if_sound(self.theta, numbers)) is None:
            if self.last is None or np.allclose(self.theta, self.last.theta, rtol=1e-3, atol=0):
                raise self.simulator.failure(self.theta, numbers)
            self.theta = np.clip((self.theta + self.last.theta) / 2, self.low, self.high)
        places, groups = self.observed.places, self._jacobians(runs, moments)
        of_one_run = moments.covariance[np.ix_(places, places)]
        covariance = of_one_run * (self.observed.overlap + 1 / count)
        # A statistic that theta sets exactly is matched to within rounding.
        is_exact = (
            (np.diag(covariance) == 0)
            & (np.ptp(groups, axis=0)[places] == 0).all(1)
            & groups[0, places].any(1)
        )
        whitening = Whitening.of(covariance + np.diag(is_exact * (1e-5 * self.observed.mean) ** 2))
        rows = whitening.rows
        found = Linearisation(
            rows @ self._residual(self.observed, moments), rows @ groups[:, places]
        )
        step = gain * self._step(found, self._reach(found), _FIRST_RADIUS)
        whole = found.step(self.scale, np.inf, self.theta - self.low, self.high - self.theta)
        distance, jacobian = ((found.jacobian @ whole) ** 2).sum(), groups.mean(0)[places]
        self.last = Iteration(self.theta, moments, jacobian, whitening, found, step, distance)
        self._fit_difference_steps(found.jacobian / self._observations**0.5)
        self.theta, self.steps = np.clip(self.theta + step, self.low, self.high), self.steps + 1
        return self.last

    def _moves_along_a_ridge(self, now: Iteration) -> bool:
        """If the fit is poor, try long steps in the directions that the Jacobian cannot see.

        Each is judged by the misfit that the other directions could not mend.
        """
        found, runs = now.linearisation, now.moments.runs
        seen = np.linalg.qr(found.jacobian @ found.identified)[0]

        def misfit(residual: np.ndarray) -> float:
            return float(residual @ residual - ((residual @ seen) ** 2).sum())

        best, size = misfit(found.residual), len(found.residual)
        if best < size + 4 * (2 * size) ** 0.5 or self._left < 8 * runs:
            return False
        best, origin, numbers = best - 10, self.theta, self.simulator.fresh(runs)
        ways = [way / np.abs(way / self.scale).max() for way in found.unidentified.T[-2:]]
        for trial in [self._moved(sign * _FIRST_RADIUS * way) for way in ways for sign in (1, -1)]:
            if (there := self._moments_if_sound(trial, numbers)) is None:
                continue
            own = misfit(now.whitening.rows @ self._residual(self.observed, there))
            if own < best:
                best, self.theta = own, trial
        return self.theta is not origin

    def _reach(self, found: Linearisation) -> np.ndarray:
        """Give the scale of a step. A parameter that is within its error of 0 may cross it."""
        return np.maximum(
            self.scale, np.minimum(np.sqrt(np.diag(found.covariance())), 10 * self._floor)
        )

    def _step(self, found: Linearisation, scale: np.ndarray, radius: float) -> np.ndarray:
        return found.step(scale, radius, self.theta - self.low, self.high - self.theta)

    def _moved(self, step: np.ndarray) -> np.ndarray:
        """Take a step in the logarithm of each parameter that is not near zero."""
        is_far = np.abs(self.theta) >= self._floor
        factor = np.exp(np.where(is_far, step / np.where(is_far, self.theta, 1), 0))
        return np.clip(
            np.where(is_far, self.theta * factor, self.theta + step), self.low, self.high
        )

    def _moments_if_sound(self, theta: np.ndarray, numbers: range) -> SimulatedMoments | None:
        """Simulate at a trial point. If that fails, 0 becomes a bound of whatever crossed it."""
        if moments := self.simulator.moments(theta, numbers):
            return moments
        self.low = np.where((theta <= 0) & (self.start > 0), _INSET * self._floor, self.low)
        return None

    def _residual(self, observed: Observed, moments: SimulatedMoments) -> np.ndarray:
        return observed.mean - moments.mean[observed.places]

    def _cautious_covariance(self, moments: SimulatedMoments) -> np.ndarray:
        """Add to the model's covariance, the more the further its mean is from the data."""
        places, residual = self.guided.places, self._residual(self.guided, moments)
        covariance = moments.covariance[np.ix_(places, places)]
        spread = np.diag(covariance) + self.guided.variance + 0.1 * residual**2
        distance = (residual**2 / np.where(spread > 0, spread, 1)).mean()
        return covariance + np.diag(np.clip(distance, 0.02, 1) * spread)

    # The Jacobian

    def _jacobians(self, runs: int, moments: SimulatedMoments) -> np.ndarray:
        """Estimate the groups' Jacobians, by the first route that works here."""
        while True:
            try:
                return self.simulator.jacobians(
                    self.routes[0], self.theta, runs, moments, self._steps_inside
                )
            except (NonFiniteError, NotApplicableError):
                if len(self.routes) == 1:
                    raise
                del self.routes[0]

    @property
    def _steps_inside(self) -> np.ndarray:
        return np.minimum(self._difference_steps, 0.1 * self.scale)

    def _fit_difference_steps(self, jacobian: np.ndarray) -> None:
        """Choose steps that move one observation's statistics by a quarter of their spread."""
        with np.errstate(divide="ignore"):
            self._difference_steps = np.maximum(
                0.25 / np.linalg.norm(jacobian, axis=0), 1e-5 * self.scale
            )

    @property
    def _work(self) -> float:
        """Measure the work of one run of the Jacobian's estimator."""
        task = self.simulator.task
        assert task
        return task.problem.work * task.work / task.profile.runs

    def _shortfall(self, found: Linearisation) -> float:
        """Give the factor by which the Jacobian's replications must grow for it to be precise."""
        of_stderr = (found.error_of_stderr / _ERROR_OF_STDERR) ** 2
        needed = max(found.noise_share(self.scale) / _NOISE, of_stderr)
        # A large residual magnifies the Jacobian's noise, but a poor fit is not worth much more.
        return float(
            np.clip(found.step_noise() / (2 * _NOISE * len(self.theta)), needed, 4 * needed)
        )

    def _runs_for(self, growth: float, runs: float, most: float, now: Iteration) -> float:
        """Choose the next Jacobian's runs. If they are very many, try the next route too."""
        wanted, work = max(1.3 * growth * runs, runs / 4, _LEAST_RUNS), self._work
        rival = self.routes[1] if len(self.routes) > 1 else None
        is_unbiased = rival and not profile(rival.method, rival.problem).takes_steps
        if wanted * work > _PATIENCE and is_unbiased:
            own = self.routes.pop(0)
            other = self._runs_by_a_trial(now)
            if other * self._work < wanted * work:
                return min(other, 8 * _LEAST_RUNS)
            self.routes[0] = own
        return min(wanted, 8 * runs, most)

    def _runs_by_a_trial(self, now: Iteration) -> float:
        """Estimate from a short trial the runs that the first route needs to be precise."""
        groups = self._jacobians(_LEAST_RUNS, now.moments)[:, self.observed.places]
        trial = dataclasses.replace(now.linearisation, groups=now.whitening.rows @ groups)
        return _LEAST_RUNS * max(1.3 * self._shortfall(trial), 1)

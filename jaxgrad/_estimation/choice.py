"""The default method's choice between coupled pairs of paths and likelihood ratios.

Pairs have far less variance where they soon merge, as in a queue that often empties. But they cost
about six times as much, and in a growing population they never merge. The model's form cannot tell
which holds, so a short pilot of each does. The one with less variance times work is taken.

The pilot has a key of its own and counts its work, and no clock is read. So the choice depends on
the model, theta and n alone. It is independent of the replications that follow, and adds no bias.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.traits import captures_tracers
from jaxgrad._common.errors import NonFiniteError, NotApplicableError
from jaxgrad._common.trees import Array, is_traced, select
from jaxgrad._diagnostics.intervals import ENOUGH
from jaxgrad._diagnostics.static_check import doubts
from jaxgrad._estimation.step_size import shorten_wide_steps
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Machine
from jaxgrad._running.task import Task
from jaxgrad.dist import Distribution
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.moments import Moments
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.sobol import Sobol
from jaxgrad.methods.auto import rival_of_pairs
from jaxgrad.methods.events.lr import EventLR
from jaxgrad.methods.lr import LR
from jaxgrad.methods.shared.base import Method

LEAST_N = 2048  # A pilot is worth its cost from so many replications.
_SHARE, _LEAST_PILOT, _MOST_PILOT = 32, 512, 8192  # The pilot takes one replication in 32.
PILOT_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_LEAST_CARRIERS = 5  # A pilot's variance counts if so many replications make it up.
_LEAST_MEETINGS = 3  # `LR` must expect to meet each outcome so many times in n replications.
# A mean so many standard errors from 0 is real, and two means so many apart disagree.
_CERTAIN, _DISAGREEMENT = 4.0, 4.5


def efficient_task(
    problem: Problem,
    theta: Array,
    scheme: Independent,
    method: Method,
    order: int,
    n: int,
    machine: Machine,
) -> Task:
    """Make a task, in which the default method turns to `LR` if a pilot favours that."""
    pairs = Task(problem, theta, scheme, method, order, n, machine)
    shorten_wide_steps(pairs, PILOT_KEY, n)
    is_open = order == 1 and n >= LEAST_N and not isinstance(scheme, Sobol)
    if not (is_open and pairs.is_default):
        return pairs
    try:
        if (rival := rival_of_pairs(problem)) is None:
            return pairs
        scores_win = _remembered_verdict(pairs, *rival, n)
        return (
            _Contest(pairs, *rival, n, scores_win) if is_traced(scores_win) or scores_win else pairs
        )
    except NotApplicableError:
        return pairs


class _Contest(Task):
    """`LR` if it has won, and else the pairs. They also step in if a score is not finite."""

    def __init__(
        self, pairs: Task, problem: Problem, method: Method, n: int, scores_win: Array | bool
    ) -> None:
        super().__init__(problem, pairs.theta, pairs.scheme, method, 1, n, pairs.machine)
        self._pairs, self._n = pairs, n
        self._scores_run = scores_win & (self.objected ^ True)
        self.objected = pairs.objected

    @property
    def label(self) -> str:
        if self.asked is self._pairs.asked:
            return self._pairs.label
        if self.traced:
            return f"{self._pairs.label}; or {super().label}, if a pilot finds it more efficient"
        return f"Auto: {super().label}, as a pilot found it more efficient than coupled paths"

    @property
    def title(self) -> str:
        return self._pairs.label

    @property
    def is_default(self) -> bool:
        return True

    def tally(self, start: int, stop: int, planned: int | None = None) -> Tally:
        if self.traced:
            return self._traced_tally(start, stop, planned or stop - start)
        try:
            return super().tally(start, stop, planned)
        except NonFiniteError:
            if self.asked is self._pairs.asked:
                raise
        self.problem = self._pairs.problem
        self._prepare(self._pairs.asked, self._n)
        return super().tally(start, stop, planned)

    def _traced_tally(self, start: int, stop: int, planned: int) -> Tally:
        """Run both methods, the loser on an empty range. Under `vmap`, a `cond` would run both."""

        def run(task: Task, is_wanted: Any) -> Tally:
            end: Any = jnp.where(is_wanted, np.uint32(stop), np.uint32(start))
            return task.run(task.job, task.arguments, start, end, planned)

        scored = run(self, self._scores_run)
        is_done = self._scores_run & (scored.failures == 0)
        return select(is_done, scored, run(self._pairs, ~is_done))


def _remembered_verdict(pairs: Task, problem: Problem, method: Method, n: int) -> Array | bool:
    scheme = pairs.scheme._replace(key_data=PILOT_KEY)
    machine = pairs.machine

    def verdict() -> Array | bool:
        machine.prepare(pairs.job, pairs.arguments, pairs.scheme, scheme.units(n))
        scores = Task(problem, pairs.theta, scheme, method, 1, n, machine)
        if doubts(problem, scores.method):
            return False
        coupled = Task(pairs.problem, pairs.theta, scheme, pairs.asked, 1, n, machine)
        scores_win = _scores_win(coupled, scores, n)
        if not is_traced(scores_win) and not scores_win:
            return False
        return scores_win & meets_every_outcome(scores, n)

    if is_traced(pairs.theta) or captures_tracers(problem):
        return verdict()
    key = _scores_win, jax.tree.structure((pairs.asked, scheme)), n.bit_length()
    last: dict[bytes, bool] = pairs.problem.cache.get(key, dict)
    if (theta := np.asarray(pairs.theta).tobytes()) not in last:
        found = bool(verdict())
        last.clear()
        last[theta] = found
    return last[theta]


def _pilot_size(n: int) -> int:
    return min(max(2 ** (n // _SHARE).bit_length() // 2, _LEAST_PILOT), _MOST_PILOT)


def _scores_win(pairs: Task, scores: Task, n: int) -> Array | bool:
    """Run both pilots with the estimate's own compiled functions, and tell whether `LR` wins."""
    planned, count = (pairs.scheme.units(size) for size in (n, _pilot_size(n)))
    tallies = [  # The scores go first, for the pairs are still compiling.
        t.machine.run(t.job, t.arguments, t.scheme, 0, count, planned) for t in (scores, pairs)
    ]
    return are_scores_better(pairs, scores, tallies[0], tallies[1])


def meets_every_outcome(scores: Task, n: int) -> Array | bool:
    """Tell whether n replications are likely to meet each outcome that theta reweights.

    Pairs count a rare loss without meeting it. `LR` leaves it out, by less than a pilot can show.
    """
    assert isinstance(scores.method, LR | EventLR)
    rarest = scores.method._rarest_outcome(scores.problem, scores.theta, scores.scheme)
    return rarest * 2.0 ** (n.bit_length() - 1) >= _LEAST_MEETINGS  # Sizes share a verdict.


def are_scores_better(
    pairs: Task, scores: Task, of_scores: Tally, of_pairs: Tally, handicap: float = 1.0
) -> Array | bool:
    """Judge two pilots by variance times work. Scores that seem to have missed something lose.

    Args:
        handicap: Multiplies the work of the scores' pilot.
    """
    rival, own = of_scores.moments[1], of_pairs.moments[1]
    noise, rival_noise = squared_error(own, rival), rival.stderr**2
    work = handicap * pairs.problem.score_work
    is_better = work * rival_noise.sum() < pairs.work * noise.sum()

    is_blind = (rival.carriers < _LEAST_CARRIERS) & (rival_noise < noise)
    gap = (own.mean - rival.mean) ** 2
    disagrees = gap > _DISAGREEMENT**2 * (noise + rival_noise) + 1e-8 * own.mean**2
    has_failed = (of_scores.failures + of_pairs.failures > 0) | scores.objected
    return is_better & ~((is_blind | disagrees).any() | _may_be_at_an_edge(scores) | has_failed)


def squared_error(own: Moments, rival: Moments) -> Array:
    """Estimate the squared error of a pilot's mean.

    An entry that is made of rare terms may have met none, and then a rival's mean shows what it has
    missed. An entry that is clearly not 0 is trusted, for it may be the rival that has missed one.
    """
    xp: Any = jnp if is_traced((own, rival)) else np
    unexplained = (own.mean - rival.mean) ** 2 - _CERTAIN**2 * rival.stderr**2
    is_rare = (own.carriers < ENOUGH) & (xp.abs(own.mean) <= _CERTAIN * own.stderr)
    return xp.maximum(own.stderr**2, xp.where(is_rare, unexplained, 0))


def _may_be_at_an_edge(scores: Task) -> Array | bool:
    """Tell whether a probability may be exactly 0 or 1, where it has no score."""
    problem, theta = scores.problem, scores.theta
    if scores.profile.stays_on_bounds:  # There it would also average the two sides of a tie.
        low, high = problem.box
        return ((theta == low) | (theta == high)).any()
    if not scores.setting.objections:
        return False
    has_probabilities = any(problem.inspect(name, _has_probabilities) for name in problem.shapes)
    return ((theta == 0) | ((theta == 1) & has_probabilities)).any()


def _has_probabilities(law: Distribution) -> bool:
    return hasattr(law, "probs")

"""The difference check: the gradient against differences of the values, whatever was proved.

The change in the mean between two thetas is the integral of the gradient along the line between
them. So on common random numbers, each replication's change less that integral has mean zero, if
the method is unbiased. This trusts no analysis, and holds for any model. It runs the function that
the estimate has compiled, at other thetas.

A *screening* pairs the estimate's last chunk with the same chunk a short step away, in a random
direction, by the trapezoid rule. That nearly always ends it. A discrepancy must then be *confirmed*
on fresh replications, by Simpson's rule. It must show on both sides of theta, which clears a jump
of the mean itself nearby, and a narrower window must not contradict it, which clears curvature.

For example, `stop_gradient(theta) * x` with x near 1 has the gradient 0, while a step of 0.01
changes every value by about 0.01.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxgrad._diagnostics.audit import MOST_MEASURED, Bias
from jaxgrad._diagnostics.discrepancy import Discrepancy, Evaluation
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Chunk, Tally
from jaxgrad.engine.sampling import Extreme
from jaxgrad.methods.shared.base import sample

WORTH_TUNING = 10  # Differences are advised if they look so many times as efficient.
# A move is at most this share of a parameter's size. Beyond the second, a loop may not end.
_WINDOW, _WINDOW_OF_A_LOOP = 0.05, 0.01
_SCALE_OF_ZERO = 1e-3  # A parameter of 0 gets this scale, once a scale of 1 has proved too large.
_EFFECT = 0.25  # A move should change the output by this share of its spread.
_SUSPICIOUS, _CERTAIN = 3.0, 4.0  # standard errors
# Screening takes this share of the run's time, and at least so many seconds.
_SHARE, _LEAST_SECONDS = 0.05, 0.008
_FIRST_LANES = 2**14  # So many lanes are screened when the model has just been compiled.
_MOST_LANES = 2**17
_NARROWING = 8
# A gradient whose variance is a smaller share of its square is exact but for rounding.
_EXACT = 1e-6
_LEAST_CHANGES = 10  # A move must change the value of so many lanes, for their variance to count.
_UNSEEN = 10  # So many jumps may be expected in a sample in which, by chance, none occurs.


@dataclasses.dataclass
class _Memory:
    """This records the last screening of a method on a problem, if that found nothing."""

    theta: bytes = b""
    seconds: float = 0.0  # One chunk took so long.
    gain: float = 0.0  # This is the efficiency of its differences over that of the method.


def disagreement(task: Task) -> dict[int, Bias] | None:
    """Give None if the gradient agrees with the values, and else each parameter's bias."""
    assumes_nothing = not task.method._coverage(task.problem)
    if assumes_nothing or task.profile.is_truncated or task.problem.recursion.is_surrogate:
        return None
    if not (task.newest and task.newest[0].last and task.scheme.renewed(1)):
        return None
    with np.errstate(all="ignore"):
        return _DifferenceCheck(task, *task.newest).run()


def gain_of_differences(task: Task) -> float:
    """Give the efficiency of the screening's differences over that of the method, or else 0."""
    memory = _memory(task)
    return memory.gain if memory.theta == np.asarray(task.theta).tobytes() else 0.0


def _memory(task: Task) -> _Memory:
    return task.problem.cache.get((_Memory, jax.tree.structure(task.method)), _Memory)


@dataclasses.dataclass
class _DifferenceCheck:
    task: Task
    tally: Tally
    planned: int

    def __post_init__(self) -> None:
        self.theta = np.asarray(self.task.theta)
        # Over a long run, a recursion may round a small change away at every step.
        steps = 1 if self.task.problem.is_seeded else self.task.problem.steps
        self.eps = float(np.finfo(self.theta.dtype).eps) * max(1, steps / 1024)
        self.machine = dataclasses.replace(self.task.machine, progress=False)
        self.renewals = 0
        assert self.tally.last
        self.chunk: Chunk = self.tally.last

    def run(self) -> dict[int, Bias] | None:
        memory = _memory(self.task)
        seconds = max(_SHARE * self.task.seconds, _LEAST_SECONDS)
        if memory.theta == self.theta.tobytes() and memory.seconds > seconds:
            return None  # It has passed at this very theta, and to try again would take too long.
        lanes = int(self.tally.count) * self.task.scheme.copies
        lanes = min(lanes if memory.theta else max(lanes, _FIRST_LANES), _MOST_LANES)
        gain = 0.0
        for wanted in self._moves():
            if not (look := self._first_sound_look(wanted)):
                continue
            move, first, memory.seconds = look
            gain = self._gain(move, first)
            seen = self._screen(move, first, lanes, seconds - memory.seconds, memory.seconds)
            scores = seen.scores
            if self.task.profile.is_pathwise:
                scores = np.where(seen.has_jumps, np.maximum(scores, _SUSPICIOUS), scores)
            if scores[output := int(np.argmax(scores))] < _SUSPICIOUS:
                break
            if found := self._confirm(move, output):
                return self._blame(*found, output)
        memory.theta, memory.gain = self.theta.tobytes(), gain
        return None

    def _gain(self, move: np.ndarray, seen: Discrepancy) -> float:
        """Estimate the gain of forward differences.

        Parameters may cancel, so a high gain is retried.
        """
        if (gain := self._gain_along(move, seen)) < WORTH_TUNING or np.count_nonzero(move) == 1:
            return gain
        noises = move**2 * self._variances.sum(1)
        alone = np.where(np.arange(len(move)) == noises.argmax(), move, 0)
        again = self._first_look(alone)
        return min(gain, self._gain_along(alone, again)) if again else 0.0

    def _gain_along(self, move: np.ndarray, seen: Discrepancy) -> float:
        """Compare variance times work along a move. A few changes say nothing of their variance."""
        changes = seen.slopes - seen.samples
        if np.count_nonzero(changes.any(0)) < _LEAST_CHANGES:
            return 0.0
        own = (move**2 @ self._variances).sum() * self.task.work
        if own < _EXACT * (seen.slopes**2).mean(-1).sum():
            return 0.0
        return own / (changes.var(-1).sum() * (len(move) + 1))

    @property
    def _variances(self) -> np.ndarray:
        """Give the variance of one replication's gradient, by parameter and output."""
        gradient = self.task.scheme.pooled(self.tally.moments[1])
        shape = len(self.theta), self.task.problem.outputs.size, -1
        return (gradient.squares / gradient.count).reshape(shape).mean(-1)

    # Where to look

    def _moves(self) -> Iterator[np.ndarray]:
        """Propose a move, and a shorter one in case the first is too long to judge by."""
        yield (move := self._move())
        most = _WINDOW * np.where(self.theta == 0, _SCALE_OF_ZERO, np.abs(self.theta))
        if (np.abs(move) > most).any():
            yield np.clip(move, -most, most)

    def _move(self) -> np.ndarray:
        """Choose a step in every parameter at once, each as long as suits its effect on the output.

        A parameter near zero may be a small rate, or a location that happens to be there. So its
        step may exceed its size, away from zero, but not where that might prolong a loop.
        """
        theta, (low, high) = self.theta.astype(float), self.task.problem.box
        value, gradient = (self.task.scheme.pooled(m) for m in self.tally.moments[:2])
        spread = np.sqrt(value.squares / value.count) + 0.01 * np.abs(value.mean)
        slope = np.abs(gradient.mean) + np.sqrt(gradient.squares) / gradient.count
        is_known = (slope > 0) & (spread > 0)
        effect = np.where(is_known, spread / slope, np.inf).min(-1) / math.sqrt(len(theta))
        size = np.where(theta == 0, 1, np.abs(theta))
        (coverage, *_) = self.task.method._coverage(self.task.problem)
        window = _WINDOW_OF_A_LOOP if coverage.sites.reach.has_while else _WINDOW
        may_widen = self.task.problem.has_reverse_mode and not coverage.sites.reach.has_while
        longest = window * np.minimum(np.maximum(size, may_widen), high - low)
        length = np.minimum(
            np.maximum(_EFFECT * effect, 1e-4 * np.minimum(size, np.abs(theta) + 1e-2)), longest
        )
        generator = np.random.default_rng(np.asarray(self.task.scheme.key_data))
        way = generator.uniform(0.6, 1, len(theta)) * generator.choice([-1, 1], len(theta))
        move = length * np.where(length > _WINDOW * size, np.copysign(way, theta), way)
        return np.where((theta + move < low) | (theta + move > high), -move, move)

    # Running the estimate's own function

    def _point(self, chunk: Chunk, move: np.ndarray) -> Evaluation:
        values, gradients, *_ = self.tally.unstack(np.asarray(chunk.rows))
        slopes = np.tensordot(move.astype(self.theta.dtype), gradients, 1)
        # The lanes of one long run are its batches.
        outputs = self.task.problem.outputs.size
        return Evaluation(*(np.asarray(x, float).reshape(outputs, -1) for x in (values, slopes)))

    def _at(self, move: np.ndarray, share: float, renewal: int) -> Evaluation | None:
        """Run a chunk at theta plus a share of the move, or give None if the model fails there."""
        task, (low, high) = self.task, self.task.problem.box
        theta = (self.theta + share * move).astype(self.theta.dtype)
        if ((theta < low) | (theta > high)).any():
            return None
        scheme = task.scheme.renewed(renewal)
        assert scheme
        first = int(np.asarray(self.chunk.units)[0])
        count = self.chunk.rows.shape[-1] * (self.machine.mesh.size if self.machine.mesh else 1)
        setting = task.setting
        if setting.inset is not None:  # The setting keeps its structure, so that nothing compiles.
            setting = setting._replace(inset=setting.inset * (theta == self.theta))
        arguments = task.method, theta, setting
        tally = self.machine.run(task.job, arguments, scheme, first, first + count, self.planned)
        if tally.count < count:
            raise KeyboardInterrupt
        assert tally.last
        point = self._point(tally.last, move)
        return point if np.isfinite(point).all() else None

    def _fresh(self, move: np.ndarray, shares: Sequence[float]) -> list[Evaluation] | None:
        self.renewals += 1
        points = []
        for share in shares:
            if (point := self._at(move, share, self.renewals)) is None:
                return None
            points.append(point)
        return points

    # Screening

    def _first_sound_look(self, wanted: np.ndarray) -> tuple[np.ndarray, Discrepancy, float] | None:
        """Find a move like this one inside the model's domain, with its discrepancy and its
        seconds.
        """
        for move in (wanted, -wanted, wanted / _NARROWING):
            began = time.perf_counter()
            if first := self._first_look(move):
                return move, first, time.perf_counter() - began
        return None

    def _first_look(self, move: np.ndarray) -> Discrepancy | None:
        here, there = self._point(self.chunk, move), self._at(move, 1, 0)
        is_sound = there is not None and np.isfinite(here).all()
        return Discrepancy.over([here, there], 1, self.eps) if there and is_sound else None

    def _screen(
        self, move: np.ndarray, first: Discrepancy, lanes: int, seconds: float, pace: float
    ) -> Discrepancy:
        """Screen more chunks, while the time lasts."""
        parts, deadline = [first], time.perf_counter() + seconds - 2 * pace
        while len(parts) * first.lanes < lanes:
            if time.perf_counter() > deadline or not (points := self._fresh(move, (0, 1))):
                break
            parts.append(Discrepancy.over(points, 1, self.eps))
        return Discrepancy.pooled(parts)

    # Confirming

    def _sides(self, move: np.ndarray, output: int) -> Iterator[list[Discrepancy]]:
        """Measure the discrepancy for each unit of the move on two intervals, as the samples
        double.

        The windows lie on either side of theta, or else both on the side that is allowed.
        """
        shares = np.linspace(-1, 1, 5)
        if not (points := self._fresh(move, list(shares))):
            points = self._fresh(move, list(shares := np.linspace(0, 1, 5)))
        parts: list[list[Discrepancy]] = [[], []]
        length, deadline = shares[2] - shares[0], time.perf_counter() + self._patience
        while points:
            own = [Evaluation(p.values[output, None], p.slopes[output, None]) for p in points]
            for side, window in zip(parts, (own[:3], own[2:]), strict=True):
                found = Discrepancy.over(window, length, self.eps)
                side.append(Discrepancy(*(field / length for field in found)))
            count, lanes = len(parts[0]), len(parts[0]) * parts[0][0].lanes
            is_late = time.perf_counter() > deadline
            is_last = is_late or lanes >= _MOST_LANES
            if is_last or (count & (count - 1) == 0 and lanes >= 256):
                yield list(map(Discrepancy.pooled, parts))
            points = None if is_last else self._fresh(move, list(shares))

    @property
    def _patience(self) -> float:
        return max(1.0, 2 * self.task.seconds)

    def _stderr(self, side: Discrepancy, move: np.ndarray, output: int) -> float:
        """Give a standard error of at least what the estimate implies, in case a rare slope is
        missed.
        """
        unseen = max(move**2 @ self._variances[:, output] - 4 * side.slopes.var(), 0)
        return math.sqrt(side.stderr.item() ** 2 + unseen / side.lanes)

    def _is_certain(self, sides: list[Discrepancy], move: np.ndarray, output: int) -> bool:
        def margin(side: Discrepancy, rare: float) -> float:
            noise = _CERTAIN * self._stderr(side, move, output) + _UNSEEN * rare / side.lanes
            return (np.abs(side.mean) - side.tolerance).item() - noise

        if sides[0].mean * sides[1].mean <= 0 or min(margin(side, 0) for side in sides) <= 0:
            return False
        # A jump term is there in every replication, however rarely the jump itself is crossed.
        has_terms = self.task.method._side_paths(self.task.problem) and sides[0].slopes.any()
        if not has_terms:
            return True
        extent = self._extent[output]  # The extent is 0 if the jump lies beyond any draw.
        return extent > 0 and min(margin(side, extent) for side in sides) > 0

    @functools.cached_property
    def _extent(self) -> np.ndarray:
        """Give the range of each output far into the tails, which bounds the size of its jumps."""
        problem = self.task.problem
        if problem.is_seeded or problem.recursion.batch:
            return np.ptp(self._point(self.chunk, self.theta).values, axis=-1)
        job = Job(problem, sample, (0,), order=0, keeps_last=True)
        scheme, count = Extreme(self.task.scheme.key_data), Machine().lanes(job, 512)
        last = Machine(progress=False).run(job, self.task.arguments, scheme, 0, count).last
        assert last
        return np.ptp(np.where(np.isfinite(last.rows), last.rows, 0), axis=-1)

    def _measured(self, move: np.ndarray, output: int) -> Discrepancy | None:
        """Measure the discrepancy over both intervals, or give None if either is in doubt."""
        for sides in self._sides(move, output):
            if self._is_certain(sides, move, output):
                return Discrepancy(*((a + b) / 2 for a, b in zip(*sides, strict=True)))
            if any(np.abs(s.mean) + _CERTAIN * s.stderr <= s.tolerance for s in sides):
                break
            if sides[0].lanes >= _FIRST_LANES and min(s.scores.item() for s in sides) < 1:
                break
        return None

    def _confirm(self, move: np.ndarray, output: int) -> tuple[np.ndarray, Discrepancy] | None:
        """Find a move along which the bias is certain, and give it with its discrepancy."""
        for _ in range(3):
            if not (wide := self._measured(move, output)):
                return None
            if not self._is_contradicted(wide, move / _NARROWING, output):
                return move, wide
            move = move / _NARROWING
        return None

    def _is_contradicted(self, wide: Discrepancy, move: np.ndarray, output: int) -> bool:
        """Tell whether a narrower window, which meets fewer jumps, shows a far smaller bias."""
        for sides in self._sides(move, output):
            narrow = _NARROWING * (sides[0].samples + sides[1].samples) / 2
            expected = wide.stderr * math.sqrt(_NARROWING * wide.lanes / narrow.size)
            stderr = max(narrow.std() / math.sqrt(narrow.size), expected.item())
            shortfall = np.abs(wide.mean) - np.sign(wide.mean) * narrow.mean()
            if shortfall - _NARROWING * sides[0].tolerance > max(
                _CERTAIN * stderr, abs(wide.mean) / 2
            ):
                return True
            if narrow.size >= 4 * wide.lanes:
                break
        return False

    def _blame(self, move: np.ndarray, found: Discrepancy, output: int) -> dict[int, Bias]:
        """Find the bias in each parameter that shows one when it moves alone."""
        biases = {}
        deadline = time.perf_counter() + 2 * self._patience
        for p in range(min(len(move), MOST_MEASURED)):
            own = np.where(np.arange(len(move)) == p, move, 0)
            if time.perf_counter() > deadline:
                break
            if seen := found if len(move) == 1 else self._measured(own, output):
                only = np.where(np.arange(self.task.problem.outputs.size) == output, 1 / move[p], 0)
                size = np.abs(only)
                biases[p] = Bias(seen.mean * only, seen.stderr * size, size, seen.tolerance * size)
        return biases

"""Finds discontinuities of sample paths in theta, by bisection.

Each lane follows one replication along a short random line through theta, and keeps the half on
which the second difference is largest. On a smooth stretch that quarters at each halving, at a
kink it halves, on a steep slope it holds for a while, and across a jump it holds to the end.
"""

import dataclasses
import functools
import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.tangents import dot
from jaxgrad._common.trees import Array, ArrayLike, Packed, PyTree
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, compile_outermost
from jaxgrad.engine.lanes import lane_by_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Purpose
from jaxgrad.methods.jumps import levels
from jaxgrad.methods.shared.base import Coverage
from jaxgrad.methods.shared.batch import Batch

# A long interval meets more jumps, and a short one tells apart those that lie close together.
_NARROWING = (1, 1, 1 / 8, 1 / 64)
_EVALUATIONS = 16  # A lane typically takes so many evaluations.
_MOST_LANES = 2048  # One round of the search has up to so many lanes.


class SearchResult(NamedTuple):
    """A search result counts the lanes that were searched, and the jumps that they met."""

    lanes: int
    jumps: int  # So many lanes had a jump that the method does not account for.
    steep: bool  # This tells whether any lane held like a jump, and then proved continuous.
    parameters: list[int]  # These parameters move those jumps.


class _Jump(NamedTuple):
    lane: int
    centre: float
    radius: float
    height: np.ndarray


def _watch(
    problem: Problem,
    held: tuple[str, ...],
    declared: bool,
    theta: PyTree,
    state: PyTree,
    u: Inputs,
    outcomes: Inputs,
) -> Packed:
    """Take a step, with a checksum of the held laws, which must not jump, and the nearest level."""
    laws, x, _ = problem.draw(theta, state, u, outcomes)
    parameters = [jnp.ravel(getattr(laws[name], p)) for name in held for p in laws[name].parameters]
    checksum = sum(
        (dot(jnp.sqrt(jnp.arange(1.0, p.size + 1)), p) for p in parameters), jnp.zeros(())
    )
    nearest = jnp.asarray(jnp.inf)
    for name, level in problem.levels(theta, state, x).items() if declared else ():
        law = laws[name]
        tolerance = jnp.maximum(2e-4 * law._spread(), 8 * levels.nudge(law, level, (theta, state)))
        distance = jnp.where(
            levels.exists(law, level), jnp.abs(x[name] - level) / tolerance, jnp.inf
        )
        nearest = jnp.minimum(nearest, distance.min())
    return *problem.advance(theta, state, x, laws), checksum, nearest


def _observe(
    problem: Problem,
    held: tuple[str, ...],
    declared: bool,
    width: int,
    theta: Array,
    radius: Array,
    scheme: Independent,
    points: tuple[Array, ...],
    count: Array,
) -> Array:
    """Compute rows of outputs, the checksum and the nearest level, at the first `count` points."""
    low, high = (side[:, None] for side in problem.box)

    def hold(theta: PyTree, state: PyTree, u: Inputs) -> Packed:
        _, x, outcomes = problem.draw(theta, state, u, held)
        return problem.advance(theta, state, x)[0], outcomes

    def rows_at(points: Packed) -> Array:
        lane, along, parameter, aside = points
        streams = scheme.root.fork(Purpose.CHECK).replications(lane)
        u = streams.fork(Purpose.DIRECTIONS).block(0, len(theta))
        # The direction goes either way, and is never near zero.
        direction = jnp.where(u < 0.5, u - 1, u)
        place = along * direction + aside * (jnp.arange(len(theta))[:, None] == parameter)
        moved = theta[:, None] + place * radius[:, None] * jnp.array(_NARROWING)[lane % 4]
        anchor, batch = (Batch(problem, t, streams) for t in (theta, jnp.clip(moved, low, high)))

        def step(carry: Packed, t: Array) -> tuple[PyTree, Array]:
            u, (anchored, state, checksum, nearest) = batch.uniforms(t), carry
            anchored, outcomes = anchor.each(hold, anchored, u) if held else (anchored, {})
            watch = functools.partial(_watch, problem, held, declared)
            state, cost, more, near = batch.each(watch, state, u, outcomes)
            return (anchored, state, checksum + more, jnp.minimum(nearest, near)), cost

        start = (
            anchor.start(),
            batch.start(),
            jnp.zeros(len(lane)),
            jnp.full(len(lane), jnp.inf, float),
        )
        (_, _, checksum, nearest), outputs = batch.walk(step, start)
        return jnp.concatenate([outputs, checksum[None], nearest[None]])

    def chunk(number: Array, results: Array) -> Array:
        own = tuple(lax.dynamic_slice_in_dim(p, number * width, width) for p in points)
        rows = lane_by_lane(rows_at, own)
        return lax.dynamic_update_slice_in_dim(results, rows, number * width, axis=1)

    results = jnp.zeros((problem.outputs.size + 2, len(points[0])))
    return lax.fori_loop(0, (count + width - 1) // width, chunk, results)


@dataclasses.dataclass(frozen=True)
class JumpSearch:
    """A search within `radius` of each entry of `theta`."""

    coverage: Coverage
    theta: np.ndarray
    radius: np.ndarray
    scheme: Independent

    def run(self, lanes: int, seconds: float) -> SearchResult:
        """Search up to `lanes` replications, and stop at a jump or after about `seconds`."""
        called = time.perf_counter()
        self._evaluate(np.zeros(0), 0.0)
        began = time.perf_counter()
        seconds += (began - called) / 4  # A call that has to compile will not notice a longer look.
        pace = self._pace(self._width)
        if pace * 256 / _EVALUATIONS < seconds:
            # It was so quick that it mostly measured the cost of the call.
            pace = min(pace, self._pace(256))
        seen = SearchResult(0, 0, False, [])
        with np.errstate(all="ignore"):
            while seen.lanes < lanes and not seen.jumps:
                affordable = (seconds - (time.perf_counter() - began)) / pace
                if seen.lanes and affordable < self._width:
                    break
                count = int(
                    min(max(affordable, self._width / 2, 1), _MOST_LANES, lanes - seen.lanes)
                )
                jumps, steep = self._bisect(seen.lanes + np.arange(count))
                parameters = self._blame(jumps) if jumps else []
                seen = SearchResult(seen.lanes + count, len(jumps), seen.steep or steep, parameters)
                pace = (time.perf_counter() - began) / seen.lanes
        return seen

    @functools.cached_property
    def _width(self) -> int:
        problem = self.coverage.problem
        wanted = 32 if problem.steps == 1 and problem.size < 64 else 64
        return Job(problem, _observe, order=0, copies=2).width(wanted, "cpu")

    def _pace(self, points: int) -> float:
        """Estimate the seconds that a lane takes, from a few evaluations."""
        began = time.perf_counter()
        self._evaluate(np.arange(points), 0.0)
        return (time.perf_counter() - began) * _EVALUATIONS / points

    def _evaluate(
        self, lane: ArrayLike, along: ArrayLike, parameter: ArrayLike = 0, aside: ArrayLike = 0.0
    ) -> Array:
        """Run `_observe` at each point, and give its rows along a new leading axis, in float64."""
        problem, _, held, declared, *_ = self.coverage
        kernel = problem.cache.get(
            (_observe, held, declared),
            lambda: compile_outermost(
                functools.partial(_observe, problem, held, declared, self._width)
            ),
        )
        capacity = self._width * max(min(4096, 2**18 // problem.outputs.size) // self._width, 1)
        columns = np.broadcast_arrays(lane, along, parameter, aside)
        dtypes, size = (np.uint32, self.theta.dtype, np.int32, self.theta.dtype), columns[0].size
        parts = []
        for first in range(0, max(size, 1), capacity):
            count = min(capacity, size - first)
            points = tuple(np.zeros(capacity, dtype) for dtype in dtypes)
            for point, column in zip(points, columns, strict=True):
                point[:count] = column.ravel()[first : first + count]
            seen = kernel(self.theta, self.radius, self.scheme, points, count)
            parts.append(np.asarray(seen)[:, :count])
        return np.concatenate(parts, axis=1, dtype=np.float64).reshape(len(seen), *columns[0].shape)

    def _bisect(self, lane: np.ndarray) -> tuple[list[_Jump], bool]:
        """Give the undeclared jumps in these lanes, and whether any had a steep slope."""
        eps = np.finfo(self.theta.dtype).eps
        resolution = max(8 * eps * max((np.abs(self.theta) / self.radius).max(), 20), 1e-10)
        centre, radius = np.zeros(len(lane)), 1.0
        # The axes of what is seen are rows, lanes and points.
        seen = self._evaluate(lane[:, None], np.linspace(-1, 1, 5))
        size = np.abs(seen[:-1]).max(-1, keepdims=True)
        typical = np.where(np.isfinite(size), size, 0).mean(1, keepdims=True)
        noise = 64 * eps * np.maximum(size, typical)
        extent = np.ptp(seen[:-1], axis=-1, keepdims=True) + noise + np.finfo(float).tiny
        peak = plateau = previous = np.zeros(len(lane))
        jumps, steep = [], False
        for halving in range(64):
            bend = np.abs(np.diff(seen[:-1], n=2))
            scores = (np.where(bend <= noise, 0, bend) / extent).max(0)
            # The score is NaN for a lane that has left the domain.
            half, score = scores.argmax(-1), scores.max(-1)
            centre, radius = centre + (half - 1) * radius / 2, radius / 2
            seen = np.take_along_axis(seen, half[None, :, None] + np.arange(3), axis=-1)
            peak = np.maximum(peak, score)
            # This counts the halvings through which the bend has held.
            plateau = np.where(score > 0.8 * previous, plateau + 1, 0)
            alive = score > np.maximum(peak / 64, 1e4 * eps)
            steep |= bool((alive & (plateau == 0) & (score > peak / 4) & (halving > 4)).any())
            if halving > 4:
                alive &= ~(seen[-1].max(-1) < 1)  # A lane that is on a declared level drops out.
            narrowest = radius * np.take(_NARROWING, lane % 4) < resolution
            for i in np.flatnonzero(alive & narrowest & (plateau >= 2)):
                jumps.append(_Jump(lane[i], centre[i], radius, seen[:-1, i, 2] - seen[:-1, i, 0]))
            keep = alive & ~narrowest
            if not keep.any():
                break
            lane, centre, peak, plateau, previous = (
                a[keep] for a in (lane, centre, peak, plateau, score)
            )
            seen, noise, extent = (a[:, keep] for a in (seen, noise, extent))
            quarters = self._evaluate(lane[:, None], centre[:, None] + [-radius / 2, radius / 2])
            seen = np.concatenate([seen, quarters], axis=-1)[..., [0, 3, 1, 4, 2]]
        return jumps, steep

    def _blame(self, jumps: list[_Jump]) -> list[int]:
        """Give the parameters that cross a jump when each moves alone, a little, from its brink."""
        size, blamed = len(self.theta), set()
        for lane, centre, radius, height in jumps[: max(4, 256 // size)]:
            reach = min(256 * radius, 0.05)
            sides = self._evaluate(
                lane, centre, np.arange(size)[:, None], np.array([-reach, reach])
            )[:-1]
            row = np.abs(height / (np.abs(sides).max((1, 2)) + 1e-300)).argmax()
            crossed = np.abs(sides[row, :, 1] - sides[row, :, 0]) > abs(height[row]) / 2
            blamed |= set(np.flatnonzero(crossed).tolist())
        return sorted(blamed) or list(range(size))

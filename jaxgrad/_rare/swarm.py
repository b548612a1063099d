"""Many particles at once: the compiled run to a level, and the bookkeeping around it in NumPy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._analysis.dependence import moves_along
from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array, Layout, Packed, PyTree, real_dtype, with_leaves
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem
from jaxgrad._rare.paths import Aim, Particle, Paths
from jaxgrad._running.lanes import each_lane
from jaxgrad._running.machine import Job
from jaxgrad.engine import splitmix
from jaxgrad.engine.streams import Counters
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import past_cusps

_WIDTH, _MOST_NUMBERS = 4096, 2**20  # These limit the lanes of one call, and their numbers.
_MOST_STEPS = 2**14  # One call takes a particle so many steps at most, so that Ctrl-C is heard.
SURVIVAL = 1 / 8  # A particle that falls through a floor goes on with this chance.


class Swarm(NamedTuple):
    """Particles along the last axis of each array.

    Attributes:
        slopes: The derivatives of the particles' leaves that move, with a first axis over theta.
        weight: The probability that each stands for.
        population: The independent population that each belongs to.
        lowest: The least height of each since its stage began.
    """

    particle: Particle
    slopes: list[np.ndarray]
    weight: np.ndarray
    population: np.ndarray
    lowest: Array

    @property
    def size(self) -> int:
        return len(self.weight)

    def at(self, places: np.ndarray) -> "Swarm":
        return jax.tree.map(lambda x: np.take(x, places, -1), self)

    @staticmethod
    def joined(parts: list["Swarm"]) -> "Swarm":
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


@remembered
def moving_leaves(problem: Problem, paths: Paths) -> Particle:
    """Tell for each leaf of a particle whether it ever has a derivative in theta."""

    def start(flat: Array) -> Particle:
        return paths.start(problem.parameters.unflatten(flat), splitmix.word(0))

    def step(flat: Array, particle: Particle) -> Packed:
        following = paths.step(
            problem.parameters.unflatten(flat), particle, splitmix.word(0), Aim(1.0, 1.0)
        )
        return following, (particle, following)

    return jax.tree.map(max, *moves_along(start, step, problem.abstract_theta))


def _own_streams(seeding: list[Array], numbers: Array) -> Counters:
    key_data, call = seeding
    return Counters.from_key(key_data).fork(call).replications(numbers)


def _started(
    problem: Problem, paths: Paths, moving: tuple[int, ...], shared: Packed, numbers: Array
) -> Packed:
    theta, *seeding = shared
    streams = _own_streams(seeding, numbers)

    def start(theta: Array) -> Packed:
        particle = Batch(problem, theta, streams).each(paths.start, streams.state)
        return [jax.tree.leaves(particle)[place] for place in moving], particle

    def along(direction: Array) -> Packed:
        return jax.jvp(start, (theta,), (direction,), has_aux=True)[1:]

    return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(theta)))[::-1]


def _advanced(
    problem: Problem, paths: Paths, moving: tuple[int, ...], shared: Packed, own: Packed
) -> Packed:
    """Run each particle until it passes the target, falls through its floor, ends or must pause."""
    (theta, target, aim, *seeding), (particle, slopes, numbers, floor, allowed) = shared, own
    streams = _own_streams(seeding, numbers)

    def run(
        theta: PyTree, particle: Particle, seed: splitmix.Word, floor: Array, allowed: Array
    ) -> Packed:
        def goes_on(carry: Packed) -> Array:
            now, steps = carry[:2]
            return ~now.is_over & (now.height <= target) & (now.height >= floor) & (steps < allowed)

        def step(carry: Packed) -> Packed:
            now, steps, lowest, highest = carry
            now = paths.step(theta, now, splitmix.mix(splitmix.advance(seed, steps + 1)), aim)
            height = lax.stop_gradient(now.height)
            return now, steps + 1, jnp.minimum(lowest, height), jnp.maximum(highest, height)

        height = lax.stop_gradient(particle.height)
        return lax.while_loop(
            goes_on, step, (paths.reseeded(particle, seed), jnp.uint32(0), height, height)
        )

    def chunk(theta: Array, leaves: list[Array]) -> Packed:
        first = with_leaves(particle, dict(zip(moving, leaves, strict=True)))
        last = Batch(problem, theta, streams).each(
            run, first, splitmix.mix(streams.state), floor, allowed
        )
        return [jax.tree.leaves(last[0])[place] for place in moving], last

    def along(direction: Array, slopes: list[Array]) -> Packed:
        primals = theta, [jax.tree.leaves(particle)[place] for place in moving]
        return jax.jvp(past_cusps(problem, chunk), primals, (direction, slopes), has_aux=True)[1:]

    if not moving:
        return chunk(theta, [])
    return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(theta)), slopes)


@dataclasses.dataclass
class Mover:
    """Moves swarms at one theta, with fresh random numbers in every call.

    Attributes:
        has_slopes: Whether the particles carry their derivatives. If not, a swarm's `slopes` may
            hold anything, which stays as it is.
        steps: The steps that have been taken, by all the particles together.
        on_pause: Sees the swarm each time that it comes back from the compiled run.
    """

    paths: Paths
    theta: Array
    aim: Aim
    key_data: Array
    has_slopes: bool
    steps: int = 0
    on_pause: Callable[[Swarm], None] = lambda swarm: None

    def __post_init__(self) -> None:
        self.generator, self._calls = np.random.default_rng(np.asarray(self.key_data)), 0
        moves = moving_leaves(self.paths.problem, self.paths) if self.has_slopes else ()
        self.moving = tuple(np.flatnonzero(jax.tree.leaves(moves)).tolist())

    def slope(self, swarm: Swarm, leaf_of: Callable[[Particle], Any]) -> np.ndarray:
        """Give the derivative of one number of each particle, with a row for each parameter."""
        leaves, structure = jax.tree.flatten(swarm.particle)
        place = leaf_of(jax.tree.unflatten(structure, range(len(leaves))))
        if place not in self.moving:
            return np.zeros((len(self.theta), swarm.size))
        return swarm.slopes[self.moving.index(place)]

    def start(self, populations: int, size: int) -> Swarm:
        """Start some populations, each of so many particles."""
        count, job = populations * size, self._job(_started)
        particle, slopes = each_lane(
            job, (self.theta, *self._seeding()), np.arange(count, dtype=np.uint32), self._width
        )
        return Swarm(
            particle,
            slopes,
            np.full(count, 1 / size),
            np.arange(populations).repeat(size),
            particle.height,
        )

    def climb(
        self, swarm: Swarm, target: float, floors: tuple[float, ...] = (), pause: int = 64
    ) -> tuple[Swarm, np.ndarray]:
        """Run a swarm until each particle has passed the target or ended.

        The results are those that have passed, and the greatest height of each one that set out.

        Args:
            floors: Falling heights, below each of which a particle plays Russian roulette.
            pause: After so many steps, and then after more and more, the particles that are still
                running are packed together. Otherwise a packet would wait for its slowest.
        """
        swarm, passed = swarm._replace(lowest=swarm.particle.height), []
        highest, places = np.array(swarm.particle.height), np.arange(swarm.size)
        depths, ladder = np.zeros(swarm.size, int), np.array([*floors, -np.inf], real_dtype())
        while True:
            height = swarm.particle.height
            if np.isnan(height).any():
                raise NonFiniteError(
                    "A path met a NaN, a bad parameter or a fault on its way to the level. Make "
                    "the model valid in such extreme states."
                )
            passed.append(swarm.at(np.flatnonzero(height > target)))
            goes_on = (height <= target) & ~swarm.particle.is_over
            has_fallen = height < ladder[depths]
            goes_on &= ~has_fallen | (self.generator.random(swarm.size) < SURVIVAL)
            if not len(kept := np.flatnonzero(goes_on)):
                return Swarm.joined(passed), highest
            swarm = swarm._replace(
                weight=np.where(has_fallen, swarm.weight / SURVIVAL, swarm.weight)
            )
            swarm = swarm if len(kept) == swarm.size else swarm.at(kept)
            places, depths = places[kept], (depths + has_fallen)[kept]
            swarm, peaks = self._run(swarm, target, ladder[depths], pause)
            highest[places], pause = np.maximum(highest[places], peaks), min(3 * pause, _MOST_STEPS)

    def _run(
        self, swarm: Swarm, target: float, floors: np.ndarray, pause: int
    ) -> tuple[Swarm, np.ndarray]:
        heights = jax.tree.map(lambda x: np.asarray(x, real_dtype()), (target, self.aim))
        numbers = np.arange(swarm.size, dtype=np.uint32)
        allowed = np.full(swarm.size, pause, np.uint32)
        own = swarm.particle, swarm.slopes * self.has_slopes, numbers, floors, allowed
        shared = self.theta, *heights, *self._seeding()
        slopes, (particle, steps, lowest, highest) = each_lane(
            self._job(_advanced), shared, own, self._width
        )
        self.steps += int(steps.sum())
        slopes = slopes if self.has_slopes else swarm.slopes
        lowest = np.minimum(swarm.lowest, lowest)
        self.on_pause(swarm := swarm._replace(particle=particle, slopes=slopes, lowest=lowest))
        return swarm, highest

    def _job(self, function: Callable[..., Packed]) -> Job:
        return Job(self.paths.problem, function, (self.paths, self.moving))

    def _seeding(self) -> tuple[Array, Array]:
        self._calls += 1
        return self.key_data, np.array(self._calls, np.uint32)

    @functools.cached_property
    def particle_size(self) -> int:
        """Count the numbers in a particle, with its derivatives."""
        problem = self.paths.problem
        shapes = jax.eval_shape(
            lambda flat: self.paths.start(problem.parameters.unflatten(flat), splitmix.word(0)),
            self.theta,
        )
        leaves = jax.tree.leaves(shapes)
        moving = sum(leaves[place].size for place in self.moving)
        return Layout.of(leaves).size + len(self.theta) * moving

    @property
    def _width(self) -> int:
        return min(_WIDTH, 1 << max(_MOST_NUMBERS // self.particle_size, 16).bit_length() - 1)

"""A chain or an event model as a path that can be stopped, copied and taken further.

A path has a *height*, and the rare event is that this exceeds a level. For a peak, the height is
the user's function of the state. For an output, it is the cost so far, which stays at or below the
level until the run is over.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import Array, ArrayLike, OwnTree, Packed, PyTree, is_traced, real_dtype
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._forms.chain import Chain
from jaxgrad._forms.events import Events
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.events.run import RUNNING, child, nan_if_faulty
from jaxgrad._model.problem import Problem
from jaxgrad.engine import splitmix
from jaxgrad.engine.splitmix import Word
from jaxgrad.engine.streams import Counters
from jaxgrad.methods.auto import sound_scores
from jaxgrad.methods.events import lr
from jaxgrad.methods.events.context import first_path, next_event
from jaxgrad.methods.lr import LR
from jaxgrad.methods.shared import scores
from jaxgrad.methods.shared.base import resolve

_ANY_LEVEL = 1.5  # This stands in for the level, where only the form of the model is read.

PeakOf = Callable[[OwnTree, OwnTree], Array]


class Particle(NamedTuple):
    """One path, part of the way through its run."""

    state: Any
    total: Array  # This is the cost so far.
    height: Array
    is_over: Array
    log_likelihood: Array  # Only its derivative is used, which is the score of the path so far.
    fork: Any = None  # A path with jump terms keeps one of them here.


class Aim(NamedTuple):
    """The level of the event, and how fast the log of its chance falls with the distance below."""

    level: Any
    steepness: Any

    def nearness(self, particle: Particle) -> Array:
        """Guess a particle's chance of the event. The guess steers the effort, and adds no bias."""
        xp: Any = jnp if is_traced(particle) else np
        guess = xp.exp(
            self.steepness * xp.clip(particle.height - self.level, -60 / self.steepness, 0)
        )
        return xp.where(particle.is_over & (particle.height <= self.level), 0, guess)


@dataclasses.dataclass(frozen=True, eq=False)
class Paths(abc.ABC):
    """How the particles of a problem move. Its functions act on one, and take theta as a tree.

    Attributes:
        has_peak: Whether the problem's state is the model's, followed by its height. A chain's
            then has whether it has stopped, and the level.
    """

    problem: Problem
    has_peak: bool

    @property
    @abc.abstractmethod
    def has_scores(self) -> bool:
        """Tell whether theta moves no decision, once the scored draws are held at their values."""

    @abc.abstractmethod
    def start(self, theta: PyTree, seed: Word) -> Particle: ...

    @abc.abstractmethod
    def step(self, theta: PyTree, particle: Particle, seed: Word, aim: Aim) -> Particle:
        """Take one step or event. A particle that meets a fault gets a height of NaN."""

    def reseeded(self, particle: Particle, seed: Word) -> Particle:
        """Give a copy of a particle a future of its own."""
        return particle


class ChainPaths(Paths):
    """The paths of a recursion. A particle's state is the recursion's, and its count of steps."""

    @functools.cached_property
    def held(self) -> tuple[str, ...]:
        """Give the inputs that keep their values as theta moves."""
        method = None if self.problem.recursion.bare else sound_scores(self.problem)
        return method._held(self.problem) if method else self.problem.discrete

    @property
    def has_scores(self) -> bool:
        found = classify_sites(self.problem, self.held)
        return not found.having(Verdict.OPEN, Verdict.HIDDEN, Verdict.AUTHORED)

    def start(self, theta: PyTree, seed: Word) -> Particle:
        state, zero = self.problem.start(theta), jnp.zeros(())
        height, is_over = state[1:3] if self.has_peak else (zero - np.inf, jnp.bool_(False))
        return Particle((state, jnp.int32(0)), zero, height, is_over, zero)

    def step(self, theta: PyTree, particle: Particle, seed: Word, aim: Aim) -> Particle:
        u = self.problem.split(Counters(seed).uniforms(0, self.problem.per_step))
        state, cost, new, _ = scores.scored_step(
            self.problem, self.held, theta, particle.state[0], u
        )
        particle = particle._replace(log_likelihood=particle.log_likelihood + new)
        return self.after(theta, particle, state, cost, aim)

    def after(
        self, theta: PyTree, particle: Particle, state: OwnTree, cost: Array, aim: Aim
    ) -> Particle:
        """Give a particle after a step that has led to this state, at this cost."""
        problem, count = self.problem, particle.state[1]
        is_over, total = count + 1 >= problem.steps, particle.total
        if self.has_peak:
            height, is_over = jnp.where(jnp.isnan(cost[0]), jnp.nan, state[1]), is_over | state[2]
        else:
            total += problem.reduced(jnp.where(count >= problem.recursion.warmup, cost[0], 0))
            is_over |= problem.recursion.stop(theta, state) if problem.recursion.stop else False
            height = jnp.where(is_over, total, jnp.minimum(total, aim.level))
        return particle._replace(
            state=(state, count + 1), total=total, height=height, is_over=is_over
        )


class EventPaths(Paths):
    """The paths of an event model, whose random events keep their times as theta moves.

    A particle's state is a `Path`, and the log-likelihood without the lifetimes that still run.
    """

    problem: EventProblem

    @functools.cached_property
    def has_scores(self) -> bool:
        try:
            resolve(LR(), self.problem, 1)
        except NotApplicableError:
            return False
        return lr.knows_every_law(self.problem)

    @property
    def _lives(self) -> tuple[str, ...]:
        return tuple(self.problem.process.transitions.named("random"))

    def start(self, theta: PyTree, seed: Word) -> Particle:
        u, zero = Counters(seed).uniforms(0, splitmix.SEED_UNIFORMS), jnp.zeros(())
        path = first_path(self.problem.process, theta, u).holding(self._lives)
        height = path.run.state[1] if self.has_peak else zero - np.inf
        return Particle((path, zero), zero, height, path.run.status != RUNNING, zero)

    def step(self, theta: PyTree, particle: Particle, seed: Word, aim: Aim) -> Particle:
        process, (path, settled) = self.problem.process, particle.state
        path, cost, context = next_event(
            process, theta, path, "random", tuple(self.problem.deciding.shapes)
        )
        run, total, is_over = path.run, particle.total, path.run.status != RUNNING
        if self.has_peak:
            height = run.state[1]
        else:
            total += cost[0]
            so_far = total + process.transitions.final(theta, run.state)[0]
            height = jnp.where(is_over, total, jnp.minimum(so_far, aim.level))
        if self.has_scores:
            settled += lr.event_log_likelihood(process, context) + lr.unseen_mass(process, context)
        whole = settled + lr.log_survival(context) if self.has_scores else settled
        return Particle(
            (path.holding(self._lives), settled), total, height * nan_if_faulty(run), is_over, whole
        )

    def reseeded(self, particle: Particle, seed: Word) -> Particle:
        """Renew the seeds of all that is still to be drawn. A running lifetime keeps its length."""
        (path, settled), numbers = particle.state, self.problem.process.transitions.numbers
        lives = {
            name: life._replace(
                seed=child(
                    seed,
                    numbers(name) if jax.tree.leaves(life.seed)[0].ndim else numbers(name).min(),
                )
            )
            for name, life in path.run.lives.items()
        }
        used = None if path.run.used is None else jnp.zeros_like(path.run.used)
        run = path.run._replace(lives=lives, seed=child(seed, np.array(2**30)), used=used)
        return particle._replace(state=(path._replace(run=run), settled))


def paths_of(model: Form, theta: PyTree, peak_of: PeakOf | None) -> Paths:
    """Give the paths whose height is `peak_of`, or with None the model's output."""
    problem = problem_of(model, theta)

    def build() -> Paths:
        own = problem_of(_with_height(model, peak_of), theta) if peak_of else problem
        if isinstance(own, EventProblem):
            return EventPaths(own, bool(peak_of))
        scored = ChainPaths(own.variant("scored"), bool(peak_of))
        return scored if scored.has_scores else ChainPaths(own, bool(peak_of))

    return problem.cache.get((paths_of, peak_of), build)


def _with_height(model: Form, peak_of: PeakOf) -> Form:
    """Make the model whose state also holds its height, and whose cost shows what decides it."""

    def height(theta: PyTree, state: PyTree) -> Array:
        if not checks.is_numeric(value := peak_of(theta, state)) or np.size(value) != 1:
            raise TypeError(f"peak_of must return one number, not {value!r}. Use .max() or .sum().")
        return jnp.asarray(value, real_dtype()).reshape(())

    def on_first(function: Any) -> Any:
        return function and (lambda theta, state: function(theta, state[0]))

    if isinstance(model, Chain):

        def seen(theta: PyTree, state: PyTree, level: ArrayLike) -> Packed:
            has_stopped = checks.flag("stop", model.stop(theta, state) if model.stop else False)
            return state, height(theta, state), has_stopped, level

        def step(theta: PyTree, state: Packed, x: Any) -> Packed:
            _, own, has_stopped, level = following = seen(
                theta, model.step(theta, state[0], x)[0], state[3]
            )
            return following, jnp.where(own > level, 1.0, has_stopped)

        steps = model.warmup + model.horizon
        return Chain(
            on_first(model.inputs),
            lambda theta: seen(theta, model.init(theta), _ANY_LEVEL),
            step,
            steps,
            jumps=True,
            bounds=model.bounds,
        )
    if not isinstance(model, Events):
        raise TypeError(
            f"peak_of needs the state of a Chain or Events, which a {type(model).__name__} does "
            "not show. Write it as one of those, or return the peak as its output."
        )

    def marked(theta: PyTree, state: PyTree) -> Packed:
        return state, height(theta, state)

    return Events(
        on_first(model.clocks),
        lambda theta: marked(theta, model.init(theta)),
        lambda theta, state, event: (marked(theta, model.fire(theta, state[0], event)[0]), None),
        until=model.until[-1] if isinstance(model.until, tuple) else model.until,
        final=lambda theta, state: state[1] > _ANY_LEVEL,
        inputs=on_first(model.inputs),
        stop=on_first(model.stop),
        max_events=model.max_events,
        bounds=model.bounds,
    )

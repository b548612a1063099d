"""The exact terms that an event adds to the pathwise derivative.

Each is a weight times the gap between the futures of two sides of a fork. Memoryless events keep
their times as theta moves, and lifetimes move pathwise.
"""

import abc
import dataclasses
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._common.trees import Array, ArrayLike, OwnTree, PyTree, select
from jaxgrad._ir.fusion import each_computed_once
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import NOTHING, RUNNING, Event, Run, picked
from jaxgrad._model.inputs import Inputs
from jaxgrad.engine import splitmix
from jaxgrad.engine.splitmix import Word
from jaxgrad.engine.streams import Counters
from jaxgrad.engine.summation import sum_rows
from jaxgrad.methods.events.context import EventContext
from jaxgrad.methods.events.coupling import Fork, Side
from jaxgrad.methods.jumps.finder import JumpFinder
from jaxgrad.methods.jumps.newton import value_and_slope
from jaxgrad.methods.jumps.perturbations import Perturbations, listed, two_sided
from jaxgrad.methods.jumps.systematic_sampling import put

_SECOND_LIVES = 2**30  # The second lifetimes have this place in an event's auxiliary stream.


class ForkContext(NamedTuple):
    """An event once its derivatives are taken, and spare randomness for a fork."""

    theta: PyTree
    before: Run
    event: Event
    x: Inputs
    uniform: Array
    seed: Word

    def side(self, first: Event | None = None, second: Event | None = None) -> Side:
        nothing = self.event._replace(which=jnp.int32(NOTHING))
        return Side(self.before.state, first or nothing, second or nothing, self.x)

    def fresh(self, time: Array, which: Array, happens: Array | bool = True) -> Event:
        """Make the event in which a memoryless clock fires."""
        return Event(time, jnp.where(happens, which, NOTHING), self.seed)


@dataclasses.dataclass(frozen=True)
class Terms(abc.ABC):
    """A kind of term, of which each event has a vector. It may keep a memory between events."""

    process: SemiMarkovProcess
    title: ClassVar[str]  # The title says what the term is for.
    uses_kernel: ClassVar[bool] = False
    # This tells whether its sides are two events in either order.
    exchanges: ClassVar[bool] = False

    def remember(self, theta: PyTree, run: Run) -> PyTree:
        """Give the memory that this kind of term has at the start of a run."""
        return None

    @abc.abstractmethod
    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        """Give a vector whose derivatives give the weights, and details for the other methods."""

    def weigh(self, slopes: Array, details: OwnTree, memory: OwnTree) -> tuple[Array, PyTree]:
        """Give the weights, with a row for each parameter, and the next memory."""
        return slopes, memory

    @abc.abstractmethod
    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork: ...


def entry(array: Array, index: Array) -> Array:
    """Give `array[index]`, in a form that vectorises."""
    return picked(jnp.arange(len(array)) == index, jnp.asarray(array))


class Rates(Terms):
    """A rate that moves adds firings at any moment.

    Gupta, Rathinam and Khammash (2018), "Estimation of parameter sensitivities for stochastic
    reaction networks using tau-leap simulations", call this the integral path method.

    Among competing clocks, one gains what another loses, and their effects largely cancel. So each
    is set against the fastest of its row, which alone is set against no firing, for their total.
    """

    title = "rates"

    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        held_for = stop_gradient(context.event.since(context.before))
        time = context.event.meanwhile(context.before)
        rates = self.process.rates(context.theta, context.before, time)
        rivals = self.process.by_rows(_to_the_fastest, rates, np.zeros(len(rates), np.int32))
        return self.process.by_rows(_total_at_the_fastest, rates, rates) * held_for, rivals

    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork:
        time, numbers = now.event.meanwhile(now.before), self.process.memoryless
        extra, rival = now.fresh(time, entry(numbers, index)), None
        if self.process.transitions.competing:
            rival = now.fresh(time, entry(numbers + details, index), entry(details, index) != 0)
        return Fork(time, now.side(extra), now.side(rival))


def _to_the_fastest(rows: Array) -> Array:
    """Count the places from each rate of a row to its largest. The rows run down the first axis.

    A row of zeros has no largest, for any of its clocks may be inactive.
    """
    places = rows.argmax(0) - np.arange(len(rows))[:, None]
    return jnp.where(rows.any(0), places, 0).astype(jnp.int32)


def _total_at_the_fastest(rows: Array) -> Array:
    return jnp.where((_to_the_fastest(rows) == 0) & rows.any(0), sum_rows(rows), rows)


class MemorylessOrderChanges(Terms):
    """An event that comes later leaves a memoryless clock more time before it, and less after."""

    title, exchanges = "the order of events", True

    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        time = context.event.time
        before, after = (
            jnp.where(run.status == RUNNING, self.process.rates(context.theta, run, time), 0)
            for run in (context.before, context.after)
        )
        return time * stop_gradient(jnp.maximum(before, after)), (before, after)

    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork:
        time, which = now.event.time, entry(self.process.memoryless, index)
        rates = [entry(side, index) for side in details]
        early, late = (now.fresh(time, which, now.uniform * jnp.maximum(*rates) < r) for r in rates)
        return Fork(time, now.side(early, now.event), now.side(now.event, late))


@dataclasses.dataclass(frozen=True)
class LifeTerms(Terms):
    """A kind that has a term for each lifetime of the named clocks."""

    names: tuple[str, ...]

    def flat(self, arrays: Iterable[ArrayLike]) -> Array:
        return jnp.concatenate([jnp.ravel(array) for array in arrays])

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate([self.process.transitions.numbers(n).ravel() for n in self.names])


class WeakDerivatives(LifeTerms):
    """A lifetime whose law moves keeps its length, and is set against a second draw from that law.

    If X and Y are independent and s is their score, then `(s(X) - s(Y)) * (h(X) - h(Y)) / 2` has
    the mean of `s(X) h(X)`. No other lifetime is touched, so the two runs become equal at the next
    regeneration that they share. The memory holds the lifetimes that have had their terms.
    """

    title = "lives"

    def remember(self, theta: PyTree, run: Run) -> PyTree:
        return [jax.tree.map(jnp.zeros_like, run.lives[name].seed) for name in self.names]

    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        uniforms = each_computed_once(auxiliary.uniforms(_SECOND_LIVES, len(self.numbers)))
        weights, others, start = [], [], 0
        for name, seen in zip(self.names, memory, strict=True):
            life, law = context.before.lives[name], context.clock_laws[name]
            own, start = uniforms[start : start + life.active.size], start + life.active.size
            first, second = (
                each_computed_once(law._outcome(u))
                for u in (splitmix.to_uniform(life.seed), own.reshape(life.active.shape))
            )
            is_new = life.active & ~life.has_seed(seen) & (context.before.status == RUNNING)
            gap = law._log_likelihood(first) - law._log_likelihood(second)
            weights.append(jnp.where(is_new, gap / 2, 0))
            others.append(law._value(second))
        seeds = [context.before.lives[name].seed for name in self.names]
        return self.flat(weights), (self.flat(others), seeds)

    def weigh(self, slopes: Array, details: OwnTree, memory: OwnTree) -> tuple[Array, PyTree]:
        return slopes, details[1]

    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork:
        lengths = self.flat(now.before.lives[name].length for name in self.names), details[0]
        plus, minus = (now.side()._replace(length=entry(side, index)) for side in lengths)
        return Fork(now.before.time, plus, minus, redrawn=entry(self.numbers, index))


class OrderChanges(LifeTerms):
    """A lifetime that is running changes places with the event. The subclass gives the density."""

    exchanges = True

    def is_scheduled(self, context: EventContext) -> Array:
        """Tell whether the event is the end of a lifetime, or of the run."""
        is_memoryless = (context.event.which == self.process.memoryless).any()
        return (context.before.status == RUNNING) & (context.event.which > NOTHING) & ~is_memoryless

    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork:
        numbers = self.process.transitions.numbers
        each = (now.before.lives[name].seeds(numbers(name)) for name in self.names)
        seeds = jax.tree.map(lambda *words: self.flat(words), *each)
        other = Event(
            now.event.time, *jax.tree.map(lambda x: entry(x, index), (self.numbers, seeds))
        )
        sides = now.side(now.event, other), now.side(other, now.event)
        return Fork(now.event.time, *sides, spent=other.which)


@dataclasses.dataclass(frozen=True)
class RandomOrderChanges(OrderChanges):
    """This term exchanges an event with a random lifetime j, at the weight `-dH h / (h + h_j)`.

    H is the cumulative hazard of j.

    The hazard h of the event's own lifetime is infinite if that is fixed. The harmonic share
    divides an exchange between its two ways of coming about, and stays bounded where one hazard is
    not.
    """

    held: tuple[str, ...]  # The laws of these lifetimes have terms of their own.
    title = "the order of events"

    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        lives, laws = [context.before.lives[name] for name in self.names], context.laws(self.held)
        found = [value_and_slope(laws[n]._cumulative_hazard, context.age(n)) for n in self.names]
        totals = self.flat(total for total, _ in found)
        hazards = self.flat(h * life.pace for (_, h), life in zip(found, lives, strict=True))
        own = self.numbers == context.event.which
        ratios = jnp.where(own.any(), hazards / picked(own, hazards), 0)
        share = stop_gradient(jnp.nan_to_num(1 / (1 + ratios), nan=0.5))
        real = self.flat(life.is_running for life in lives) & ~own & self.is_scheduled(context)
        return jnp.where(real & jnp.isfinite(totals), -share * totals, 0), None


@dataclasses.dataclass(frozen=True)
class InputJumps(Terms):
    """The jumps of an event in its own inputs, as in one step of a chain."""

    slots: int
    derives: bool  # This tells whether continuous inputs get derived levels too.
    title = "inputs"

    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        chain, now = self.process.transitions.chain, context.step
        finder = JumpFinder(chain, chain.discrete, self.slots)
        proposed = finder.at_listed_steps(now, two_sided)
        if self.derives:
            proposed += finder.at_derived_levels(now, two_sided, auxiliary)
        proposal = [{name: listed(found, now.x[name])} for name, found in proposed]
        weights = jnp.concatenate([s.weight for one in proposal for s in one.values()])
        return jnp.where(context.is_real(self.process), weights, 0), proposal

    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork:
        chain, sides = self.process.transitions.chain, [now.x, now.x]
        carried = self.process.transitions.occasion(now.before.state, *now.event[:2])
        u = self.process.uniforms(now.event.seed)
        laws = chain.draw(now.theta, carried, u, given=now.x).laws

        def with_input(name: str, value: Array) -> Inputs:
            given = chain.unaffected(now.x | {name: value}, name)
            x = chain.draw(now.theta, carried, u, given=given).x
            return {name: x[name] for name in now.x}

        def swapped(name: str, proposal: Perturbations, index: Array, value: Array) -> Array:
            if proposal.in_uniform is not None:
                return laws[name]._draw(put(u[name], entry(proposal.in_uniform, index), value))
            x = now.x[name]
            return put(
                x,
                index % x.size if proposal.element is None else entry(proposal.element, index),
                value,
            )

        for name, proposal in (item for one in details for item in one.items()):
            replaced = [
                with_input(name, swapped(name, proposal, index, entry(values, index)))
                for values in (proposal.plus, proposal.minus)
            ]
            count = len(proposal.plus)
            sides, index = select((index >= 0) & (index < count), replaced, sides), index - count
        plus, minus = (now.side(now.event)._replace(x=x) for x in sides)
        return Fork(now.event.time, plus, minus, gives_inputs=True)

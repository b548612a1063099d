"""The loop that runs the main paths, draws terms from their events, and follows the coupled runs.

An event has many terms, and following a pair of runs is dear. So each round takes a few events,
draws one of all their terms in proportion to its weight, and offers it to the same reservoir that
chains use. Then the pairs in the reservoir take as many steps.

Why this is unbiased. The gradient needs the sum of `w_i * g_i` over the terms, where `w_i` is a
weight with an entry for each parameter, and `g_i` is the difference that its pair of runs will make
to the cost. A candidate stands for the weight `priority * direction`. Term i enters with any size
`s_i` that is positive unless `w_i` is 0, and the direction `w_i / s_i`. It is drawn with the chance
`s_i / S`, where S is the sum of the sizes, and then takes the priority S. So its mean weight is
`w_i`, whatever the sizes are.

The sizes only decide the variance. They are counted in units that adapt to the path so far, so that
each parameter gets its share of the draws. When the units change, `_in_units` multiplies a held
candidate's priority by a factor and divides its direction by the same, which leaves its weight as
it is. The units never depend on the uniform of the draw at hand, so each draw keeps the mean weight
of every term, given the past. The contest for a slot of the reservoir is one more such draw.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree, select
from jaxgrad._ir.fusion import computed_once, each_computed_once
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import RUNNING, Run, child, nan_if_faulty
from jaxgrad.engine.lockstep import may_hold, most_of_any_lane
from jaxgrad.engine.splitmix import Word
from jaxgrad.engine.streams import Counters, Purpose
from jaxgrad.engine.summation import sum_rows
from jaxgrad.methods.events import coupling
from jaxgrad.methods.events.context import EventContext
from jaxgrad.methods.events.main_path import MainPaths, Position
from jaxgrad.methods.events.terms import ForkContext, Terms, entry
from jaxgrad.methods.jumps.reservoir import CoupledPaths
from jaxgrad.methods.jumps.systematic_sampling import choose_one

_MANY, _LONG_ROUND = 32, 8
_FOR_THE_CHOICE = 2**29  # The choice's uniform has this place in an event's auxiliary stream.


def events_per_round(kinds: list[Terms], derivatives: int = 1) -> int:
    """Choose the events in a round.

    Most exchanges change nothing, so more of them are tried. A round also works on the gradient's
    every entry, so with many `derivatives` in reverse mode that work is spread over more events.
    """
    if any(kind.exchanges for kind in kinds):
        return 1
    return _LONG_ROUND if derivatives > _MANY else 2


class _Main(NamedTuple):
    """The main paths, part of the way through a stretch. A derivative has theta's axis first."""

    position: Position
    memories: list[PyTree]
    events: Array
    usual: Array  # This is for each parameter, the sum of the sizes of its weights so far.
    value: Array
    gradient: Any  # The gradient is None during a round whose events do not add to it.
    side_status: Array  # This is the highest so far, which names a side run's fault.


class _Candidate(NamedTuple):
    """The term that has been drawn from those of some events. It stands for them all."""

    taken: Packed  # These are the run before its event, the event, and the event's inputs.
    details: list[PyTree]
    indices: list[Array]  # Each index counts from the first term of its kind.
    # In reverse mode this is put off, and holds what `Walk._direction` needs to work it out.
    direction: Any
    priority: Array


class Walk:
    """A walk runs the main paths with explicit derivatives, whose sizes choose the terms to follow.

    Args:
        coupled: The process that the pairs follow, which has the law of the main one.
        scale: That of each parameter.
    """

    def __init__(
        self, paths: MainPaths, coupled: SemiMarkovProcess, kinds: list[Terms], scale: Array
    ) -> None:
        self.paths, self.coupled, self.kinds, self.batch = paths, coupled, kinds, paths.batch
        self.is_reversed = paths.prefers_reverse and not any(k.uses_kernel for k in kinds)
        # In reverse mode, the sizes of the weights are judged along three directions.
        self.along = _on_a_sphere(len(scale)) * scale if self.is_reversed else None

    def finish(self, slots: int) -> tuple[Array, Array, Array]:
        """Give the values, the gradients, and the highest status that a side run has had."""
        position = self.paths.start()
        run = position.path.run
        memories = [self.batch.each(kind.remember, run) for kind in self.kinds]
        runs = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), self.coupled.adopted(run))
        reservoir = CoupledPaths.empty(runs, slots, (len(self.paths.theta), self.batch.width))
        first = position, memories, reservoir, jnp.zeros_like(run.status)
        last, (value, gradient) = self.coupled.over_stretches(self._stretch, first, axis=-2)
        return value, gradient, last[-1]

    def _stretch(self, carry: Packed, stretch: Array | None) -> tuple[Packed, Packed]:
        (position, memories, reservoir, side_status), streams = carry, self.paths.streams
        if stretch is not None:
            position = self.paths.resumed(position, stretch)
            streams = streams.fork(Purpose.NUMBERED + stretch)
            reservoir = self._resumed(reservoir, stretch, streams.fork(Purpose.ROOTS))
        spare = each_computed_once([streams.fork(p) for p in (Purpose.FINDING, Purpose.RESERVOIR)])
        size, width = len(self.paths.theta), self.batch.width
        value = jnp.zeros((self.coupled.cost_size, width))
        usual = jnp.zeros((size if self.along is None else 1, width))
        gradient = jnp.zeros((size, *value.shape))
        main = _Main(position, memories, jnp.uint32(0), usual, value, gradient, side_status)

        def goes_on(both: tuple[_Main, CoupledPaths]) -> Array:
            main, pairs = both
            is_followed = (pairs.paths.status == RUNNING) & (pairs.priority[:, None] > 0)
            return most_of_any_lane(main.position.is_running.any() | is_followed.any())

        main, reservoir = lax.while_loop(
            goes_on, lambda both: self._round(*both, *spare), (main, reservoir)
        )
        results = main.value * nan_if_faulty(main.position.path.run), main.gradient
        return (main.position, main.memories, reservoir, main.side_status), results

    def _resumed(self, reservoir: CoupledPaths, stretch: Array, spare: Counters) -> CoupledPaths:
        seeds = child(spare.state, np.arange(len(reservoir.priority))[:, None, None].repeat(2, 1))
        return reservoir._replace(paths=self.coupled.reseeded(reservoir.paths, seeds, stretch))

    def _round(
        self, main: _Main, reservoir: CoupledPaths, for_events: Counters, for_forks: Counters
    ) -> tuple[_Main, CoupledPaths]:
        gradient, event = main.gradient, jax.jit(self._event)
        count = events_per_round(self.kinds, gradient[..., 0].size if self.is_reversed else 1)
        if self.is_reversed and not self.paths.moving_costs:
            main = main._replace(gradient=None)
        if count == 1:
            main, candidate = event(for_events, main, None)
        else:
            shapes = jax.eval_shape(event, for_events, main, None)[1]
            first = main, jax.tree.map(jnp.zeros_like, shapes)
            main, candidate = lax.fori_loop(0, count, lambda _, x: event(for_events, *x), first)

        gradient = gradient if main.gradient is None else main.gradient
        direction = (
            self._direction(*candidate.direction) if self.is_reversed else candidate.direction
        )
        candidate = candidate._replace(direction=None)
        auxiliary = for_forks.replications(main.events)
        uniforms = computed_once(auxiliary.block(0, 2))
        runs, gap, counts = self.batch.each(self._fork, candidate, uniforms[0], auxiliary.state)
        new = CoupledPaths(each_computed_once(runs), direction, candidate.priority)
        new, gap = jax.tree.map(lambda leaf: leaf[None], (new.kept(counts), gap))
        reservoir = reservoir.admit(coupling.unmerged(new), uniforms[1:])

        after, gaps = self.batch.over_slots(functools.partial(self._follow, count), reservoir)
        gradient += new.term(gap) + reservoir.term(gaps)
        statuses = main.side_status, _status(new), _status(reservoir._replace(paths=after.paths))
        return main._replace(gradient=gradient, side_status=jnp.stack(statuses).max(0)), after

    def _follow(self, count: int, pairs: CoupledPaths) -> tuple[CoupledPaths, Array]:
        """Take some pairs through their next events, and add up the gaps between their costs."""
        advance = functools.partial(coupling.advance, self.coupled)

        def step(_: Array, carry: Packed) -> Packed:
            pairs, gaps = carry
            runs, more = jax.vmap(functools.partial(self.batch.each, advance))(pairs.paths)
            gaps += jnp.where(pairs.priority[:, None] > 0, more, 0)
            return coupling.unmerged(pairs._replace(paths=each_computed_once(runs))), gaps

        first = pairs, jnp.zeros((len(pairs.priority), self.coupled.cost_size, self.batch.width))
        is_used = may_hold(pairs.priority > 0)
        return lax.cond(is_used, lambda: lax.fori_loop(0, count, step, first), lambda: first)

    def _measure(self, context: EventContext, memories: list[PyTree], spare: Counters) -> Packed:
        found = [k.measure(context, m, spare) for k, m in zip(self.kinds, memories, strict=True)]
        x = {name: context.step.x[name] for name in self.coupled.transitions.inputs}
        taken = self.coupled.adopted(context.before), context.event, x
        return [values for values, _ in found], (taken, [details for _, details in found])

    def _chosen_measure(self, context: EventContext, index: Array, *rest: OwnTree) -> list[Array]:
        return [entry(jnp.concatenate(self._measure(context, *rest)[0]), index)]

    def _event(
        self, spare: Counters, main: _Main, held: _Candidate | None
    ) -> tuple[_Main, _Candidate]:
        """Take the next event, and draw one term from its terms and the one that is held."""
        spare, paths = spare.replications(main.events), self.paths
        position, cost, cost_slopes, slopes, (taken, details) = paths.advance(
            main.position, self._measure, main.memories, spare, along=self.along
        )
        weighed = [
            self.batch.each(lambda _, *lane, kind=kind: kind.weigh(*lane), *each)
            for kind, *each in zip(self.kinds, slopes, details, main.memories, strict=True)
        ]
        weights = computed_once(jnp.concatenate([computed_once(w) for w, _ in weighed], axis=1))
        sizes: Array = (
            jnp.sqrt(sum_rows(weights**2))[None] if self.is_reversed else jnp.abs(weights)
        )
        usual = computed_once(main.usual + sum_rows(sizes.swapaxes(0, 1)))
        # Sizes count against those that are usual for their parameter, so that each gets its share.
        units = jnp.where(usual > 0, (main.events + 1) / usual, 0)
        sizes = computed_once(sum_rows(sizes * units[:, None]))
        uniform = computed_once(spare.block(_FOR_THE_CHOICE, 1)[0])
        held = held and self._in_units(held, units)
        so_far = held.priority if held else jnp.zeros_like(uniform)
        index, priority = choose_one(jnp.concatenate([so_far[None], sizes]), uniform)
        index -= 1

        chosen = np.arange(len(sizes))[:, None] == index
        size = sum_rows(jnp.where(chosen, sizes, 0))
        share = jnp.where(size > 0, 1 / size, 0)
        if self.is_reversed:
            direction: Any = share, main.position, index, main.memories, spare
        else:
            direction = computed_once(
                share * sum_rows(jnp.where(chosen, weights, 0).swapaxes(0, 1))
            )
        if self.is_reversed and paths.moving_costs:
            cost_slopes = paths.gradients(main.position, lambda context: [])[0]
        gradient = None if main.gradient is None else main.gradient + cost_slopes
        starts = np.cumsum([0, *(w.shape[1] for w, _ in weighed[:-1])], dtype=np.int32)
        new = _Candidate(taken, details, [index - start for start in starts], direction, priority)
        totals = usual, main.value + cost, gradient, main.side_status
        main = _Main(position, [memory for _, memory in weighed], main.events + 1, *totals)
        return main, select(index >= 0, new, held._replace(priority=priority)) if held else new

    def _direction(self, share: Array, position: Position, *arguments: PyTree) -> Array:
        """Take a candidate's event again, and find its direction by one reverse pass."""
        (weight,) = self.paths.gradients(position, self._chosen_measure, *arguments)[1]
        return computed_once(share * weight)

    def _in_units(self, held: _Candidate, units: Array) -> _Candidate:
        """Rescale a held term's priority to the present units, leaving its weight as it is."""
        if self.is_reversed:
            return held
        change = sum_rows(jnp.abs(held.direction) * units)
        direction = held.direction * jnp.where(change > 0, 1 / change, 0)
        return held._replace(direction=direction, priority=held.priority * change)

    def _fork(
        self, theta: PyTree, term: _Candidate, uniform: Array, seed: Word
    ) -> tuple[Run, Array, Array]:
        first, second = (child(seed, np.array(place)) for place in (2**30, 2**30 + 1))
        before, event, inputs = term.taken
        now, fork = ForkContext(theta, before, event, inputs, uniform, first), None
        for kind, details, index in zip(self.kinds, term.details, term.indices, strict=True):
            own = kind.fork(now, details, index)
            fork = select(index >= 0, own, fork) if fork else own
        assert fork
        has_second = any(kind.exchanges for kind in self.kinds)
        runs, gap = coupling.part(self.coupled, theta, now.before, fork, second, has_second)
        return runs, gap, jnp.asarray(fork.counts)


def _status(pairs: CoupledPaths) -> Array:
    """Give the highest status among the side runs that count."""
    return jnp.where(pairs.priority[:, None] > 0, pairs.paths.status, RUNNING).max((0, 1))


def _on_a_sphere(count: int) -> np.ndarray:
    """Give columns of unit vectors in three dimensions, in no special position."""
    vectors = np.random.default_rng(0).normal(size=(3, count))
    return vectors / np.linalg.norm(vectors, axis=0)

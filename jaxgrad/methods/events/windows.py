"""Terms whose density comes from a draw that lies in the past, and so is measured on the path.

A gap that closes as theta moves needs its density at 0. A gap that falls in a narrow window above
0 counts with the kernel `4 - 6 z`, which leaves a bias of the second order in the window's width.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import logit

from jaxgrad._analysis.plan import NOWHERE, JumpPlan, plan_for
from jaxgrad._analysis.sites import classify_sites
from jaxgrad._common.tangents import dot
from jaxgrad._common.trees import (
    Array,
    Layout,
    OwnTree,
    PyTree,
    select,
    with_leaves,
)
from jaxgrad._ir.program import Site, has_flipped, outcome
from jaxgrad._model.events.run import NOTHING, Run, picked
from jaxgrad._model.events.transitions import Occasion
from jaxgrad._model.inputs import Inputs
from jaxgrad.engine.streams import Counters
from jaxgrad.methods.events.context import EventContext
from jaxgrad.methods.events.coupling import Fork, Side
from jaxgrad.methods.events.structure import life_reads_state
from jaxgrad.methods.events.terms import ForkContext, OrderChanges, Terms, entry
from jaxgrad.methods.jumps.guard_evaluator import as_draws

# The window for a tie is this share of the lifetimes, and of the spread of those that led to them.
_OF_A_LIFE = 1 / 16
_OF_THETA = 1 / 32  # A guard's window is this share of its motion when a parameter doubles.


def kernel(gap: Array, width: Array) -> Array:
    """Weigh a gap by a one-sided kernel with mass 1 and mean 0, so its bias is of second order."""
    return jnp.where((gap > 0) & (gap < width), (4 - 6 * gap / width) / width, 0)


class Ancestry(NamedTuple):
    """The last event with a random time in the line of events that set a fixed lifetime.

    Two lives with the same one are a fixed time apart, so they never pass each other. The start of
    the run has zeros.
    """

    root: Array  # This is the time of that event.
    spread: Array  # This measures how random that time is.


@dataclasses.dataclass(frozen=True)
class Ties(OrderChanges):
    """Two fixed lifetimes of different ancestry change places. The end of the run is one too.

    Only a clock that was declared before the event's is looked at. Later ties then go its way in
    both runs, so that the terms of a series of ties add up to that of the whole.
    """

    bandwidth: Any  # The bandwidth is None while only the title is wanted.
    title, uses_kernel = "ties of fixed lives (by a window)", True

    def remember(self, theta: PyTree, run: Run) -> Ancestry:
        return Ancestry(*jnp.zeros((2, len(self.numbers))))

    def measure(
        self, context: EventContext, memory: Ancestry, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        event, lives = context.event, [context.before.lives[name] for name in self.names]
        gaps, own = self.flat(life.due for life in lives) - event.time, self.numbers == event.which
        lengths = self.flat(
            jnp.where(x.active & (x.length > 0), x.length / x.pace, np.inf) for x in lives
        )
        is_fixed, ours = own.any() | (event.which == self.process.end_event), picked(own, memory)
        shortest = jnp.minimum(lengths, jnp.where(own, lengths, np.inf).min())
        width = _OF_A_LIFE * jnp.minimum(shortest, jnp.maximum(memory.spread, ours.spread))
        density = stop_gradient(kernel(gaps, width * self.bandwidth))
        real = is_fixed & (self.numbers < event.which) & (memory.root != ours.root) & (density != 0)
        ours = select(is_fixed, ours, Ancestry(event.time, self._spread(context)))
        weights = jnp.where(real & self.is_scheduled(context), density * gaps, 0)
        return weights, self._inherited(context, memory, ours)

    def weigh(self, slopes: Array, details: OwnTree, memory: OwnTree) -> tuple[Array, PyTree]:
        return slopes, details

    def _spread(self, context: EventContext) -> Array:
        """Measure the spread of an event's time, if that time is random."""
        transitions, which = self.process.transitions, context.event.which
        rates = self.process.rates(context.theta, context.before)
        spread = jnp.where(self.process.memoryless == which, 1 / rates, 0).sum()
        for name, law in context.clock_laws.items():
            own = law._spread() / context.before.lives[name].pace
            spread += jnp.where(transitions.numbers(name) == which, own, 0).sum()
        return spread

    def _inherited(self, context: EventContext, memory: Ancestry, event: Ancestry) -> Ancestry:
        transitions = self.process.transitions
        before, after = ([r.lives[n] for n in self.names] for r in (context.before, context.after))
        # An event that changes a lifetime's speed becomes one more of its ancestors.
        nudged = self.flat(
            jnp.broadcast_to(a.pace != b.pace, a.active.shape)
            for a, b in zip(before, after, strict=True)
        )
        joint = Ancestry(memory.root + event.root, jnp.maximum(memory.spread, event.spread))
        # A lifetime that is read from the state's real numbers may be as random as any.
        loose = self.flat(
            np.full(transitions.shapes[n], life_reads_state(transitions, n, True))
            for n in self.names
        )
        lengths = self.flat(life.length * life.active for life in after)
        new = select(
            loose, Ancestry(event.root + lengths, jnp.maximum(event.spread, lengths)), event
        )
        return select(
            self.flat(map(context.is_renewed, self.names)), new, select(nudged, joint, memory)
        )


@dataclasses.dataclass(frozen=True)
class Thresholds(Terms):
    """The decisions of an event, when some cannot be solved for its own inputs.

    The two sides move the time, the state and the inputs onto the guard's root, so that a later
    look at the same condition agrees. The memory holds where in theta each guard last had a root
    nearby, by which such a look is known for a repeat.
    """

    scale: Any  # Each parameter has this scale.
    bandwidth: Any
    title, uses_kernel = "thresholds (by a window)", True

    @functools.cached_property
    def _plan(self) -> JumpPlan:
        return plan_for(self.process.transitions.chain)

    @functools.cached_property
    def _sites(self) -> list[Site]:
        return list(classify_sites(self.process.transitions.chain).pivots)

    @functools.cached_property
    def _positions(self) -> np.ndarray:
        return np.concatenate([self._plan.positions[site] for site in self._sites])

    def remember(self, theta: PyTree, run: Run) -> Array:
        return jnp.full(len(self._positions), np.nan)

    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        guards, active, _ = self._view(
            context.theta, context.step.state, context.step.u, self._sites
        )
        stepped = np.concatenate([np.full(s.size, s.is_stepped) for s in self._sites])
        steps = jnp.where(stepped, jnp.round(guards), 0)
        real = active & context.is_real(self.process) & (self._positions != NOWHERE)
        gaps = jnp.where(real & jnp.isfinite(guards), guards - steps, 0)
        return gaps, (gaps, steps, jnp.where(stepped, 0.25, np.inf))

    def weigh(self, slopes: Array, details: OwnTree, memory: Array) -> tuple[Array, PyTree]:
        (gaps, _, most), motions = details, jnp.nan_to_num(slopes) * self.scale[:, None]
        width = jnp.minimum(_OF_THETA * self.bandwidth * jnp.abs(motions).max(0), most)
        roots = gaps / dot(np.sqrt(np.arange(2.0, len(slopes) + 2)), motions)
        repeats = (jnp.abs(roots[:, None] - memory) <= 1e-3 * jnp.abs(memory)).any(1)
        density = jnp.where(repeats, 0, kernel(gaps, width))
        near = (gaps != 0) & (jnp.abs(gaps) < width)
        return jnp.where(density != 0, density * slopes, 0), jnp.where(near, roots, memory)

    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork:
        carried = self.process.transitions.occasion(now.before.state, *now.event[:2])
        u = self.process.uniforms(now.event.seed)
        leaves = jax.tree.leaves(carried)
        free = [i for i, is_random in enumerate(self._plan.random_state) if is_random]
        start = [leaves[i] for i in free], {n: logit(u[n]) for n in self.process.transitions.inputs}
        layout, (gap, step, _) = Layout.of(start), (entry(d, index) for d in details)

        def placed(z: Array) -> tuple[Occasion, Inputs]:
            values, logits = layout.unflatten(z)
            moved = with_leaves(carried, dict(zip(free, values, strict=True)))
            moved = moved if moved.moment is None else moved._replace(moment=moved.time)
            return moved, u | jax.tree.map(jax.nn.sigmoid, logits)

        def guard(z: Array) -> Array:
            return entry(self._view(now.theta, *placed(z), self._sites)[0], index) - step

        z = layout.flatten(start)
        slope = jnp.nan_to_num(jax.grad(guard)(z))
        direction = slope / (slope**2).sum()
        margin = gap / 16 + 4 * jnp.finfo(z.dtype).eps * jnp.abs(slope * z).sum()
        z -= gap * direction
        z -= guard(z) * direction
        above, below = (placed(z + sign * margin * direction) for sign in (1, -1))
        watched = list(self._plan.positions)
        first, second = (self._view(now.theta, *side, watched)[2] for side in (above, below))
        places = np.concatenate(list(self._plan.positions.values()))
        flipped = jnp.concatenate(list(map(has_flipped, watched, first, second)))
        owner = jnp.where(flipped, places, NOWHERE).min()
        plus, minus = self._side(now, *above), self._side(now, *below)
        return Fork(
            now.event.time, plus, minus, True, counts=owner == entry(self._positions, index)
        )

    def _side(self, now: ForkContext, moved: Occasion, u: Inputs) -> Side:
        process = self.process
        if process.transitions.varying:  # A candidate is thinned by the rate at its new time.
            run = now.before._replace(state=moved.state)
            peaks, rates = (process.rates(now.theta, run, time) for time in (None, moved.time))
            is_candidate = (moved.which == np.append(process.memoryless, NOTHING)).any()
            winner = process.winner(now.event.seed, peaks, rates)
            moved = moved._replace(which=jnp.where(is_candidate, winner, moved.which))
        x = process.transitions.chain.draw(now.theta, moved, u).x
        side = now.side(now.event._replace(time=moved.time, which=moved.which))
        return side._replace(state=moved.state, x={name: x[name] for name in now.x})

    def _view(
        self, theta: PyTree, carried: PyTree, u: Inputs, sites: list[Site]
    ) -> tuple[Array, Array, list[Array]]:
        """Give the guards of some sites, whether each site is reached, and its outcome."""
        chain, step = self.process.transitions.chain, self._plan.step
        assert step
        draws = as_draws(step, u, *chain.draw(theta, carried, u, chain.discrete)[1:])
        readings = step.run(theta, carried, draws, sites, nan_safe=True)[1]
        guards, active = map(
            jnp.concatenate, zip(*(own[:2] for own in readings.values()), strict=True)
        )
        return guards, active, [outcome(site, reading) for site, reading in readings.items()]

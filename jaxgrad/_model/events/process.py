"""One replication of an event model: a generalised semi-Markov process (Glynn, 1989).

Each state has some active clocks, and each clock a remaining lifetime. The first to run out fires,
and the model's `fire` gives the next state. Clocks that stay active keep their lifetimes, and the
others draw new ones. The memoryless clocks need no lifetimes: they race as one, on a stream of
their own.

Two runs must stay on common random numbers however their events interleave, so the n-th draw of a
run will not do as a lifetime's uniform. Each lifetime has a seed instead, which is a hash of its
clock and of the seed of the event that set it. For example, the service that the third arrival
starts has the same length in both runs, even if a departure came before that arrival in only one of
them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax import stop_gradient

from jaxgrad._common.trees import (
    Array,
    ArrayLike,
    Layout,
    OwnTree,
    Packed,
    PyTree,
    Tree,
    real_dtype,
    select,
)
from jaxgrad._ir.fusion import computed_once, each_computed_once
from jaxgrad._model.events.life import blank
from jaxgrad._model.events.run import (
    ENDED,
    NOTHING,
    RUNNING,
    Event,
    Faults,
    Run,
    child,
    later,
    nan_if_faulty,
)
from jaxgrad._model.events.transitions import Clocks, Transitions
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Payout
from jaxgrad.dist._special import unit_exponential
from jaxgrad.engine import splitmix
from jaxgrad.engine.lockstep import most_of_any_lane
from jaxgrad.engine.splitmix import Word
from jaxgrad.engine.summation import running_sums

# These are the events whose times pass no derivative.
Held = Literal["none", "memoryless", "random"]

_MOST_AT_ONCE = 10_000  # A run with so many events at one instant is taken to be stuck.
_STRETCHES = 2**30  # The stretches' seeds have this place among the children of a run's seed.
_SET_BY_A_DEADLINE = "The Deadline {0!r} sets the fixed life {1!r}. Make {0!r} a Clock"


@dataclasses.dataclass(frozen=True, eq=False)
class SemiMarkovProcess:
    """The simulator. Its functions act on one replication, and take theta as a tree.

    Attributes:
        payout: If given, the run pays this function of theta and its whole cost, and nothing else.
        readings: If given, the ends of stretches with outputs of their own. The last is `until`.
    """

    transitions: Transitions
    until: Callable[[OwnTree], Array] | float
    warmup: float
    reduce: str
    max_events: int
    payout: Payout | None = None
    readings: tuple[float, ...] = ()

    @property
    def end_event(self) -> int:
        """Give the number of the event that ends the warm-up, and then the run."""
        return self.transitions.count

    @functools.cached_property
    def memoryless(self) -> np.ndarray:
        """Give the numbers of the clocks that have a rate."""
        numbers = (
            self.transitions.numbers(name).ravel() for name in self.transitions.named("rate")
        )
        return np.concatenate([np.zeros(0, np.int32), *numbers])

    @property
    def defers_costs(self) -> bool:
        """Tell whether a run keeps the total of its costs, and pays only at the end."""
        return bool(self.payout or (self.reduce == "mean" and self.transitions.functions.stop))

    @functools.cached_property
    def cost_size(self) -> int:
        """Give the length of the vector that an event pays."""
        whole = jax.ShapeDtypeStruct((self.transitions.costs.size,), real_dtype())
        chain = self.transitions.chain
        theta = jax.eval_shape(chain.parameters.unflatten, chain.abstract_theta)
        return (jax.eval_shape(self.payout, theta, whole) if self.payout else whole).size

    def start(self, theta: PyTree, u: Array) -> Run:
        transitions, zero = self.transitions, jnp.zeros(())
        seed, state = _seed(u), transitions.start(theta)
        clocks = transitions.clocks(theta, state)
        run = Run(
            zero,
            zero,
            state,
            {name: blank(clocks[name]) for name in transitions.lives},
            seed=splitmix.mix(seed),
            used=zero if transitions.lives and self.memoryless.size else None,
            is_counting=jnp.bool_(False) if self.warmup else None,
            status=jnp.int32(RUNNING),
            events=jnp.int32(0),
            at_once=jnp.int32(0) if transitions.lives else None,
            total=jnp.zeros(transitions.costs.size) if self.defers_costs else None,
            end=jnp.zeros(()) + self.readings[0] if self.readings else None,
        )
        return self._reset(theta, run, NOTHING, seed, ())

    def finish(self, theta: PyTree, u: Array, watches: bool = False) -> tuple[Run, Array]:
        """Give a run at its end, and its outputs. If it `watches`, it keeps its `shares`."""

        def goes_on(carry: Packed) -> Array:  # A run that is over idles, and pays nothing.
            return most_of_any_lane(carry[0].status == RUNNING)

        def once(carry: Packed) -> Packed:
            run, cost = self.step(theta, carry[0])[:2]
            return run, carry[1] + cost

        def stretch(run: Run, number: Array | None) -> tuple[Run, Array]:
            first = self.resumed(run, u, number), jnp.zeros(self.cost_size)
            run, total = lax.while_loop(goes_on, once, first)
            return run, nan_if_faulty(run) * total

        shares = jnp.zeros(self.memoryless.size) if watches else None
        return self.over_stretches(stretch, self.start(theta, u)._replace(shares=shares), axis=-1)

    def over_stretches(
        self, stretch: Callable[[Tree, Any], tuple[Tree, OwnTree]], carry: Tree, axis: int
    ) -> tuple[Tree, OwnTree]:
        """Call `stretch(carry, number)` for each stretch between readings.

        The number is None if there is only one stretch.

        Its results have an `axis` over the costs, which becomes one over the model's outputs.
        """
        if not self.readings:
            return stretch(carry, None)
        carry, rows = lax.scan(stretch, carry, jnp.arange(len(self.readings)))
        ends = np.cumsum([math.prod(shape) for shape in self.transitions.costs.shapes])[:-1]

        def leaf_by_leaf(table: Array) -> Array:
            leaves = jnp.split(jnp.moveaxis(table, axis, 1), ends, axis=1)
            flat = jnp.concatenate([leaf.reshape(-1, *leaf.shape[2:]) for leaf in leaves])
            return jnp.moveaxis(flat, 0, axis)

        return carry, jax.tree.map(leaf_by_leaf, rows)

    def outputs(self, flat: Array) -> PyTree:
        """Unflatten the outputs to a tree, whose leaves have a leading axis over any stretches."""
        if self.payout:
            return flat
        costs = self.transitions.costs
        if not self.readings:
            return costs.unflatten(flat)
        each = jax.vmap(costs.unflatten)(jnp.zeros((len(self.readings), costs.size)))
        return Layout.of(each).unflatten(flat)

    def by_stretch(self, flat: Array) -> Array:
        """Arrange flat outputs as a table, with a row of costs for each stretch."""
        leaves = jax.tree.leaves(self.outputs(flat))
        return jnp.hstack([leaf.reshape(len(self.readings) or 1, -1) for leaf in leaves])

    def resumed(self, run: Run, u: Array, stretch: Any) -> Run:
        """Prepare the run that began with the uniforms `u` for the start of a stretch."""
        if not self.readings:
            return run
        return self.reseeded(run, child(_seed(u), _STRETCHES + stretch), stretch)

    def reseeded(self, run: Run, seed: Word, stretch: Array) -> Run:
        """Start a run's memoryless clocks afresh, since its lane may have idled meanwhile."""
        return run._replace(
            seed=seed,
            used=None if run.used is None else jnp.zeros_like(run.used),
            status=jnp.where(run.status == ENDED, RUNNING, run.status),
            end=jnp.full_like(run.end, jnp.asarray(self.readings)[stretch]),
        )

    def with_rates_for(self, names: Sequence[str]) -> "SemiMarkovProcess":
        """Make a process of the same law, in which these exponential lifetimes are rates."""
        if not names:
            return self
        functions = self.transitions.functions

        def clocks(theta: PyTree, state: PyTree) -> Clocks:
            own = functions.clocks(theta, state)
            return {name: c._as_rate() if name in names else c for name, c in own.items()}

        transitions = Transitions(
            functions._replace(clocks=clocks), self.transitions.chain.parameters
        )
        return dataclasses.replace(self, transitions=transitions)

    def adopted(self, run: Run) -> Run:
        """Take over a run of the original process, without the lifetimes that this one lacks."""
        lives = {name: run.lives[name] for name in self.transitions.lives}
        return run._replace(lives=lives, used=None, at_once=run.at_once if lives else None)

    def step(self, theta: PyTree, run: Run) -> tuple[Run, Array, Event]:
        run, event = self.upcoming(theta, run)
        return *self.follow(theta, run, event), event

    def follow(
        self, theta: PyTree, run: Run, event: Event, x: Inputs | None = None
    ) -> tuple[Run, Array]:
        run, accrued = self.wait(theta, run, event)
        run, cost = self.fire(theta, run, event, x)
        return run, accrued + cost

    def rates(self, theta: PyTree, run: Run, time: Array | None = None) -> Array:
        """Give the rates of the memoryless clocks at a time, or else their peak rates."""
        clocks = self.transitions.clocks(theta, run.state)
        named = (clocks[name] for name in self.transitions.named("rate"))
        flows = [(clock if time is None else clock._at(time))._flow().ravel() for clock in named]
        return jnp.concatenate([jnp.zeros(0), *flows])

    def end(self, theta: PyTree) -> Array:
        return jnp.asarray(self.until(theta) if callable(self.until) else self.until, real_dtype())

    def end_time(self, theta: PyTree, run: Run) -> Array:
        time = self.end(theta) if run.end is None else run.end
        if self.warmup:
            time = jnp.where(run.is_counting, time, self.warmup)
        return jnp.where(self.transitions.has_stopped(theta, run.state), run.time, time)

    def ends(self, theta: PyTree) -> Array:
        """Give all the times at which costs begin or cease to count."""
        if self.readings:
            return jnp.asarray(self.readings)
        return jnp.append(np.full(int(self.warmup > 0), self.warmup), self.end(theta))

    def scheduled(self, theta: PyTree, run: Run) -> Event:
        """Find the first scheduled event: the end of a lifetime, or of the run.

        A tie goes to the clock that was declared first.
        """
        first = Event(self.end_time(theta, run), jnp.int32(self.end_event), run.seed)
        for name in reversed(self.transitions.lives):
            own = run.lives[name].first_to_fire(self.transitions.numbers(name), first.time)
            first = select((own.time <= first.time) & (own.time < np.inf), own, first)
        return each_computed_once(first) if len(self.transitions.lives) > 1 else first

    def upcoming(self, theta: PyTree, run: Run, held: Held = "none") -> tuple[Run, Event]:
        """Find the next event, and give it with the run that has used up the randomness for it."""
        event = self.scheduled(theta, run)
        if self.memoryless.size:
            peaks = self.rates(theta, run)
            peaks = peaks if held == "none" else stop_gradient(peaks)
            if run.shares is not None:
                run = run._replace(shares=jnp.fmax(run.shares, peaks / peaks.sum()))
            seed, wait, mark = self.race(run.seed, peaks, run.used)
            time, lost = later(run.time, wait + run.lost)
            which = self.winner(mark, peaks, self.rates(theta, run, time))
            sooner = time < event.time
            candidate = Event(time if held == "none" else stop_gradient(time), which, mark, lost)
            event = select(sooner, candidate, event)
            if run.used is None:
                run = run._replace(seed=seed)
            else:
                used = jnp.where(sooner, 0, run.used + peaks.sum() * (event.time - run.time))
                run = run._replace(
                    seed=select(sooner, seed, run.seed),
                    used=used if held == "none" else stop_gradient(used),
                )
        return run, event._replace(time=stop_gradient(event.time)) if held == "random" else event

    def race(self, seed: Word, peaks: Array, used: Array | None = None) -> tuple[Word, Array, Word]:
        """Draw the wait for a candidate event at the rates `peaks`.

        The results are the run's next seed, the wait, and the seed of that event.
        """
        first, mark = splitmix.mix(splitmix.advance(seed, 1)), child(seed, np.array(1))
        life = unit_exponential(computed_once(splitmix.to_uniform(first)))
        total = running_sums(peaks)[-1]
        wait = jnp.where(total > 0, (life - (0 if used is None else used)) / total, np.inf)
        return splitmix.advance(seed, 2), jnp.where(wait < 0, 0, wait), mark

    def by_rows(self, function: Callable[[Array], Array], values: Array, others: Array) -> Array:
        """Apply a function to the values of each array of competing clocks, a row at a time.

        Args:
            function: It takes and gives an array with an entry of each row along its first axis.
            values: A vector over the memoryless clocks.
            others: A like vector, which supplies the result for the clocks that do not compete.
        """
        parts, start = [], 0
        for name in self.transitions.named("rate"):
            shape = self.transitions.shapes[name]
            own, start = slice(start, start + math.prod(shape)), start + math.prod(shape)
            is_competing = name in self.transitions.competing
            parts.append(
                function(values[own].reshape(-1, shape[-1]).T).T.ravel()
                if is_competing
                else others[own]
            )
        return jnp.concatenate(parts) if self.transitions.competing else others

    def winner(self, mark: Word, peaks: Array, rates: Array, offsets: ArrayLike = 0.0) -> Array:
        """Choose the clock that fires, for each row of `rates`. Below the peaks, it may be none.

        The peaks lie end to end, and each clock claims its rate from its `offset` into its own.
        """
        sums = running_sums(peaks)
        starts = jnp.append(0, sums[:-1]) + offsets
        place = computed_once(stop_gradient(splitmix.to_uniform(mark) * sums[-1]))
        claimed = (starts < place) & (place <= starts + rates)
        return computed_once(jnp.where(claimed, self.memoryless, NOTHING).max(-1))

    def wait(self, theta: PyTree, run: Run, event: Event) -> tuple[Run, Array]:
        """Advance a run to just before its next event, and give the cost that accrues meanwhile."""
        time, lost = select(run.status == RUNNING, (event.time, event.lost), run[:2])
        if run.at_once is not None:
            run = run._replace(at_once=jnp.where(time > run.time, 0, run.at_once))
        accrued = self.transitions.cost_rate(theta, run.state)
        if self.transitions.functions.cost_rate:
            accrued = jnp.where(run.status == RUNNING, accrued * event.since(run), 0)
        run = run._replace(time=time, lost=jnp.asarray(lost))
        return self._pay(theta, run, self._counted(run, accrued), False)

    def uniforms(self, seed: Word) -> Inputs:
        """Derive the uniforms of an event's inputs from its seed."""
        chain = self.transitions.chain

        def block(name: str, shape: tuple[int, ...]) -> Array:
            if name not in self.transitions.inputs:
                return jnp.full(shape, 0.5)
            places = chain.offsets[name] + np.arange(math.prod(shape)).reshape(shape)
            return computed_once(splitmix.to_uniform(child(seed, self.end_event + places)))

        return {name: block(name, shape) for name, shape in chain.shapes.items()}

    def fire(
        self,
        theta: PyTree,
        run: Run,
        event: Event,
        x: Inputs | None = None,
        parent: Word | None = None,
    ) -> tuple[Run, Array]:
        """Apply an event to a run, and give the run just after it and the event's cost.

        Args:
            x: The event's inputs, if not those that its seed gives.
            parent: The seed from which those of new lifetimes are made, if not the event's.
        """
        transitions, is_running = self.transitions, run.status == RUNNING
        which = computed_once(jnp.where(is_running, event.which, NOTHING))
        now, u = transitions.occasion(run.state, event.time, which), self.uniforms(event.seed)
        laws, x, _ = transitions.chain.draw(theta, now, u, given=x)
        is_real, is_end = (which > NOTHING) & (which < self.end_event), which == self.end_event
        state, cost = transitions.fire(theta, run.state, event.time, which, x)
        cost = self._counted(run, jnp.where(is_real, cost, 0))
        ends = is_end
        if self.warmup:
            ends &= run.is_counting | transitions.has_stopped(theta, run.state)
            run = run._replace(is_counting=run.is_counting | is_end)
        if transitions.functions.final:
            cost += jnp.where(ends, transitions.final(theta, run.state), 0)
        # The candidates that were thinned out count too, or an endless run might never fail.
        counts = is_running & ~is_end if transitions.varying else is_real
        run = run._replace(
            state=each_computed_once(select(is_real, state, run.state)),
            status=jnp.where(ends, ENDED, run.status),
            events=run.events + counts,
            at_once=None if run.at_once is None else run.at_once + is_real,
        )
        faults = [
            (f"The {r.name} of the input {name!r} is not {r.requirement}", is_real & ~r.holds.all())
            for name in transitions.inputs
            for r in laws[name]._rules()
        ]
        for name in transitions.varying:
            found = transitions.clocks(theta, now.state)[name]._faults_at(event.time, is_end)
            faults += [(_unsound(name, what), is_running & bad.any()) for what, bad in found]
        run = self._reset(theta, run, which, event.seed if parent is None else parent, faults)
        return self._pay(theta, run, cost, ends)

    @functools.cached_property
    def faults(self) -> Faults:
        return Faults()

    def _reset(
        self,
        theta: PyTree,
        run: Run,
        which: ArrayLike,
        parent: Word,
        faults: Sequence[tuple[str, Array]],
    ) -> Run:
        """Set and cancel the clocks as the state now asks, and see that all is well."""
        transitions, lives, faults = self.transitions, {}, list(faults)
        for name, clock in (clocks := transitions.clocks(theta, run.state)).items():
            fresh: Any = None
            if name in run.lives:
                is_free = self._is_over(clocks, name, which) | ~run.lives[name].active
                fresh = clock.active & is_free
                numbers = transitions.numbers(name)
                lives[name] = run.lives[name].renewed(clock, run, fresh, parent, numbers)
            found = clock._faults(lives[name].length if name in lives else None, fresh)
            for what, bad in found:
                members = transitions.by_member(name, bad).items()
                faults += [(_unsound(member, what), is_so) for member, is_so in members]
            for deadline in transitions.deadlines if clock._kind == "fixed" else ():
                fired = transitions.is_of(deadline, which)
                faults += [(_SET_BY_A_DEADLINE.format(deadline, name), fired & fresh.any())]
        status = self.faults.first(run.status, [*faults, *self._excesses(theta, run)])
        return run._replace(lives=lives, status=status)

    def _is_over(self, clocks: Clocks, name: str, which: ArrayLike) -> Array:
        firings = (
            which == self.transitions.numbers(other) for other in (name, *clocks[name].reset_by)
        )
        shape = clocks[name].shape
        return functools.reduce(
            jnp.logical_or, (r if r.shape == shape else r.any() for r in map(jnp.asarray, firings))
        )

    def _excesses(self, theta: PyTree, run: Run) -> Iterator[tuple[str, Array]]:
        if callable(self.until):
            yield "until is not a time after the warm-up", ~(self.end(theta) >= self.warmup)
        if callable(self.until) or self.until == np.inf:
            yield (
                "No clock is running and there is no end in sight. Give until= a finite time, or "
                "let stop= end the run in this state",
                run.time == np.inf,
            )
        if run.at_once is not None:
            yield (
                f"There were over {_MOST_AT_ONCE:,} events at one instant. Look for a clock with a "
                "life of 0 that stays active when it fires",
                run.at_once > _MOST_AT_ONCE,
            )
        yield (
            f"The run needs more than max_events = {self.max_events:,}. Raise that, or end the run "
            "sooner with until= or stop=",
            run.events > self.max_events,
        )

    def _counted(self, run: Run, cost: Array) -> Array:
        return jnp.where(run.is_counting, cost, 0) if self.warmup else cost

    def _pay(self, theta: PyTree, run: Run, cost: Array, ends: ArrayLike) -> tuple[Run, Array]:
        if run.total is None:
            return run, cost / (self.end(theta) - self.warmup) if self.reduce == "mean" else cost
        total = whole = run.total + cost
        if self.reduce == "mean":
            whole /= jnp.where(run.time > self.warmup, run.time - self.warmup, np.nan)
        paid = self.payout(theta, whole) if self.payout else whole
        return run._replace(total=total), jnp.where(ends, paid, 0)


def _unsound(name: str, what: str) -> str:
    return f"The clock {name!r} is unsound: {what}"


def _seed(u: Array) -> Word:
    return splitmix.mix(splitmix.word(*splitmix.seed_words(u)))

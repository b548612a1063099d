"""Two runs that part at an instant, and go on side by side in simulated time.

They are kept as one `Run` with a leading axis of two, which halves the code to compile.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, PyTree, Tree, select
from jaxgrad._ir.fusion import computed_once, each_computed_once
from jaxgrad._model.events.life import Countdown, Life
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import NOTHING, RUNNING, Event, Run, child, later, nan_if_faulty
from jaxgrad._model.inputs import Inputs
from jaxgrad.engine.splitmix import Word
from jaxgrad.engine.summation import running_sums, sum_rows
from jaxgrad.methods.jumps.reservoir import CoupledPaths, are_apart

_SHARED_TIME = Event._make([None, 0, 0, 0])  # These are the axes of two events at one time.


class Side(NamedTuple):
    """A side of a fork is what happens to one of its runs: up to two events, at one instant."""

    state: PyTree
    first: Event
    second: Event
    x: Inputs  # These are the inputs of the first event, if the fork gives them.
    # The lifetime that the fork draws again, or that it adds, has this length.
    length: ArrayLike = 0.0


class Fork(NamedTuple):
    """Where two runs part."""

    time: Array
    plus: Side
    minus: Side
    gives_inputs: Array | bool = False
    spent: Array = np.array(NOTHING, np.int32)  # This clock's lifetime is taken to run out now.
    counts: Array | bool = True
    redrawn: Array = np.array(NOTHING, np.int32)  # This clock's lifetime differs between the sides.
    # This deadline, as set by the first event, is moved a little.
    nudged: Array = np.array(NOTHING, np.int32)


def part(
    process: SemiMarkovProcess, theta: PyTree, run: Run, fork: Fork, seed: Word, has_second: bool
) -> tuple[Run, Array]:
    """Make the two runs just after a fork, and give the difference of their costs.

    The lifetimes that either event sets get their seeds from one parent, so orders that commute
    agree.
    """
    transitions, parent = process.transitions, child(seed, np.array(0))
    run = process.wait(theta, run, Event(fork.time, NOTHING, seed))[0]
    lives = {
        n: x.spent(transitions.numbers(n) == fork.spent, run.time) for n, x in run.lives.items()
    }
    # A side run counts from below zero, so that the main path fails first.
    events = jnp.full_like(run.events, -process.max_events)
    run = run._replace(lives=lives, seed=child(seed, np.array(1)), events=events)

    def take(side: Side) -> tuple[Run, Array]:
        now = transitions.occasion(side.state, *side.first[:2])
        drawn = transitions.chain.draw(theta, now, process.uniforms(side.first.seed)).x
        x: Inputs = {
            name: jnp.where(fork.gives_inputs, side.x[name], drawn[name]) for name in side.x
        }
        own = run._replace(state=side.state, lives=_relengthened(process, lives, fork, side))
        first_parent = parent
        if has_second and any(getattr(life, "speed", None) is not None for life in lives.values()):
            first_parent = select(_pauses(process, theta, side, x), side.first.seed, parent)
        after, cost = process.fire(theta, own, side.first, x, first_parent)
        after = after._replace(lives=after.lives | _nudged(process, own, after, fork, side))
        if has_second and lives:  # With no lifetimes, the only second event is the end.
            which = jnp.where(_can_follow(process, after, side.second), side.second.which, NOTHING)
            after, more = process.fire(
                theta, after, side.second._replace(which=which), None, parent
            )
            cost += more
        return after, cost * nan_if_faulty(after)

    sides = jax.tree.map(lambda *both: computed_once(jnp.stack(both)), fork.plus, fork.minus)
    runs, costs = jax.vmap(take)(sides)
    return runs, costs[0] - costs[1]


def _pauses(process: SemiMarkovProcess, theta: PyTree, side: Side, x: Inputs) -> Array:
    """Tell whether a side's first event pauses the clock of its second.

    That clock then fires later, and sets lifetimes from its own seed. So must the first, or two
    failures that pause each other would leave the two runs on different random numbers for good.
    """
    transitions = process.transitions
    state = transitions.fire(theta, side.state, side.first.time, side.first.which, x)[0]
    clocks = transitions.clocks(theta, state)
    paused = (
        (transitions.numbers(name) == side.second.which) & clock.active & (clock.speed == 0)
        for name, clock in clocks.items()
        if clock.life is not None and clock.speed is not None
    )
    return jnp.stack(list(map(jnp.any, paused))).any()


def _relengthened(
    process: SemiMarkovProcess, lives: dict[str, Life], fork: Fork, side: Side
) -> dict[str, Life]:
    def length(name: str) -> Array:
        is_redrawn = process.transitions.numbers(name) == fork.redrawn
        return jnp.where(is_redrawn, side.length, lives[name].length)

    random = process.transitions.named("random")
    return lives | {name: lives[name]._replace(length=length(name)) for name in random}


def _nudged(
    process: SemiMarkovProcess, before: Run, after: Run, fork: Fork, side: Side
) -> dict[str, Countdown]:
    def nudged(number: int, name: str) -> Countdown:
        life = after.lives[name]
        is_chosen = life.active & ~before.lives[name].active & (number == fork.nudged)
        due = jnp.maximum(life.due + side.length, after.time)
        return life._replace(due=jnp.where(is_chosen, due, life.due))

    return {name: nudged(i, name) for i, name in enumerate(process.transitions.deadlines)}


def _can_follow(process: SemiMarkovProcess, run: Run, event: Event) -> Array:
    """Tell whether a second event can still happen once the first has.

    It cannot if the first has cancelled or paused it. A fixed lifetime also keeps its turn.
    """
    is_fixed: Any = False
    barred, is_preceded = event.which == process.end_event, is_fixed
    for name, life in run.lives.items():
        numbers = process.transitions.numbers(name)
        own = numbers == event.which
        barred |= (own & ~life.may_fire(event)).any()
        if process.transitions.kinds[name] == "fixed":
            is_fixed |= own.any()
            is_preceded |= ((numbers < event.which) & (life.due <= run.time)).any()
    return ~(barred | (is_fixed & is_preceded))


def advance(process: SemiMarkovProcess, theta: PyTree, runs: Run) -> tuple[Run, Array]:
    """Advance both runs to the next event of either, and give the difference of their costs.

    A memoryless clock fires in both at the smaller of its rates, and in one at its excess
    (Anderson, 2012, "An efficient finite difference method for parameter sensitivities").
    """
    running = runs.status == RUNNING
    own = jax.vmap(functools.partial(process.scheduled, theta))(runs)
    due = jnp.where(running, own.time, np.inf)
    time = jnp.minimum(*due)
    events = Event(time, jnp.where(due == time, own.which, NOTHING), own.seed, own.lost)
    if process.memoryless.size:

        def rates(time: Array | None = None) -> Array:
            each = jax.vmap(lambda run: process.rates(theta, run, time))(runs)
            return jnp.where(running[:, None], each, 0)

        peaks, offsets = _common_peaks(process, rates())
        seed, wait, mark = process.race(_side(runs.seed, 0), peaks)
        then, lost = later(jnp.maximum(*runs.time), wait + runs.lost[0])
        candidate = Event(then, process.winner(mark, peaks, rates(then), offsets), mark, lost)
        events = select(then < time, candidate, events)
        runs = runs._replace(seed=jax.tree.map(lambda word: jnp.broadcast_to(word, 2), seed))
    runs, costs = jax.vmap(functools.partial(process.follow, theta), (0, _SHARED_TIME))(
        runs, each_computed_once(events)
    )
    costs *= nan_if_faulty(runs)[:, None]
    return runs, costs[0] - costs[1]


def _common_peaks(process: SemiMarkovProcess, rates: Array) -> tuple[Array, ArrayLike]:
    """Give the peaks that cover the rates of both runs, and each rate's offset into its peak.

    A row of competing clocks has one peak, within which each run lays its rates end to end.
    """
    if not process.transitions.competing:
        return jnp.maximum(*rates), 0.0

    def total_at_the_end(rows: Array) -> Array:
        return jnp.where(np.arange(len(rows))[:, None] == len(rows) - 1, sum_rows(rows), 0)

    def before(rows: Array) -> Array:
        return jnp.concatenate([0 * rows[:1], running_sums(rows)[:-1]])

    peaks = jnp.maximum(*(process.by_rows(total_at_the_end, own, own) for own in rates))
    return peaks, jnp.stack([process.by_rows(before, own, 0 * own) for own in rates])


def unmerged(pairs: CoupledPaths) -> CoupledPaths:
    """Free the slots whose two runs have the same future, or have no stretch left to run."""
    runs = pairs.paths
    future = runs.state, runs.lives, runs.is_counting, runs.status, runs.total
    plus, minus = (jax.tree.map(lambda leaf, i=i: leaf[:, i], future) for i in (0, 1))
    goes_on = jnp.logical_or(*(runs.status == RUNNING).swapaxes(0, 1))
    return pairs.kept(are_apart(plus, minus) & (goes_on | (runs.end is not None)))


def _side(tree: Tree, side: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[side], tree)

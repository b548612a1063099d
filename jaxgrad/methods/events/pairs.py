"""Two runs that part at an instant, and go on side by side in simulated time."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, PyTree, select
from jaxgrad._model.problem import Inputs
from jaxgrad._model.process import NOTHING, RUNNING, Process, Ring, Run, spoilt
from jaxgrad.engine import splitmix
from jaxgrad.engine.splitmix import Word
from jaxgrad.methods.events.scene import is_same
from jaxgrad.methods.shared.pool import Pairs


class Side(NamedTuple):
    """What happens on one side of a fork: up to two events, at one instant."""

    state: PyTree
    first: Ring
    second: Ring
    x: Inputs  # of the first, if the fork gives them


class Fork(NamedTuple):
    """Where two runs part."""

    time: Array
    plus: Side
    minus: Side
    gives_inputs: Array = False
    spent: Array = np.int32(NOTHING)  # a clock whose life is taken to run out now
    counts: Array = True


def part(
    process: Process, theta: PyTree, run: Run, fork: Fork, seed: Word
) -> tuple[Run, Run, Array]:
    """The two runs just after the fork, and the gap between their costs.

    The lives that either event sets descend from one identity, so orders that commute agree.
    """
    firing, heir = process.firing, splitmix.mix(seed)
    run = process.wait(theta, run, fork.time)[0]
    lives = {n: x.spent(firing.numbers(n) == fork.spent, run.time) for n, x in run.lives.items()}
    run = run._replace(lives=lives, seed=splitmix.mix(heir), events=0 * run.events)

    def take(side: Side) -> tuple[Run, Array]:
        laws = firing.chain.laws(theta, (side.state, *side.first[:2]))
        drawn = firing.chain.draw(laws, process.uniforms(side.first.seed))
        x = {name: jnp.where(fork.gives_inputs, side.x[name], drawn[name]) for name in side.x}
        after, cost = process.ring(theta, run._replace(state=side.state), side.first, x, heir)
        if lives:  # else the only second event is the bell
            which = jnp.where(_can_follow(process, after, side.second), side.second.which, NOTHING)
            after, more = process.ring(theta, after, side.second._replace(which=which), None, heir)
            cost += more
        return after, cost * spoilt(after)

    (plus, plus_cost), (minus, minus_cost) = take(fork.plus), take(fork.minus)
    return plus, minus, plus_cost - minus_cost


def _can_follow(process: Process, run: Run, ring: Ring) -> Array:
    """Not if the first event has cancelled or paused it. A fixed life also keeps its turn."""
    barred, is_fixed, is_preceded = ring.which == process.bell, False, False
    for name, life in run.lives.items():
        numbers = process.firing.numbers(name)
        own = numbers == ring.which
        barred |= (own & ~(life.is_running & is_same(life, ring.seed))).any()
        if process.firing.kinds[name] == "fixed":
            is_fixed |= own.any()
            is_preceded |= ((numbers < ring.which) & (life.due <= run.time)).any()
    return ~(barred | (is_fixed & is_preceded))


def advance(process: Process, theta: PyTree, plus: Run, minus: Run) -> tuple[Run, Run, Array]:
    """Both runs after the next event of either, and the gap between their costs.

    A memoryless clock rings in both at the smaller of its rates, and in one at its excess
    (Anderson, 2012, "An efficient finite difference method for parameter sensitivities").
    """
    runs = [plus, minus]
    own = [process.scheduled(theta, run) for run in runs]
    times = [jnp.where(r.status == RUNNING, o.time, np.inf) for r, o in zip(runs, own, strict=True)]
    time = jnp.minimum(*times)
    rings = [
        Ring(time, jnp.where(due == time, ring.which, NOTHING), ring.seed)
        for ring, due in zip(own, times, strict=True)
    ]
    if process.memoryless.size:
        rates = [jnp.where(run.status == RUNNING, process.rates(theta, run), 0) for run in runs]
        seed, wait, mark, winners = process.race(plus.seed, jnp.maximum(*rates), rates)
        then = jnp.maximum(plus.time, minus.time) + wait
        raced = [Ring(then, which, mark) for which in winners]
        rings, runs = select(then < time, raced, rings), [run._replace(seed=seed) for run in runs]
    (plus, gain), (minus, loss) = map(functools.partial(process.follow, theta), runs, rings)
    return plus, minus, gain * spoilt(plus) - loss * spoilt(minus)


def unmerged(pairs: Pairs) -> Pairs:
    """With the slots freed whose runs have the same future, or none."""

    def future(run: Run) -> PyTree:
        return run.state, run.lives, run.is_counting, run.status, run.total

    priority = (
        pairs._replace(plus=future(pairs.plus), minus=future(pairs.minus)).unmerged().priority
    )
    goes_on = (pairs.plus.status == RUNNING) | (pairs.minus.status == RUNNING)
    return pairs._replace(priority=jnp.where(goes_on, priority, 0))

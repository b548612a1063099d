"""One event of the main path, with all that the terms of a gradient need to know of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, PyTree, select
from jaxgrad._model.events.process import Held, SemiMarkovProcess
from jaxgrad._model.events.run import RUNNING, Event, Run
from jaxgrad._model.events.transitions import Transitions
from jaxgrad._model.inputs import Laws
from jaxgrad.methods.events.structure import life_reads_state
from jaxgrad.methods.jumps.context import StepContext


class Path(NamedTuple):
    """A path is a run, with the law of each lifetime whose law depends on the state."""

    run: Run
    laws: Laws

    def holding(self, names: tuple[str, ...]) -> "Path":
        """Stop the derivative in the lengths of these lifetimes."""
        lives = self.run.lives
        held = {n: lives[n]._replace(length=stop_gradient(lives[n].length)) for n in names}
        return self._replace(run=self.run._replace(lives=lives | held))


class EventContext(NamedTuple):
    """The main path at one event."""

    before: Run  # This is the run just after the previous event.
    event: Event
    after: Run
    clock_laws: Laws
    # This shows the event as a step of the chain of transitions, with its inputs.
    step: StepContext

    @property
    def theta(self) -> PyTree:
        return self.step.theta

    def is_real(self, process: SemiMarkovProcess) -> Array:
        """Tell whether a clock fired, or had a candidate that was thinned out."""
        return (self.before.status == RUNNING) & (self.event.which < process.end_event)

    def rates_meanwhile(self, process: SemiMarkovProcess) -> Array:
        """Give the rates of the memoryless clocks during the wait for the event."""
        return process.rates(self.theta, self.before, self.event.meanwhile(self.before))

    def laws(self, held: tuple[str, ...]) -> Laws:
        """Give the laws of the random lifetimes, with no derivative in those that are held."""
        return self.clock_laws | {name: stop_gradient(self.clock_laws[name]) for name in held}

    def age(self, name: str) -> Array:
        """Give a lifetime's age at the event, which rounding must not take past its length."""
        life = self.before.lives[name]
        age = life.age(self.event.time)
        most = life.length * (1 - jnp.finfo(age.dtype).eps)
        return stop_gradient(jnp.minimum(age, most)) + tangent_only(age)

    def is_renewed(self, name: str) -> Array:
        """Tell whether a lifetime began or ended with the event."""
        return ~self.after.lives[name].is_still(self.before.lives[name])


def _kept_laws(transitions: Transitions, theta: PyTree, run: Run) -> Laws:
    clocks = transitions.clocks(theta, run.state)
    names = (name for name in transitions.named("random") if life_reads_state(transitions, name))
    return {name: clocks[name].life._expand(clocks[name].shape) for name in names}


def first_path(process: SemiMarkovProcess, theta: PyTree, u: Array) -> Path:
    """Start a run from the uniforms of its seed, and keep the laws of its first lifetimes."""
    run = process.start(theta, u)
    return Path(run, _kept_laws(process.transitions, theta, run))


def next_event(
    process: SemiMarkovProcess, theta: PyTree, path: Path, held: Held, held_inputs: tuple[str, ...]
) -> tuple[Path, Array, EventContext]:
    """Advance a path by one event, and give it with the cost on the way and the event's context."""
    transitions, chain = process.transitions, process.transitions.chain
    before, event = process.upcoming(theta, path.run, held)
    time, lost = select(before.status == RUNNING, (event.time, event.lost), before[:2])
    event = event._replace(time=time, lost=lost)
    now = transitions.occasion(before.state, event.time, event.which)
    step = StepContext.drawn(chain, held_inputs, theta, now, process.uniforms(event.seed))
    after, cost = process.follow(theta, before, event, step.x)
    clocks = transitions.clocks(theta, before.state)
    clock_laws = {name: clocks[name].life for name in transitions.named("random")} | path.laws
    context = EventContext(before, event, after, clock_laws, step)
    kept = {
        name: select(context.is_renewed(name), law, path.laws[name])
        for name, law in _kept_laws(transitions, theta, after).items()
    }
    return Path(after, kept), cost, context

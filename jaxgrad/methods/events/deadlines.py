"""The exact term for a deadline that changes places with the end, or with another deadline.

Two fixed lifetimes have no hazard, so their tie usually needs a window. But a deadline of length w
ties with an end at T just if it is set at T - w, which is known beforehand, and only a random event
can set it then. So each clock's hazard at that moment is the density of the tie.

For example, let calls come at the rate r, each with a deadline. A longer w takes the moment T - w
back past r calls for each unit of w. The term is -r, times what is paid for a call at that moment
if its deadline comes just before the end, and not just after.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._common.trees import Array, OwnTree, PyTree
from jaxgrad._model.events.run import RUNNING, picked
from jaxgrad.engine.streams import Counters
from jaxgrad.methods.events.context import EventContext
from jaxgrad.methods.events.coupling import Fork
from jaxgrad.methods.events.terms import ForkContext, Terms, entry
from jaxgrad.methods.jumps.systematic_sampling import choose_one

_FOR_THE_MOMENT = 2**29 + 1  # The moment's uniform has this place in an event's auxiliary stream.
# A deadline is moved by so many roundings of the time, which is more than a tie allows for.
_NUDGE = 4


@dataclasses.dataclass(frozen=True)
class DeadlineTies(Terms):
    """This term draws one of the tying moments in the wait for an event, to stand for them all."""

    held: tuple[str, ...]  # The laws of these lifetimes have terms of their own.
    title = "deadlines"

    def measure(
        self, context: EventContext, memory: OwnTree, auxiliary: Counters
    ) -> tuple[Array, PyTree]:
        run, laws = context.before, context.laws(self.held)
        dues, lengths, owners = self._ties(context)
        is_inside = (run.time < dues - lengths) & (dues - lengths <= context.event.time)
        chances = (is_inside & (run.status == RUNNING)).astype(dues.dtype)
        index, count = choose_one(chances, auxiliary.uniforms(_FOR_THE_MOMENT, 1)[0])
        due, length, owner = picked(np.arange(len(dues)) == index, (dues, lengths, owners))
        moment = jnp.where(count > 0, due - length, run.time)

        exposures = [stop_gradient(self.process.rates(context.theta, run, moment)) * moment]
        for name in self.process.transitions.named("random"):
            total = laws[name]._cumulative_hazard(run.lives[name].age(moment))
            exposures += [jnp.where(run.lives[name].is_running, total, 0).ravel()]
        weights = jnp.where(count > 0, count * jnp.concatenate(exposures), 0)
        return weights, (moment, jnp.where(count > 0, due, 0), owner)

    def fork(self, now: ForkContext, details: OwnTree, index: Array) -> Fork:
        (moment, due, owner), transitions = details, self.process.transitions
        lives = (transitions.numbers(name).ravel() for name in transitions.named("random"))
        which = entry(np.concatenate([self.process.memoryless, *lives]), index)
        side, nudge = now.side(now.fresh(moment, which)), _NUDGE * jnp.finfo(due.dtype).eps * due
        return Fork(moment, side._replace(length=-nudge), side._replace(length=nudge), nudged=owner)

    def _ties(self, context: EventContext) -> list[Array]:
        """List the times that a new deadline may tie with, each with its length and number."""
        transitions, lives, rows = self.process.transitions, context.before.lives, []
        clocks = transitions.clocks(context.theta, context.before.state)
        for number, name in enumerate(transitions.deadlines):
            length, dues = clocks[name].life, [self.process.ends(context.theta)]
            others = (lives[other] for other in transitions.deadlines if other != name)
            dues += [jnp.where(life.length > length, life.due, np.inf).ravel() for life in others]
            rows.append(jnp.broadcast_arrays(jnp.concatenate(dues), length, np.int32(number)))
        return [jnp.concatenate(column) for column in zip(*rows, strict=True)]

"""One event of the main path, with all that the terms of a gradient need to know of it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._common.tangents import motion
from jaxgrad._common.trees import Array, PyTree, select
from jaxgrad._model.events.clock import Life
from jaxgrad._model.events.process import Held, Process
from jaxgrad._model.events.run import RUNNING, Ring, Run
from jaxgrad._model.events.transitions import Firing
from jaxgrad._model.problem import Inputs, Laws
from jaxgrad.methods.events.structure import life_reads_state


class Path(NamedTuple):
    """A run, and for each life whose law depends on the state, the law that it was drawn from."""

    run: Run
    laws: Laws


class Scene(NamedTuple):
    theta: PyTree
    before: Run  # just after the previous event
    ring: Ring
    after: Run
    clock_laws: Laws
    laws: Laws  # of the event's inputs
    u: Inputs
    outcomes: Inputs  # of those that are held
    x: Inputs

    @property
    def carried(self) -> PyTree:
        """The state of the firing's chain."""
        return self.before.state, self.ring.time, self.ring.which

    def is_real(self, process: Process) -> Array:
        """Whether a clock rang."""
        return (self.before.status == RUNNING) & (self.ring.which < process.bell)

    def age(self, name: str) -> Array:
        """That of a life as the event comes, which rounding must not take past its length."""
        life = self.before.lives[name]
        age = life.age(self.ring.time)
        most = life.length * (1 - jnp.finfo(age.dtype).eps)
        return stop_gradient(jnp.minimum(age, most)) + motion(age)

    def is_renewed(self, name: str) -> Array:
        """Whether a life began or ended with the event."""
        return ~is_same(self.before.lives[name], self.after.lives[name].seed)


def is_same(life: Life, seed: PyTree) -> Array:
    return functools.reduce(
        jnp.logical_and, jax.tree.leaves(jax.tree.map(jnp.equal, life.seed, seed))
    )


def _kept_laws(firing: Firing, theta: PyTree, run: Run) -> Laws:
    clocks = firing.clocks(theta, run.state)
    names = (name for name in firing.named("random") if life_reads_state(firing, name))
    return {name: clocks[name].life._expand(clocks[name].shape) for name in names}


def first_path(process: Process, theta: PyTree, u: Array) -> Path:
    run = process.start(theta, u)
    return Path(run, _kept_laws(process.firing, theta, run))


def play(
    process: Process, theta: PyTree, path: Path, held: Held, held_inputs: tuple[str, ...]
) -> tuple[Path, Array, Scene]:
    """The path after its next event, the cost on the way, and the event."""
    firing, chain = process.firing, process.firing.chain
    before, ring = process.upcoming(theta, path.run, held)
    ring = ring._replace(time=jnp.where(before.status == RUNNING, ring.time, before.time))
    laws, u = chain.laws(theta, (before.state, *ring[:2])), process.uniforms(ring.seed)
    outcomes = chain.outcomes(laws, u, held_inputs)
    x = chain.draw(laws, u, outcomes)
    after, cost = process.follow(theta, before, ring, x)
    clocks = firing.clocks(theta, before.state)
    clock_laws = {name: clocks[name].life for name in firing.named("random")} | path.laws
    scene = Scene(theta, before, ring, after, clock_laws, laws, u, outcomes, x)
    kept = {
        name: select(scene.is_renewed(name), law, path.laws[name])
        for name, law in _kept_laws(firing, theta, after).items()
    }
    return Path(after, kept), cost, scene

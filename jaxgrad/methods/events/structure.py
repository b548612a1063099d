"""What the form of an event model shows: what moves with theta, and where its events decide."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgrad._analysis.dependence import moving_leaves
from jaxgrad._analysis.pivots import DERIVED
from jaxgrad._analysis.plan import plan_for
from jaxgrad._analysis.step import is_built_in
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.cache import remembered
from jaxgrad._model.events.clock import Clock
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.transitions import Transitions
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution

Aspect = Callable[[Clock], PyTree]


def movers(
    transitions: Transitions, names: list[str], aspect: Aspect, held: tuple[str, ...] = ()
) -> list[str]:
    """Those of some clocks whose aspect depends on theta, while the inputs `held` stay."""
    chain = transitions.chain

    def aspects(theta: PyTree, state: PyTree) -> list[list[Array]]:
        clocks = transitions.clocks(theta, state)
        return [[jnp.asarray(x, float) for x in jax.tree.leaves(aspect(clocks[n]))] for n in names]

    def start(flat: Array) -> PyTree:
        carried = chain.start(theta := chain.parameters.unflatten(flat))
        return aspects(theta, carried[0]), carried

    def step(flat: Array, both: PyTree) -> PyTree:
        theta, u = chain.parameters.unflatten(flat), chain.split(jnp.full(chain.per_step, 0.5))
        laws = chain.laws(theta, both[1])
        carried = chain.advance(theta, both[1], chain.draw(laws, u, chain.outcomes(laws, u, held)))[
            0
        ]
        return aspects(theta, carried[0]), carried

    def find() -> list[str]:
        shapes = jax.eval_shape(start, chain.abstract_theta)[0]
        owners = [name for name, leaves in zip(names, shapes, strict=True) for _ in leaves]
        places = moving_leaves(start, step, chain.abstract_theta)
        return list(dict.fromkeys(owners[place] for place in places if place < len(owners)))

    return chain.cache.get((movers, *names, aspect, held), find) if names else []


@remembered
def end_moves(problem: Problem) -> bool:
    def end(flat: Array) -> Array:
        return process_of(problem).end(problem.parameters.unflatten(flat))

    return bool(moving_leaves(end, lambda _, time: time, problem.abstract_theta))


def timing(clock: Clock) -> PyTree:
    if clock.life is None:
        return clock._flow()
    return clock._pace, clock.life._parts() if isinstance(clock.life, Distribution) else clock.life


def support(clock: Clock) -> PyTree:
    return clock.life.support if is_built_in(clock.life) else clock.life._hidden_mass()


def chances(clock: Clock) -> PyTree:
    """The probabilities of a life with no density."""
    parts = clock.life._parts() if isinstance(clock.life, Distribution) else {}
    return {name: part for name, part in parts.items() if name != "values"}


def life_reads_state(transitions: Transitions, name: str, reals_only: bool = False) -> bool:
    """Whether a clock's life, or its law, depends on the state."""
    chain = transitions.chain

    def is_read(leaf: Array) -> bool:
        return not reals_only or jnp.issubdtype(leaf.dtype, jnp.floating)

    def ask(flat: Array) -> None:
        theta = chain.parameters.unflatten(flat)
        first = transitions.start(theta)

        def life(_: Array, varied: PyTree) -> PyTree:
            state = jax.tree.map(lambda a, b: b if is_read(a) else a, first, varied)
            clock = transitions.clocks(theta, state)[name]
            return clock._draw(jnp.full(clock.shape, 0.5))

        # vmap objects to returning as one value what depends on the mapped state.
        jax.vmap(life, out_axes=None)(jnp.zeros(1), jax.tree.map(lambda x: x[None], first))

    def reads() -> bool:
        try:
            jax.eval_shape(ask, chain.abstract_theta)
        except ValueError:
            return True
        return False

    return chain.cache.get((life_reads_state, name, reals_only), reads)


def has_derived_levels(transitions: Transitions) -> bool:
    """Whether every decision that moves can be solved for one of its own event's inputs."""
    groups = plan_for(transitions.chain).groups
    return all(g.route == DERIVED and not g.lag and g.name in transitions.inputs for g in groups)


@remembered
def require_followable(problem: Problem) -> None:
    """Refuse the lives whose laws a run cannot keep track of."""
    transitions = process_of(problem).transitions

    def look(flat: Array) -> None:
        theta = transitions.chain.parameters.unflatten(flat)
        for name, clock in transitions.clocks(theta, transitions.start(theta)).items():
            if clock._kind == "random" and not clock.life.parameters:
                unstored.append(name)

    unstored: list[str] = []
    jax.eval_shape(look, transitions.chain.abstract_theta)
    for name in unstored:
        if life_reads_state(transitions, name):
            raise NotApplicableError(
                f"The law of the clock {name!r} depends on the state, and does not list its "
                "`parameters`. Use a law from jaxgrad.dist, or use FDC()."
            )
    for name in movers(transitions, transitions.named("fixed"), chances):
        raise NotApplicableError(
            f"theta moves the probabilities of the discrete life of {name!r}. Draw it as one of "
            "the inputs, keep it in the state, and give the Clock that. Or use FDC()."
        )

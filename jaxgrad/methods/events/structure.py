"""What the form of an event model shows: which clocks theta moves, and what they read."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgrad._analysis.dependence import any_leaf, depends_on, moves_along
from jaxgrad._analysis.pivots import DERIVED
from jaxgrad._analysis.plan import plan_for
from jaxgrad._analysis.step import is_built_in
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import (
    Array,
    PyTree,
    static_result,
    with_leaves,
)
from jaxgrad._model.cache import remembered
from jaxgrad._model.events.clock import Clock
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.transitions import Occasion, Transitions
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution, Exponential
from jaxgrad.methods.shared import scores

Aspect = Callable[[Clock], PyTree]


def movers(
    transitions: Transitions, names: list[str], aspect: Aspect, held: tuple[str, ...] = ()
) -> list[str]:
    """Find the named clocks whose aspect depends on theta, while the inputs `held` stay."""
    chain = transitions.chain

    def start(flat: Array) -> PyTree:
        return chain.start(chain.parameters.unflatten(flat))

    def step(flat: Array, now: Occasion) -> tuple[PyTree, PyTree]:
        theta, u = chain.parameters.unflatten(flat), chain.medians
        x, clocks = chain.draw(theta, now, u, held).x, transitions.clocks(theta, now.state)
        aspects = [aspect(clocks[name]._at(now.moment)) for name in names]
        return chain.advance(theta, now, x)[0], aspects

    def find() -> list[str]:
        answers = moves_along(start, step, chain.abstract_theta)
        return [name for name, moves in zip(names, answers, strict=True) if any_leaf(moves)]

    return chain.cache.get((movers, *names, aspect, held), find) if names else []


@remembered
def end_moves(problem: Problem) -> bool:
    """Tell whether `until` has a derivative in theta."""

    def end(flat: Array) -> Array:
        return process_of(problem).end(problem.parameters.unflatten(flat))

    return bool(depends_on(end, problem.abstract_theta, through="derivatives"))


def timing(clock: Clock) -> PyTree:
    """Give all the numbers that set when a clock fires."""
    if clock.life is None:
        return clock._flow()
    return clock._pace, clock.life._parts() if isinstance(clock.life, Distribution) else clock.life


def speed(clock: Clock) -> PyTree:
    """Give the part of a clock that says how fast its lifetime is used up."""
    return clock._pace


def support(clock: Clock) -> PyTree:
    """Give the ends of the range of a random lifetime."""
    return clock.life.support if is_built_in(clock.life) else clock.life._hidden_mass()


def chances(clock: Clock) -> PyTree:
    """Give the probabilities of a lifetime with no density."""
    parts = clock.life._parts() if isinstance(clock.life, Distribution) else {}
    return {name: part for name, part in parts.items() if name != "values"}


def _lives_whose_law(transitions: Transitions, passes: Callable[[Distribution], bool]) -> list[str]:
    def ask(flat: Array) -> list[str]:
        theta = transitions.chain.parameters.unflatten(flat)
        clocks = transitions.clocks(theta, transitions.start(theta))
        return [name for name in transitions.named("random") if passes(clocks[name].life)]

    return static_result(ask, transitions.chain.abstract_theta)


def lives_with_scores(transitions: Transitions) -> list[str]:
    """List the lifetimes of built-in laws, which alone are sure to report a support that moves."""
    return _lives_whose_law(transitions, is_built_in)


def scored_inputs(transitions: Transitions) -> tuple[str, ...]:
    """List the inputs of an event whose laws theta moves, once all are held at their values."""
    names = scores.scored_inputs(transitions.chain, tuple(transitions.chain.shapes))
    return tuple(name for name in names if name in transitions.inputs)


def exponential_lives(transitions: Transitions) -> list[str]:
    """List the lifetimes that could as well have been written with `rate=`."""
    names = _lives_whose_law(transitions, lambda law: type(law) is Exponential)
    return [name for name in names if not life_reads_state(transitions, name)]


def life_reads_state(transitions: Transitions, name: str, reals_only: bool = False) -> bool:
    """Tell whether a clock's lifetime, or its law, depends on the state."""
    chain = transitions.chain

    def life(state: PyTree, flat: Array) -> Array:
        clock = transitions.clocks(chain.parameters.unflatten(flat), state)[name]
        return clock._draw(jnp.full(clock.shape, 0.5))

    def reads() -> bool:
        state = chain.abstract_step[0][0]
        leaves = dict(enumerate(jax.tree.leaves(state)))
        read = {i: x for i, x in leaves.items() if not reals_only or x.dtype.kind == "f"}

        def of_some(read: dict[int, Array], whole: PyTree, flat: Array) -> Array:
            return life(with_leaves(whole, read), flat)

        return bool(depends_on(of_some, read, state, chain.abstract_theta))

    return chain.cache.get((life_reads_state, name, reals_only), reads)


def has_only_deadlines(transitions: Transitions) -> bool:
    """Tell whether each fixed lifetime has a known length, and no fixed lifetime sets another."""
    return bool(transitions.named("rate", "random")) and all(
        name in transitions.deadlines and not life_reads_state(transitions, name)
        for name in transitions.named("fixed")
    )


def has_derived_levels(transitions: Transitions) -> bool:
    """Tell whether every decision that moves can be solved for one of its own event's inputs."""
    groups = plan_for(transitions.chain).groups
    return all(g.route == DERIVED and not g.lag and g.name in transitions.inputs for g in groups)


@remembered
def require_followable(problem: Problem) -> None:
    """Refuse the lifetimes whose laws a run cannot keep track of."""
    transitions = process_of(problem).transitions
    for name in _lives_whose_law(transitions, lambda law: not law.parameters):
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

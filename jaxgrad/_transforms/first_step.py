"""Gives the draws that come before a lifted loop a step of their own, which sets the state."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array
from jaxgrad._ir.program import Value
from jaxgrad._transforms import graph
from jaxgrad._transforms.samplers import NOISES
from jaxgrad._transforms.step_graph import Entry, Input, StepGraph


def with_a_first_step(step: StepGraph, timed: list[Input], untimed: list[Input]) -> StepGraph:
    """Complete a step with its inputs, and add a first step if the first state needs any of them.

    Args:
        step: The step of the loop alone, whose inputs are not filled in yet.
        timed: The inputs of which each round has its own.
        untimed: The inputs that are drawn before the loop or after it.
    """
    early = graph.needed([entry.first for entry in step.state])
    if not any(each.value in early for each in untimed):
        return step.rewired({}, [*timed, *untimed])
    begun, no, yes = Value((), np.dtype(bool)), graph.constant(np.False_), graph.constant(np.True_)

    def chosen(later: Value, first: Value) -> Value:
        return graph.emit(jnp.where, begun, later, first)

    state = [
        Entry(entry.value, typical, chosen(entry.following, entry.first))
        for entry, typical in zip(step.state, _typical_state(step, untimed), strict=True)
    ]
    step = dataclasses.replace(step, state=[*state, Entry(begun, no, yes)])
    if step.stop:
        step = dataclasses.replace(step, stop=chosen(step.stop, no))
    if step.final:  # The costs are summed, so the new step counts and costs nothing.
        costs = [chosen(cost, graph.zeros_like(cost)) for cost in step.costs]
        step = dataclasses.replace(step, costs=costs, horizon=step.horizon + 1)
    else:  # The costs are averaged, so the new step is part of the warm-up.
        step = dataclasses.replace(step, warmup=step.warmup + 1)
    is_first = graph.emit(jnp.logical_not, begun)
    untimed = [each._replace(when=is_first) if each.value in early else each for each in untimed]
    timed = [each._replace(first=each.first - each.stride) for each in timed]  # type: ignore[operator]
    return step.rewired({}, [*timed, *untimed])


def _typical_state(step: StepGraph, untimed: list[Input]) -> list[Value]:
    """Give the state that median draws would set, which stands in until the first step is over."""
    typical = {each.value: _median(each) for each in untimed}
    typical |= {leaf: graph.emit(_at_rest, leaf) for leaf in step.theta}
    blanks = {value: graph.like(value) for value in typical}
    firsts = graph.rewired([entry.first for entry in step.state], blanks)
    return graph.rewired(firsts, {blanks[value]: typical[value] for value in typical})


def _at_rest(x: Array) -> Array:
    """Stop a derivative here, where the analysis does not take it for the model's own doing."""
    return lax.stop_gradient(x)


def _median(each: Input) -> Value:
    law = NOISES[each.source.noise]
    return graph.emit(lambda: jnp.full(each.value.shape, law().icdf(jnp.asarray(0.5))))

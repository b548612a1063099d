"""What depends on what: the one query, and its answers about a model's inputs.

The answers come from a trace, and never from values, so they hold at every theta.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxgrad._analysis.abstract import interpreter
from jaxgrad._analysis.abstract.constants import Fact
from jaxgrad._analysis.abstract.domain import AFFINE, MAYBE, AbstractValue
from jaxgrad._analysis.dataflow import Dataflow
from jaxgrad._common.trees import Array, OwnTree, PyTree, real_dtype
from jaxgrad._ir import walker
from jaxgrad._ir.builder import Builder, placeholder
from jaxgrad._ir.program import Scope
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


def depends_on(
    function: Callable[..., PyTree],
    source: PyTree,
    *others: PyTree,
    through: Literal["values", "derivatives", "entries"] = "values",
) -> OwnTree:
    """Tell for each leaf of `function(source, *others)` whether it may depend on `source`.

    Only the shapes of the arguments matter. False is a proof, and True is not.

    Args:
        through: "values" asks whether the leaf can change at all, and "derivatives" whether it can
            have a derivative. "entries" is "values" with an answer for each entry, and is slower.

    >>> depends_on(lambda x, y: (x * y, lax.floor(x), y), 1.0, 2.0, through="derivatives")
    (True, False, False)
    """
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(source, *others)
    builder = Builder(list(map(placeholder, trace.in_avals)))
    program, count = builder.program, len(jax.tree.leaves(source))
    scope = Scope(decides=False, is_literal=through != "entries")
    program.outputs = builder.call(walker.opened(trace), program.inputs, scope)
    sources, rest = program.inputs[:count], program.inputs[count:]
    answers: list[object]
    if through == "entries":
        given = [AbstractValue.drawn(np.zeros(v.shape, int), AFFINE, older=False) for v in sources]
        given += [AbstractValue.fixed(np.full(v.shape, MAYBE)) for v in rest]
        facts, _ = interpreter.analyse(program, list(map(Fact, given)))
        answers = [fact.abstract.pivot >= 0 for fact in facts]
    else:
        graph = Dataflow([program])
        reached = graph.affected_by(sources) if through == "values" else graph.moved_by(sources)
        answers = [value in reached for value in program.outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), answers)


def moves_along(
    start: Callable[[Array], PyTree],
    step: Callable[[Array, OwnTree], tuple[PyTree, PyTree]],
    theta: Array | jax.ShapeDtypeStruct,
) -> OwnTree:
    """Tell for each leaf that `step(theta, state)` reports whether it ever has a slope in theta.

    `step` returns the next state and its report.
    """

    def reports(theta: Array) -> PyTree:
        return lax.scan(lambda state, _: step(theta, state), start(theta), length=2)[1]

    return depends_on(reports, theta, through="derivatives")


def any_leaf(answers: PyTree) -> bool:
    """Tell whether any leaf of a tree of booleans is true."""
    return any(jax.tree.leaves(answers))


class Dependence(NamedTuple):
    """This records what has a derivative in theta, directly or through the state."""

    # For each input, these are the moving parameters of its law, and perhaps "support".
    parts: dict[str, set[str]]
    levels: set[str]  # These are the inputs whose declared levels move.
    cost: bool

    def reweighted(self, name: str) -> bool:
        """Tell whether theta moves the input's probabilities, as opposed to its atoms."""
        return bool(self.parts[name] - {"values"})


@remembered
def dependence(problem: Problem, held: tuple[str, ...] = ()) -> Dependence:
    """Find what theta moves along a path on which the inputs `held` keep their outcomes."""

    def step(flat: Array, state: PyTree) -> tuple[PyTree, PyTree]:
        theta, u = problem.parameters.unflatten(flat), problem.medians
        laws, x, _ = problem.draw(theta, state, u, held)
        following, cost = problem.advance(theta, state, x)
        parts = {name: law._parts() for name, law in laws.items()}
        return following, (parts, problem.levels(theta, state, x), cost)

    parts, levels, cost = moves_along(
        lambda flat: problem.start(problem.parameters.unflatten(flat)), step, problem.abstract_theta
    )
    moving = {
        name: {p for p, moves in own.items() if any_leaf(moves)} for name, own in parts.items()
    }
    return Dependence(moving, {name for name, moves in levels.items() if moves}, cost)


def reweighted_discrete(problem: Problem) -> tuple[str, ...]:
    """Give the discrete inputs whose probabilities move with theta."""
    return tuple(name for name in problem.discrete if dependence(problem).reweighted(name))


@remembered
def stateless_inputs(problem: Problem) -> tuple[str, ...]:
    """Give the inputs whose draws are the same from every state, so that paths can share them."""

    def draws(state: PyTree, flat: Array, row: Array) -> PyTree:
        return problem.draw(problem.parameters.unflatten(flat), state, problem.split(row)).x

    row = jax.ShapeDtypeStruct((problem.per_step,), real_dtype())
    reads_state = depends_on(draws, problem.abstract_step[0], problem.abstract_theta, row)
    return tuple(name for name in problem.shapes if not reads_state[name])

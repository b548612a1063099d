"""One step of a problem as a program, from its state to the next, by way of its draws."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxgrad._analysis.dataflow import Dataflow
from jaxgrad._common.trees import (
    Array,
    Layout,
    PyTree,
    real_dtype,
)
from jaxgrad._ir.builder import Builder, placeholder
from jaxgrad._ir.location import Location
from jaxgrad._ir.program import GuardValues, Node, Program, Site, Value
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution

Draws = dict[str, tuple[Array, ...]]  # the outputs of each "draw" node

_ENDS = "(least)", "(greatest)"  # of a support, among the parts of a law


@dataclasses.dataclass(frozen=True)
class StepProgram:
    """The values through which a step's program meets the world.

    An input is drawn by a "draw" node, whose outputs must be given when the program is run. Only
    a plain built-in law is sure to have a density and no atom. Any other is in `by_uniform`: its
    node gives the uniforms, and its draw is part of the program.
    """

    start: Program  # from theta to the first state
    program: Program
    theta: Sequence[Value]
    state: Sequence[Value]
    following: Sequence[Value]
    cost: Value
    draws: dict[str, Node]  # the outputs are the value and, for a discrete law, the outcome
    by_uniform: frozenset[str]
    discrete: tuple[str, ...]

    @property
    def given(self) -> set[Value]:
        return {
            *self.theta,
            *self.state,
            *(v for node in self.draws.values() for v in node.outputs),
        }

    def dataflow(self) -> Dataflow:
        """The graph of a whole run, in which each state leads to the next."""
        states = zip([*self.start.outputs, *self.following], [*self.state] * 2, strict=True)
        return Dataflow([self.start, self.program], states)

    def run(
        self, theta: PyTree, state: PyTree, draws: Draws, sites: Sequence[Site], nan_safe: bool
    ) -> tuple[PyTree, dict[Site, GuardValues]]:
        """The next state, and the guards of `sites`."""
        leaves, structure = jax.tree.leaves(state), Layout.of(state).structure
        given = dict(zip([*self.theta, *self.state], jax.tree.leaves(theta) + leaves, strict=True))
        for name, node in self.draws.items():
            given.update(zip(node.outputs, draws[name], strict=True))
        following, readings = self.program.run(given, self.following, sites, nan_safe)
        following = list(map(jnp.asarray, following))
        return structure.unflatten(following), dict(zip(sites, readings, strict=True))


def is_built_in(law: Distribution) -> bool:
    return law._is_plain


def read_step(problem: Problem, held: tuple[str, ...]) -> StepProgram:
    """The step on a path along which the inputs `held` keep their outcomes as theta moves."""
    layout, (abstract_state, abstract_x) = problem.parameters, problem.abstract_step
    theta = [Value(shape, real_dtype()) for shape in layout.shapes]
    state = list(map(placeholder, jax.tree.leaves(abstract_state)))
    start, builder = Builder(theta), Builder([*theta, *state])
    start.program.outputs = start.trace(
        lambda *leaves: problem.start(layout.structure.unflatten(leaves)), *theta
    )
    continuous = [name for name in problem.shapes if name not in problem.discrete]
    foreign = [n for n in continuous if n not in held and not problem.inspect(n, is_built_in)]

    def trees(leaves: Sequence[Array]) -> tuple[PyTree, PyTree, Sequence[Array]]:
        middle, end = len(theta), len(theta) + len(state)
        tree = Layout.of(abstract_state).structure.unflatten(leaves[middle:end])
        return layout.structure.unflatten(leaves[:middle]), tree, leaves[end:]

    def draw(name: str, parts: dict[str, Value]) -> Node:
        """`slopes` are the parts whose derivative the draw passes on."""
        moving = ["values"] if name in problem.discrete else [] if name in held else list(parts)
        params = {
            "name": name,
            "parts": list(parts),
            "slopes": [parts[p] for p in moving if p in parts],
            "support": supports.get(name),
        }
        node = Node("draw", _never_run, list(parts.values()), params)
        if name in problem.discrete:
            _, index = builder.add(node, [abstract_x[name], Value(problem.shapes[name], jnp.int32)])
            builder.program.lines.append(Site("draw", index, node.outputs[0], Location()))
        else:
            builder.add(
                node, [abstract_x[name] if parts else Value(problem.shapes[name], real_dtype())]
            )
        return node

    supports: dict[str, tuple[Value, Value]] = {}
    draws = {name: draw(name, {}) for name in foreign}
    labels: list[tuple[str, str]] = []

    def laws(*leaves: Array) -> list[Array]:
        *arguments, uniforms = trees(leaves)
        u = dict(zip(foreign, uniforms, strict=True))
        made: dict[tuple[str, str], Array] = {}
        for name, law in problem.laws(*arguments).items():
            parts = {"x": law._draw(u[name])} if name in u else law._parts()
            ends = dict(zip(_ENDS, parts.pop("support", ()), strict=False))
            made |= {(name, part): value for part, value in (parts | ends).items()}
        labels.extend(made)
        return [jnp.asarray(array) for array in made.values()]

    values = builder.trace(laws, *theta, *state, *(node.outputs[0] for node in draws.values()))
    parts: dict[str, dict[str, Value]] = {name: {} for name in problem.shapes}
    for (name, part), value in zip(labels, values, strict=True):
        parts[name][part] = value
    for name, own in parts.items():
        if _ENDS[0] in own:
            supports[name] = own.pop(_ENDS[0]), own.pop(_ENDS[1])
    values = [value for own in parts.values() for value in own.values()]
    draws |= {name: draw(name, parts[name]) for name in problem.shapes if name not in foreign}
    x = [parts[n]["x"] if n in foreign else draws[n].outputs[0] for n in problem.shapes]

    def advance(*leaves: Array) -> PyTree:
        theta, state, drawn = trees(leaves)
        return problem.advance(theta, state, dict(zip(problem.shapes, drawn, strict=True)))

    *following, cost = builder.program.outputs = builder.trace(advance, *theta, *state, *x)
    builder.program.outputs = [*following, cost, *values]
    step = functools.partial(
        StepProgram, start.program, builder.program, theta, state, following, cost
    )
    return step({n: draws[n] for n in problem.shapes}, frozenset(foreign), problem.discrete)


def _never_run(*_: Any) -> Sequence[Array]:
    raise AssertionError("The draws of a step must be given.")

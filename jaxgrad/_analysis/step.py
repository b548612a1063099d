"""One step of a problem as a program, from its state to the next, by way of its draws."""

import dataclasses
from collections.abc import Callable, Sequence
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
from jaxgrad._model.inputs import Inputs, law_of
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution

Draws = dict[str, tuple[Array, ...]]  # This maps each input to the outputs of its "draw" node.

_ENDS = "(least)", "(greatest)"  # The ends of a support have these names among the parts of a law.


@dataclasses.dataclass(frozen=True)
class StepProgram:
    """The values through which a step's program meets the world.

    An input is drawn by a "draw" node, whose outputs must be given when the program is run. Only
    a plain built-in law is sure to have a density and no atom. Any other is in `by_uniform`: its
    node gives the uniforms, and its draw is part of the program.
    """

    start: Program  # This program leads from theta to the first state.
    program: Program
    theta: Sequence[Value]
    state: Sequence[Value]
    following: Sequence[Value]
    cost: Value
    draws: dict[str, Node]  # A node's outputs are the value and, for a discrete law, the outcome.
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
        """Give the graph of a whole run, in which each state leads to the next."""
        states = zip([*self.start.outputs, *self.following], [*self.state] * 2, strict=True)
        return Dataflow([self.start, self.program], states)

    def run(
        self, theta: PyTree, state: PyTree, draws: Draws, sites: Sequence[Site], nan_safe: bool
    ) -> tuple[PyTree, dict[Site, GuardValues]]:
        """Give the next state, and the guards of `sites`."""
        leaves, structure = jax.tree.leaves(state), Layout.of(state).structure
        given = dict(zip([*self.theta, *self.state], jax.tree.leaves(theta) + leaves, strict=True))
        for name, node in self.draws.items():
            given.update(zip(node.outputs, draws[name], strict=True))
        following, readings = self.program.run(given, self.following, sites, nan_safe)
        following = list(map(jnp.asarray, following))
        return structure.unflatten(following), dict(zip(sites, readings, strict=True))


def is_built_in(law: Distribution) -> bool:
    """Tell whether a law is one of the library's, so that its form can be trusted."""
    return law._is_plain


def read_step(problem: Problem, held: tuple[str, ...]) -> StepProgram:
    """Read one step as a program, on a path along which the inputs `held` keep their outcomes."""
    return _StepReader(problem, held).read()


class _StepReader:
    """Adds a step to a program: the laws of each stage and their draws, and then the rest."""

    def __init__(self, problem: Problem, held: tuple[str, ...]) -> None:
        self.problem, self.held = problem, held
        self.theta = [Value(shape, real_dtype()) for shape in problem.parameters.shapes]
        self.state = list(map(placeholder, jax.tree.leaves(problem.abstract_step[0])))
        self.builder = Builder([*self.theta, *self.state])
        free = (name for name in problem.shapes if name not in (*problem.discrete, *held))
        self.by_uniform = frozenset(n for n in free if not problem.inspect(n, is_built_in))
        self.draws: dict[str, Node] = {}
        self.x: dict[str, Value] = {}
        self.parts: list[Value] = []

    def read(self) -> StepProgram:
        problem, start, program = self.problem, Builder(self.theta), self.builder.program
        start.program.outputs = start.trace(
            lambda *leaves: problem.start(problem.parameters.structure.unflatten(leaves)),
            *self.theta,
        )
        self._stage([name for name in problem.shapes if name not in problem.staged])
        for name in problem.staged:
            self._stage([name])
        *following, cost = self._trace(problem.advance, self.x)
        program.outputs = [*following, cost, *self.parts]
        values = self.theta, self.state, following, cost
        draws = {name: self.draws[name] for name in problem.shapes}
        return StepProgram(
            start.program, program, *values, draws, self.by_uniform, problem.discrete
        )

    def _trace(self, function: Callable[..., PyTree], named: dict[str, Value]) -> list[Value]:
        """Add `function(theta, state, named)`."""
        layouts = self.problem.parameters, Layout.of(self.problem.abstract_step[0])

        def on_leaves(*leaves: Array) -> PyTree:
            rest = iter(leaves)
            trees = [
                each.structure.unflatten([next(rest) for _ in each.shapes]) for each in layouts
            ]
            return function(*trees, dict(zip(named, rest, strict=True)))

        return self.builder.trace(on_leaves, *self.theta, *self.state, *named.values())

    def _stage(self, names: list[str]) -> None:
        uniforms = {name: self._draw(name, {}) for name in names if name in self.by_uniform}
        labels: list[tuple[str, str]] = []

        def parts_of_laws(theta: PyTree, state: PyTree, given: Inputs) -> list[Array]:
            entries = self.problem.recursion.inputs(theta, state)
            made: dict[tuple[str, str], Array] = {}
            for name in names:
                law = law_of(name, entries[name], {n: given[n] for n in self.x})
                parts = {"x": law._draw(given[name])} if name in uniforms else law._parts()
                ends = dict(zip(_ENDS, parts.pop("support", ()), strict=False))
                made |= {(name, part): value for part, value in (parts | ends).items()}
            labels.extend(made)
            return [jnp.asarray(array) for array in made.values()]

        found = list(zip(self._trace(parts_of_laws, self.x | uniforms), labels, strict=True))
        for name in names:
            parts = {part: value for value, (owner, part) in found if owner == name}
            support = [parts.pop(end) for end in _ENDS if end in parts]
            self.parts += parts.values()
            self.x[name] = parts["x"] if name in uniforms else self._draw(name, parts, support)

    def _draw(self, name: str, parts: dict[str, Value], support: Sequence[Value] = ()) -> Value:
        """Add a "draw" node. Its `slopes` are the parts whose derivative the draw passes on."""
        is_discrete, shape = name in self.problem.discrete, self.problem.shapes[name]
        moving = ["values"] if is_discrete else [] if name in self.held else list(parts)
        slopes = [parts[part] for part in moving if part in parts]
        params = {"name": name, "parts": list(parts), "slopes": slopes, "support": support}
        self.draws[name] = node = Node("draw", _never_run, list(parts.values()), params)
        drawn = self.problem.abstract_step[1][name]
        if is_discrete:
            value, index = self.builder.add(node, [drawn, Value(shape, jnp.int32)])
            self.builder.program.lines.append(Site("draw", index, value, Location()))
            return value
        is_uniform = name in self.by_uniform
        return self.builder.add(node, [Value(shape, real_dtype()) if is_uniform else drawn])[0]


def _never_run(*_: Any) -> Sequence[Array]:
    raise AssertionError("The draws of a step must be given.")

"""From the graph of a step to the functions of a `Recursion`."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, PyTree, real_dtype
from jaxgrad._ir.program import Value, gated
from jaxgrad._model import endings
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Places, Recursion
from jaxgrad._transforms import graph, laws
from jaxgrad._transforms.laws import InputLaw
from jaxgrad._transforms.step_graph import Input, StepGraph
from jaxgrad.dist import Distribution


def as_recursion(step: StepGraph, outputs: Any, is_scored: bool, **fields: Any) -> Recursion:
    """Turn the graph of a step into a recursion. `outputs` is the structure of the result."""
    own = _StepFunctions(step, outputs, is_scored)
    recursion = Recursion(
        own.inputs,
        own.init,
        own.advance,
        horizon=step.horizon,
        warmup=step.warmup,
        reduce="mean" if step.horizon > 1 and not step.final else "sum",
        bare=not any(law.operands for law in own.laws.values()),
        **fields,
    )
    if not step.final:
        return recursion
    return endings.ended(recursion, own.stop if step.stop else None, own.final)


def places_of(step: StepGraph) -> Places:
    """Find where each input of a lifted `Simulator` lies in its array of uniforms."""
    pairs = zip(_names(step.inputs), step.inputs, strict=True)
    return {name: (np.asarray(each.first), np.asarray(each.stride)) for name, each in pairs}


def _names(inputs: Sequence[Input]) -> list[str]:
    names, counts = [], collections.Counter[str]()
    for name in (each.source.name for each in inputs):
        counts[name] += 1
        names.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return names


class _StepFunctions:
    """The state is a list of arrays, in which a key is held as its bits."""

    def __init__(self, step: StepGraph, outputs: Any, is_scored: bool) -> None:
        self._step, self._outputs = step, outputs
        found, self._redirect = laws.input_laws(step, is_scored)
        self.laws = dict(zip(_names(step.inputs), found, strict=True))

    def init(self, theta: PyTree) -> list[Array]:
        given = dict(zip(self._step.theta, jax.tree.leaves(theta), strict=True))
        return list(map(_stored, graph.run([entry.first for entry in self._step.state], given)))

    def inputs(self, theta: PyTree, state: Sequence[Array]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for (name, law), each in zip(self.laws.items(), self._step.inputs, strict=True):
            stage = functools.partial(self._law, law, each.when, theta, state)
            entries[name] = stage if self._read_by(law.operands) else stage({})
        return entries

    def advance(self, theta: PyTree, state: Sequence[Array], x: Inputs) -> tuple[PyTree, PyTree]:
        results = self._run(self._step.results, theta, state, x)[len(self._step.effects) :]
        count = len(self._step.costs)
        return list(map(_stored, results[count:])), self._outputs.unflatten(results[:count])

    def stop(self, theta: PyTree, state: Sequence[Array]) -> Array:
        assert self._step.stop
        return self._run([self._step.stop], theta, state, {})[0]

    def final(self, theta: PyTree, state: Sequence[Array], x: Inputs) -> PyTree:
        """Compute the final cost, which is NaN for a loop that has reached its limit."""
        costs = [jnp.asarray(c, real_dtype()) for c in self._run(self._step.final, theta, state, x)]
        if self._step.stop:
            costs = [jnp.where(self.stop(theta, state), cost, np.nan) for cost in costs]
        return self._outputs.unflatten(costs)

    def _law(
        self, law: InputLaw, when: Value | None, theta: PyTree, state: Sequence[Array], x: Inputs
    ) -> Distribution:
        """Build an input's law, with no derivative at a step that does not use the draw."""
        operands = self._run(law.operands, theta, state, x)
        if when and operands:
            (is_used,) = self._run([when], theta, state, {})
            operands = [gated(jnp.asarray(operand), is_used) for operand in operands]
        return law.make(*operands)

    def _read_by(self, roots: Sequence[Value]) -> list[str]:
        used = graph.needed(roots, self._redirect)
        return [name for name, law in self.laws.items() if law.value in used]

    def _run(
        self, roots: Sequence[Value], theta: PyTree, state: Sequence[Array], x: Inputs
    ) -> list[Array]:
        values = [*self._step.theta, *(entry.value for entry in self._step.state)]
        arrays = dict(zip(values, [*jax.tree.leaves(theta), *state], strict=True))
        arrays |= {self.laws[name].value: x[name] for name in self._read_by(roots)}
        given = {value: _restored(array, value) for value, array in arrays.items()}
        return graph.run(roots, given, self._redirect)


def _stored(array: Array) -> Array:
    return jax.random.key_data(array) if graph.is_key(jax.typeof(array)) else array


def _restored(array: Array, value: Value) -> Array:
    if graph.is_key(value):
        return jax.random.wrap_key_data(jnp.asarray(array), dtype=value.dtype)
    return jnp.asarray(array).astype(value.dtype)

"""What every way to write a model shares."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.settings import as_the_caller, callers_modes, lenient
from jaxgrad._common.static_leaves import StaticLeaves, with_static_leaves, without_static_leaves
from jaxgrad._common.trees import (
    Array,
    Layout,
    OwnTree,
    PyTree,
    real_dtype,
)
from jaxgrad._forms.input_size import guess_per_step
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Finding, Problem, Recursion
from jaxgrad.engine.streams import Table

Bounds = tuple[PyTree, PyTree] | None
Exact = Callable[[OwnTree], OwnTree] | None
Adapter = Callable[[Any], Any]  # applied to each of the caller's functions of theta
Fit = Callable[[Recursion], Problem]  # at the caller's theta


class Form(abc.ABC):
    """What the forms share. A model is immutable, and its arguments are its attributes."""

    bounds: Bounds
    exact: Exact
    theta: OwnTree
    _fields: dict[str, Any]
    _problems: dict[Any, Problem]

    def __init__(self, **fields: Any) -> None:
        checks.pair("bounds", fields["bounds"])
        checks.function("exact", fields["exact"], "theta", optional=True)
        vars(self).update(fields, _fields=fields, _problems={})

    @abc.abstractmethod
    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion: ...

    def _fitted(self, theta: PyTree, adapt: Adapter, at: Fit) -> Problem:
        return at(self._recursion(theta, adapt))

    @abc.abstractmethod
    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        """The shape of `u` at this theta. Inputs take their uniforms in the order declared."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `u`.

        Where it depends on the shape of theta, it follows the model's `theta=`, or else the newest
        shape of theta that the model has met. `shape_at` leaves no doubt.
        """
        if self.theta is not None:
            return self.shape_at(self.theta)
        return self._shape_without_theta()

    def replace(self, **changes: Any) -> Self:
        """A model like this one, with some of its arguments changed.

        A change to anything but `jumps`, `bounds`, `theta` or `regenerates` drops `exact`.
        """
        if set(changes) - {"jumps", "bounds", "theta", "regenerates"}:
            changes = {"exact": None} | changes
        return type(self)(**self._fields | changes)

    @lenient
    def __call__(self, theta: PyTree, u: Array) -> PyTree:
        """The output of one replication, driven by the uniforms `u`."""
        problem = self._problem(theta)
        if np.shape(u) != self.shape_at(theta):
            raise ValueError(
                f"u has shape {np.shape(u)}, but at this theta the model takes uniforms of shape "
                f"{self.shape_at(theta)}, which model.shape_at(theta) gives."
            )
        problem = problem.variant("as written")
        column = jnp.asarray(u, real_dtype()).reshape(-1, 1)
        run = functools.partial(_path, problem) if problem.steps == 1 else jitted(_path, problem)
        return problem.outputs.unflatten(run(jnp.asarray(problem.flatten(theta)), column))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A model is immutable. Use model.replace({name}=...) for a new one.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problems": {}}

    def __repr__(self) -> str:
        shown = ("horizon", "until", "warmup", "reduce", "bounds", "theta")
        given = [
            f"{name}={self._fields[name]!r}" for name in shown if self._fields.get(name) is not None
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    @lenient
    def _problem(self, theta: PyTree) -> Problem:
        theta, static_leaves = without_static_leaves(theta)
        layout = checks.parameter_layout(theta)
        key = (
            layout,
            static_leaves,
            real_dtype(),
            jax.default_matmul_precision.value,
            callers_modes(),
        )
        if key not in self._problems:
            self._problems[key] = _fit(self, theta, layout, static_leaves)
        return self._problems[key]

    @lenient
    def _shape_without_theta(self) -> tuple[int, ...]:
        if used := list(self._problems.values()):
            return self._shape_for(used[-1].per_step)
        return self._shape_for(guess_per_step(self._recursion(None, as_the_caller)))

    def _shape_for(self, per_step: int) -> tuple[int, ...]:
        return (per_step,)


def check_jumps(jumps: Any, signature: str) -> None:
    if not isinstance(jumps, bool):
        checks.function("jumps", jumps, signature, optional=True)


def finding_for(jumps: Any) -> Finding:
    return "unless hand-made" if jumps is None else "always" if jumps is True else "never"


def _fit(model: Form, theta: PyTree, layout: Layout, static_leaves: StaticLeaves) -> Problem:
    """A list of numbers is a pytree, but a model that does arithmetic on it gets it as a vector."""

    def problem(shown: Callable[[OwnTree], OwnTree] | None) -> Problem:
        def adapt(function: Any) -> Any:
            if not callable(called := as_the_caller(function)) or not shown:
                return called
            return lambda theta, *rest: called(shown(theta), *rest)

        def at(recursion: Recursion) -> Problem:
            return dataclasses.replace(recursion, static_leaves=static_leaves).at(layout)

        return model._fitted(theta, adapt, at)

    try:
        return problem(
            functools.partial(with_static_leaves, static_leaves=static_leaves)
            if static_leaves
            else None
        )
    except (TypeError, AttributeError, IndexError) as error:
        if not isinstance(theta, list | tuple) or layout.shapes != ((),) * len(theta):
            error.add_note(
                f"The model was given a theta of shapes {layout}. Is that what it reads?"
            )
            raise
    return problem(lambda theta: jnp.stack(jax.tree.leaves(theta)))


def _path(problem: Problem, flat: Array, column: Array) -> Array:
    theta, streams = problem.parameters.unflatten(flat), problem.own_streams(Table(column))

    def step(state: PyTree, t: Array) -> tuple[PyTree, Array]:
        u = {name: lanes[..., 0] for name, lanes in problem.uniforms(streams, t).items()}
        return problem.transition(theta, state, u)

    is_over = problem.recursion.stop and functools.partial(problem.recursion.stop, theta)
    zero = jnp.zeros(problem.outputs.size)
    return problem.walk(step, problem.start(theta), zero, is_over, checkpoint=False)[1]


def as_model(model: Any) -> Form:
    if not isinstance(model, Form):
        raise TypeError(
            f"model must be a Simulator, a Model, a Chain, Events or Keyed, not {model!r}. Wrap "
            "a plain function as jg.Simulator(fn, shape=...), and call a model's constructor: "
            "mm1()."
        )
    return model


def problem_of(model: Any, theta: PyTree) -> Problem:
    return as_model(model)._problem(theta)

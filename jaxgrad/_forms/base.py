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
from jaxgrad._common.settings import as_the_caller, callers_modes, lenient, meaning
from jaxgrad._common.snapshot import Snapshot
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
Adapter = Callable[[Any], Any]  # An adapter is applied to each of the caller's functions of theta.
# A fit makes a recursion into the problem at the caller's theta.
Fit = Callable[[Recursion], Problem]


class Form(abc.ABC):
    """A form is a way to write a model. A model is immutable, with its arguments as attributes."""

    bounds: Bounds
    exact: Exact
    theta: OwnTree
    _fields: dict[str, Any]
    _problems: dict[Any, "_Fitted"]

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
        """Give the shape of `u` at this theta. Inputs take their uniforms in the order declared."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Give the shape of `u`.

        Where it depends on the shape of theta, it follows the model's `theta=`, or else the newest
        shape of theta that the model has met. `shape_at` leaves no doubt.
        """
        if self.theta is not None:
            return self.shape_at(self.theta)
        return self._shape_without_theta()

    def replace(self, **changes: Any) -> Self:
        """Make a model like this one, with some of its arguments changed.

        A change to anything but `jumps`, `bounds`, `theta` or `regenerates` drops `exact`.
        """
        if set(changes) - {"jumps", "bounds", "theta", "regenerates"}:
            changes = {"exact": None} | changes
        return type(self)(**self._fields | changes)

    @lenient
    def __call__(self, theta: PyTree, u: Array) -> PyTree:
        """Compute the output of one replication, driven by the uniforms `u`."""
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
        key = layout, static_leaves, meaning(), callers_modes()
        if key not in self._problems or self._problems[key].is_stale:
            self._problems.pop(key, None)
            self._problems[key] = _Fitted(self, theta, static_leaves)
        return self._problems[key].problem

    @lenient
    def _shape_without_theta(self) -> tuple[int, ...]:
        if used := list(self._problems.values()):
            return self._shape_for(used[-1].problem.per_step)
        return self._shape_for(guess_per_step(self._recursion(None, as_the_caller)))

    def _shape_for(self, per_step: int) -> tuple[int, ...]:
        return (per_step,)


def check_jumps(jumps: Any, signature: str) -> None:
    """Raise unless `jumps=` is None, a boolean, or a function with this signature."""
    if not isinstance(jumps, bool):
        checks.function("jumps", jumps, signature, optional=True)


def finding_for(jumps: Any) -> Finding:
    """Say when undeclared jumps are to be found, given the user's `jumps=`."""
    return "unless hand-made" if jumps is None else "always" if jumps is True else "never"


class _Fitted:
    """A model's problem, and a snapshot of what its functions read when they were traced."""

    def __init__(self, model: Form, theta: PyTree, static_leaves: StaticLeaves) -> None:
        unread = "exact", "theta"
        self._read = [x for name, x in model._fields.items() if name not in unread]
        self._snapshot = Snapshot(self._read)
        self.problem = fit(model, theta, static_leaves, self._watched)

    @property
    def is_stale(self) -> bool:
        return not Snapshot(self._read).matches(self._snapshot)

    def _watched(self, _: Any, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that what it changes by itself, such as a count, causes no new trace.

        The result is also a new object, for which JAX has no earlier trace.
        """

        def watched(*arguments: Any) -> Any:
            result = function(*arguments)
            self._snapshot = Snapshot(self._read)
            return result

        return watched


def fit(
    model: Form,
    theta: PyTree,
    static_leaves: StaticLeaves,
    wrap: Callable[[Any, Callable[..., Any]], Callable[..., Any]],
    parameters: PyTree = None,
    changes: dict[str, Any] | None = None,
) -> Problem:
    """Trace a model at the shapes of theta.

    A list of numbers is a pytree, but a model that does arithmetic on it gets it as a vector.

    Args:
        theta: The caller's, without its static leaves.
        static_leaves: Those leaves, which are put back for the model's functions.
        wrap: From each of the model's functions, and a version of it that takes `theta`, to the
            function that the problem is to call.
        parameters: What the results of `wrap` take, if that is not `theta`.
        changes: Fields of the recursion to replace.
    """
    parameters = theta if parameters is None else parameters

    def problem(shown: Callable[[OwnTree], OwnTree]) -> Problem:
        def adapt(function: Any) -> Any:
            if not callable(called := as_the_caller(function)):
                return called
            return wrap(function, lambda theta, *rest: called(shown(theta), *rest))

        def at(recursion: Recursion) -> Problem:
            fields: dict[str, Any] = {"static_leaves": static_leaves} | (changes or {})
            return dataclasses.replace(recursion, **fields).at(Layout.of(parameters))

        return model._fitted(parameters, adapt, at)

    try:
        return problem(functools.partial(with_static_leaves, static_leaves=static_leaves))
    except (TypeError, AttributeError, IndexError) as error:
        layout = Layout.of(theta)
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
    """Give the argument back if it is a model, and else raise with the remedy."""
    if not isinstance(model, Form):
        raise TypeError(
            f"model must be a Simulator, a Model, a Chain, Events or Keyed, not {model!r}. Wrap "
            "a plain function as jg.Simulator(fn, shape=...), and call a model's constructor: "
            "mm1()."
        )
    return model


def problem_of(model: Any, theta: PyTree) -> Problem:
    """Give a model's problem at the shapes of this theta."""
    return as_model(model)._problem(theta)


def within(problem: Problem, bounds: Any) -> Problem:
    """Narrow a problem to the caller's bounds too, so that nothing looks outside them."""
    if bounds is None:
        return problem
    (low, high), (least, most) = checks.box(bounds, problem.parameters), problem.box
    box = np.maximum(low, least), np.minimum(high, most)
    return problem.cache.get(
        tuple(side.tobytes() for side in box), lambda: problem.derive(bounds=box)
    )

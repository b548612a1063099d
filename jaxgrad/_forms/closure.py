"""Makes parameters of the traced values that a model closes over, so that they have derivatives.

A loss often builds its model from the parameters that an optimiser moves:

    def loss(params, key):
        model = Keyed(lambda price, k: price * bernoulli(k, params["chance"]))
        return expectation(model)(params["price"], key)

Here `chance` acts through a draw, where JAX's own derivative is 0. So the model's functions are
traced, and each traced value among their constants becomes an argument. This is closure conversion.
When JAX asks for the derivative in some of those values, a method estimates it, for a problem whose
parameters are theta and those values.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxgrad._analysis.traits import captured_reals
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.static_leaves import without_static_leaves
from jaxgrad._common.trees import Array, Layout, OwnTree, Packed, PyTree, with_leaves
from jaxgrad._forms.base import Form, fit
from jaxgrad._ir import walker
from jaxgrad._model.events.clock import Clock
from jaxgrad._model.events.rate import Rate
from jaxgrad._model.inputs import is_law
from jaxgrad._model.problem import Problem

Mean = Callable[[Problem, PyTree, OwnTree], Array]
"""From a problem, its theta and other traced arguments, to flat outputs with a slope in theta."""
Build = Callable[[Sequence[Any], Sequence[Any]], Any]
"""Builds a function's result again, from the arrays and the functions that it held."""


def is_convertible(problem: Problem) -> bool:
    """Tell whether the model closes over a value in which JAX may ask for a derivative."""
    return bool(captured_reals(problem)) and not problem.recursion.is_surrogate


class Closure:
    """A model at one theta, as a function of the traced values that it closes over.

    Attributes:
        values: Those values.
    """

    def __init__(self, model: Form, theta: PyTree) -> None:
        self._model, (self._theta, self._static_leaves) = model, without_static_leaves(theta)
        self.values: list[Array] = []
        self._traces: dict[Hashable, tuple[walker.Body, Build, int]] = {}
        # These are the draws that each staged law follows.
        self._reads: dict[Hashable, list[str]] = {}
        self._box = self.problem(None).box

    def problem(self, values: Sequence[Array] | None, box: Any = None) -> Problem:
        """Fit the model with these in place of its values, or with its own if they are None."""

        def wrap(own: Any, function: Callable[..., Any]) -> Callable[..., Any]:
            return functools.partial(self._call, id(own), function, values)

        changes = {} if box is None else {"bounds": self._bounds(box, self._theta)}
        return fit(self._model, self._theta, self._static_leaves, wrap, None, changes)

    def differentiable(self, mean: Mean, theta: PyTree, extra: PyTree, value: Any = None) -> Array:
        """Compute `mean` so that it has a derivative in the values, as well as in theta.

        Args:
            value: The result, if it is known, so that only its derivative is wanted.
        """

        @jax.custom_jvp
        def whole(theta: PyTree, values: list[Array], box: Any, extra: PyTree, value: Any) -> Array:
            return mean(self.problem(values, box), theta, extra) if value is None else value

        @functools.partial(whole.defjvp, symbolic_zeros=True)
        def rule(primals: Packed, tangents: Packed) -> Packed:
            theta, values, box, extra, value = primals
            moving = [i for i, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)]
            point = theta, [values[i] for i in moving]
            direction = jax.tree.map(_instantiated, (tangents[0], [tangents[1][i] for i in moving]))
            problem = self._widened(point, values, moving, box)
            found, slope = jax.jvp(lambda p: mean(problem, p, extra), (point,), (direction,))
            return found if value is None else value, slope

        flat = Layout.of(self._theta).flatten(without_static_leaves(theta)[0])
        real_theta = Layout.of(self._theta).unflatten(jnp.asarray(flat))
        return whole(real_theta, self.values, self._box, extra, value)

    def _widened(self, point: Packed, values: list[Array], moving: list[int], box: Any) -> Problem:
        """Fit the model with the parameters `point`: theta, and the values that move."""

        def wrap(own: Any, function: Callable[..., Any]) -> Callable[..., Any]:
            def call(both: Packed, *rest: Any) -> Any:
                moved = {i: x.astype(values[i].dtype) for i, x in zip(moving, both[1], strict=True)}
                return self._call(id(own), function, with_leaves(values, moved), both[0], *rest)

            return call

        endless = np.full(Layout.of(point[1]).size, np.inf, box[0].dtype)
        xp: Any = jnp if _is_traced(box[0]) or _is_traced(box[1]) else np
        wider = xp.concatenate([box[0], -endless]), xp.concatenate([box[1], endless])
        changes = {"bounds": self._bounds(wider, point), "static_leaves": ()}
        return fit(self._model, self._theta, self._static_leaves, wrap, point, changes)

    @staticmethod
    def _bounds(box: Any, parameters: PyTree) -> tuple[PyTree, ...]:
        return tuple(map(Layout.of(parameters).unflatten, box))

    def _call(
        self, name: Hashable, function: Callable[..., Any], values: Any, *arguments: Any
    ) -> Any:
        """Run a trace of the function, with `values` in place of those that it closes over.

        A trace is kept, for JAX may ask for a derivative when those values no longer exist.
        """
        leaves, structure = jax.tree.flatten(arguments)
        key = name, structure, *((np.shape(x), jax.typeof(x).dtype) for x in leaves)
        if key not in self._traces:
            self._traces[key] = self._traced(function, arguments)
        body, build, count = self._traces[key]
        new = dict(zip(map(id, self.values), values or self.values, strict=False))
        arrays = walker.run(body._replace(consts=[new.get(id(c), c) for c in body.consts]), leaves)

        def held(number: int) -> Callable[..., Any]:
            """Make a returned function afresh, since it closes over the insides of the trace."""

            def afresh(outer: Packed, inner: Any) -> Any:
                return _parts(function(*outer))[1][number](inner)

            def call(inner: Any) -> Any:
                if isinstance(inner, dict):
                    # These are the draws of a step, each of which is made when it is first read.
                    if (name, number) not in self._reads:
                        afresh(arguments, inner)
                        self._reads[name, number] = list(inner)
                    inner = {draw: inner[draw] for draw in self._reads[name, number]}
                return self._call((name, number), afresh, values, arguments, inner)

            return call

        return build(arrays, list(map(held, range(count))))

    def _traced(
        self, function: Callable[..., Any], arguments: Packed
    ) -> tuple[walker.Body, Build, int]:
        found: list[Any] = []

        def arrays_of(*arguments: Any) -> list[Array]:
            arrays, functions, build = _parts(function(*arguments))
            found.extend([build, len(functions)])
            return arrays

        try:
            body = walker.opened(jax.make_jaxpr(arrays_of)(*arguments))
        except jax.errors.UnexpectedTracerError as error:
            raise NotApplicableError(
                "This model closes over values of a jitted function that has already returned. "
                "Put jax.jit outside jax.grad, or move those values into theta."
            ) from error
        known = set(map(id, self.values))
        self.values += [c for c in body.consts if _is_traced(c) and id(c) not in known]
        return body, found[0], found[1]


def _is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def _instantiated(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _parts(result: Any) -> tuple[list[Array], list[Callable[..., Any]], Build]:
    """Take the traced arrays and the functions out of a result, which may hold laws and clocks.

    Unlike `jax.tree.flatten`, it keeps the order of a dict, which is that of the draws.
    """
    arrays: list[Array] = []
    functions: list[Callable[..., Any]] = []

    def split(x: Any) -> Build:
        if _is_traced(x):
            place = len(arrays)
            arrays.append(x)
            return lambda new, _: new[place]
        if type(x) is dict:
            entries = {name: split(entry) for name, entry in x.items()}
            return lambda *new: {name: build(*new) for name, build in entries.items()}
        if isinstance(x, Clock | Rate) or is_law(x):
            return functools.partial(_instance, type(x), split(dict(vars(x))))
        if callable(x):
            place = len(functions)
            functions.append(x)
            return lambda _, new: new[place]
        children, structure = jax.tree.flatten(x, lambda child: child is not x)
        if jax.tree_util.treedef_is_leaf(structure):
            return lambda *_: x
        builds = list(map(split, children))
        return lambda *new: jax.tree.unflatten(structure, [build(*new) for build in builds])

    return arrays, functions, split(result)


def _instance(kind: type, attributes: Build, *new: Any) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(attributes(*new))
    return instance

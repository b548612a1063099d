"""The form for simulators that draw with `jax.random`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, use_abstract_mesh

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, Layout, OwnTree, PyTree
from jaxgrad._forms import loops
from jaxgrad._forms.base import Adapter, Bounds, Exact, Fit, Form, finding_for
from jaxgrad._ir import walker
from jaxgrad._model.mistakes import plain_errors, require_one_precision
from jaxgrad._model.problem import Original, Problem, Recursion
from jaxgrad._transforms.blocks import Block, Reading, sets_derivatives
from jaxgrad._transforms.key_proof import affordable_rounds
from jaxgrad._transforms.keyed_draws import NoiseFunction, endless_loops
from jaxgrad.engine.splitmix import SEED_UNIFORMS, seed_words

_MAX_STEPS = 1_000_000


class Keyed(Form):
    """A function of theta and a random key. Each replication gets a key of its own.

    Each sampler of `jax.random` is seen as its law, and the function's own `scan`, `fori_loop` or
    `while_loop` as a recursion, so it gets the estimators of a `Chain`. Where that cannot be
    done, `Estimate.method` or a warning names the line in the way.

    Args:
        fn: `fn(theta, key)`, which returns a number or a pytree of arrays.
        jumps: True or False, as for `Simulator`.
        ignore_stop_gradient: Whether to differentiate as if `fn` had no `stop_gradient`, for an
            environment that detaches its state.
        max_steps: A `while_loop` that draws, and needs more rounds than this, is an error. The
            default is lowered if its rounds fold their number into more than 4 million keys in all.
        bounds, exact, theta: As for `Simulator`.
    """

    fn: Callable[[OwnTree, Array], OwnTree]
    jumps: bool | None
    ignore_stop_gradient: bool = False
    max_steps: int = _MAX_STEPS

    def __init__(
        self,
        fn: Callable[[OwnTree, Array], OwnTree],
        *,
        jumps: bool | None = None,
        ignore_stop_gradient: bool = False,
        max_steps: int = _MAX_STEPS,
        bounds: Bounds = None,
        exact: Exact = None,
        theta: PyTree = None,
    ) -> None:
        checks.function("fn", fn, "theta, key")
        checks.one_of("jumps", jumps, (None, True, False))
        checks.one_of("ignore_stop_gradient", ignore_stop_gradient, (True, False))
        super().__init__(
            fn=fn,
            jumps=jumps,
            ignore_stop_gradient=ignore_stop_gradient,
            max_steps=checks.whole_number("max_steps", max_steps, least=16, most=10**8),
            bounds=bounds,
            exact=exact,
            theta=theta,
        )

    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        return (self._problem(theta).size,)

    def _shape_without_theta(self) -> tuple[int, ...]:
        if not self._problems:
            raise ValueError("What this model draws is not known yet. Use model.shape_at(theta).")
        return (list(self._problems.values())[-1].problem.size,)

    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion:
        return _Readings(self, theta, adapt).function(with_laws=False).in_one_step()

    def _fitted(self, theta: PyTree, adapt: Adapter, at: Fit) -> Problem:
        # The samplers would otherwise record the caller's mesh.
        with use_abstract_mesh(AbstractMesh((), ())):
            readings = _Readings(self, theta, adapt)
        if self.jumps is False or (self.jumps is None and sets_derivatives(readings.body)):
            as_written = at(readings.function(with_laws=False).in_one_step())
            if self.jumps is False or loops.has_custom_derivatives(as_written):
                return as_written
        whole = functools.cache(lambda: readings.function(with_laws=True))
        return (readings.endless() or whole()).fitted(at, lambda: whole().in_one_step())


class _Readings:
    """The ways to read a model's function, at one shape of theta."""

    def __init__(self, model: Keyed, theta: PyTree, adapt: Adapter) -> None:
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        with plain_errors(Layout.of(theta)):
            trace, shapes = jax.make_jaxpr(adapt(model.fn), return_shape=True)(
                loops.abstract(theta), key
            )
        require_one_precision(trace)
        self.body, self._outputs = walker.opened(trace), jax.tree.structure(shapes)
        self._model, self._theta = model, theta

    def function(self, with_laws: bool) -> loops.Function:
        return self._function(self._block(with_laws), {})

    def endless(self) -> loops.Function | None:
        """Read the function with its `while` loop as a scan, if it has such a loop that draws."""
        if not walker.uses(self.body.jaxpr, "while"):
            return None
        found = endless_loops(block := self._block(with_laws=True))
        if not found:
            return None
        limit = self._model.max_steps
        if limit == _MAX_STEPS:  # The user has left the limit as it is.
            limit = int(min(limit, affordable_rounds(block, found[0])))
        return self._function(block, {found[0]: limit})

    def _as_written(self, theta: PyTree, u: Array) -> PyTree:
        key = jax.random.wrap_key_data(jnp.stack(seed_words(u)), impl="threefry2x32")
        return jax.tree.unflatten(
            self._outputs, walker.run(self.body, [*jax.tree.leaves(theta), key])
        )

    def _block(self, with_laws: bool) -> Block:
        return Block(self.body, Reading(with_laws, self._model.ignore_stop_gradient))

    def _function(self, block: Block, endless: dict) -> loops.Function:
        function, model = NoiseFunction(block, endless), self._model
        original = Original(self._as_written, SEED_UNIFORMS)
        return loops.Function.traced(
            function,
            self._theta,
            function.sources,
            outputs=self._outputs,
            fields={
                "bounds": model.bounds,
                "finding": finding_for(model.jumps),
                "original": original,
            },
            limit=next(iter(endless.values()), None),
        )

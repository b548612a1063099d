"""The form for simulators that draw with `jax.random`."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.trees import (
    Array,
    Layout,
    OwnTree,
    PyTree,
    real_dtype,
)
from jaxgrad._forms.base import Adapter, Bounds, Exact, Form, finding_for
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Recursion, plain_errors
from jaxgrad._transforms.keyed_draws import Draw, Traced
from jaxgrad.dist import Uniform
from jaxgrad.engine.splitmix import SEED_UNIFORMS, seed_words


class Keyed(Form):
    """A function of theta and a random key. Each replication gets a key of its own.

    The samplers of `jax.random` that rest on uniforms are fed the model's own, so jumps are found
    through them. The derivative passes through the others where JAX has a rule, as for `gamma`. A
    decision on such a draw cannot be followed, so if theta moves one, `Auto` warns with its line.

    Args:
        fn: `fn(theta, key)`, which returns a number or a pytree of arrays.
        jumps: True or False, as for `Simulator`.
        bounds, exact, theta: As for `Simulator`.
    """

    fn: Callable[[OwnTree, Array], OwnTree]
    jumps: bool | None

    def __init__(
        self,
        fn: Callable[[OwnTree, Array], OwnTree],
        *,
        jumps: bool | None = None,
        bounds: Bounds = None,
        exact: Exact = None,
        theta: PyTree = None,
    ) -> None:
        checks.function("fn", fn, "theta, key")
        checks.one_of("jumps", jumps, (None, True, False))
        super().__init__(fn=fn, jumps=jumps, bounds=bounds, exact=exact, theta=theta)

    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        return self._shape_for(self._problem(theta).per_step)

    def _shape_without_theta(self) -> tuple[int, ...]:
        if not self._problems:
            raise ValueError("What this model draws is not known yet. Use model.shape_at(theta).")
        return super()._shape_without_theta()

    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), real_dtype()), theta)
        with plain_errors(Layout.of(theta)):
            traced = Traced(adapt(self.fn), shapes)
        sources = traced.sources(theta)
        blocks, places = _laid_out({i: traced.draws[i] for i in sources if i is not None})
        laws = {name: Uniform().expand(shape) for name, shape in blocks.items()}

        def step(theta: PyTree, _: PyTree, x: Inputs) -> tuple[PyTree, PyTree]:
            drawn: dict[int | None, Array] = {
                i: x[name][..., span].reshape(traced.draws[i].shape)
                for i, (name, span) in places.items()
            }
            key = jax.random.wrap_key_data(seed_words(x["key"]), impl="threefry2x32")
            return (), traced(theta, key, [drawn.get(i) for i in sources])

        return Recursion(
            inputs=lambda theta, _: {"key": Uniform().expand(SEED_UNIFORMS)} | laws,
            init=lambda theta: (),
            step=step,
            bounds=self.bounds,
            bare=True,
            finding=finding_for(self.jumps),
        )


def _laid_out(
    draws: dict[int, Draw],
) -> tuple[dict[str, tuple[int, ...]], dict[int, tuple[str, slice]]]:
    """The inputs' shapes, and each draw's place in them. A scan gets a row for each step."""
    blocks: dict[str, tuple[int, ...]] = {}
    places, scans = {}, list(dict.fromkeys(d.scan for d in draws.values() if d.scan is not None))
    for number, draw in draws.items():
        if not math.prod(draw.shape):
            continue
        name = "draws" if draw.scan is None else f"draws of scan {scans.index(draw.scan) + 1}"
        rows = () if draw.scan is None else draw.shape[:1]
        start = blocks.get(name, (0,))[-1]
        stop = start + math.prod(draw.shape[len(rows) :])
        blocks[name], places[number] = (*rows, stop), (name, slice(start, stop))
    return blocks, places

"""The form for simulators that draw with `jax.random`."""

from collections.abc import Callable

import jax

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.forms import Adapter, Bounds, Exact, Form
from jaxgrad._model.problem import Recursion
from jaxgrad.dist import Uniform
from jaxgrad.engine.splitmix import SEED_UNIFORMS, seed_words


class Keyed(Form):
    """A function of theta and a random key. Each replication gets a key of its own.

    The derivative passes through every sampler that JAX itself can differentiate. A decision made
    from such a draw cannot be followed, so if theta moves one, `Auto` warns and names its line.

    Args:
        fn: `fn(theta, key)`, which returns a number or a pytree of arrays.
        bounds, exact, theta: As for `Simulator`.
    """

    fn: Callable[[PyTree, Array], PyTree]

    def __init__(
        self,
        fn: Callable[[PyTree, Array], PyTree],
        *,
        bounds: Bounds = None,
        exact: Exact = None,
        theta: PyTree = None,
    ) -> None:
        checks.function("fn", fn, "theta, key")
        super().__init__(fn=fn, bounds=bounds, exact=exact, theta=theta)

    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        return (SEED_UNIFORMS,)

    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion:
        fn = adapt(self.fn)
        return Recursion(
            inputs=lambda theta, _: {"u": Uniform().expand(SEED_UNIFORMS)},
            init=lambda theta: (),
            step=lambda theta, _, x: ((), fn(theta, _key(x["u"]))),
            bounds=self.bounds,
            bare=True,
            finding="unless hand-made",
        )


def _key(u: Array) -> Array:
    return jax.random.wrap_key_data(seed_words(u), impl="threefry2x32")

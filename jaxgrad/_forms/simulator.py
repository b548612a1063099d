"""The form for a function of theta and uniforms."""

import math
from collections.abc import Callable, Sequence

import jax

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, Layout, OwnTree, PyTree, real_dtype
from jaxgrad._forms import loops
from jaxgrad._forms.base import Adapter, Bounds, Exact, Fit, Form, check_jumps, finding_for
from jaxgrad._ir import walker
from jaxgrad._model.mistakes import plain_errors, require_one_precision
from jaxgrad._model.problem import Original, Problem, Recursion
from jaxgrad._transforms.blocks import sets_derivatives
from jaxgrad._transforms.keyed_draws import NoiseSource
from jaxgrad.dist import Uniform


class Simulator(Form):
    """Any pure JAX function of theta and an array of uniforms.

    Args:
        fn: `fn(theta, u)`, which returns a number or a pytree of arrays.
        shape: The shape of `u`.
        jumps: By default the methods find where the result is discontinuous, unless the model sets
            derivatives of its own. True finds that even then, and False never. Or declare it:
            `jumps(theta, u)` gives the levels of `u`.
        bounds: `(low, high)`, each a number or laid out like theta. No method looks outside them.
        exact: The true expectation as a function of theta, for `compare` and `study`.
        theta: A typical theta, for the command line.

    >>> import jax.numpy as jnp
    >>> model = Simulator(lambda theta, u: theta * u.sum(), shape=(2,))
    >>> print(model(3.0, jnp.array([0.25, 0.5])))
    2.25
    """

    fn: Callable[[OwnTree, Array], OwnTree]
    jumps: Callable[[OwnTree, Array], Array] | bool | None

    def __init__(
        self,
        fn: Callable[[OwnTree, Array], OwnTree],
        shape: int | Sequence[int] | Form,
        *,
        jumps: Callable[[OwnTree, Array], Array] | bool | None = None,
        bounds: Bounds = None,
        exact: Exact = None,
        theta: PyTree = None,
    ) -> None:
        checks.function("fn", fn, "theta, u")
        check_jumps(jumps, "theta, u")
        if not isinstance(shape, Form):  # A surrogate borrows the shape of its model.
            sizes = shape if isinstance(shape, tuple | list) else (shape,)
            shape = tuple(checks.whole_number("Each size in shape", size) for size in sizes)
        super().__init__(fn=fn, shape=shape, jumps=jumps, bounds=bounds, exact=exact, theta=theta)

    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        shape = self._fields["shape"]
        return shape.shape_at(theta) if isinstance(shape, Form) else shape

    def _shape_without_theta(self) -> tuple[int, ...]:
        shape = self._fields["shape"]
        return shape.shape if isinstance(shape, Form) else shape

    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion:
        shape, (fn, jumps) = self.shape_at(theta), map(adapt, (self.fn, self.jumps))
        return Recursion(
            inputs=lambda theta, _: {"u": Uniform().expand(shape)},
            init=lambda theta: (),
            step=lambda theta, _, x: ((), fn(theta, x["u"])),
            jumps=(lambda theta, _, x: {"u": jumps(theta, x["u"])}) if callable(jumps) else None,
            bounds=self.bounds,
            finding=finding_for(jumps),
            bare=True,
            is_surrogate=getattr(self.fn, "is_surrogate", False),
        )

    def _fitted(self, theta: PyTree, adapt: Adapter, at: Fit) -> Problem:
        whole = self._recursion(theta, adapt)
        if whole.finding == "never" or whole.is_surrogate:
            return at(whole)
        source = NoiseSource("u", "uniform", self.shape_at(theta))
        u = jax.ShapeDtypeStruct(source.shape, real_dtype())
        with plain_errors(Layout.of(theta)):
            trace, shapes = jax.make_jaxpr(adapt(self.fn), return_shape=True)(
                loops.abstract(theta), u
            )
        require_one_precision(trace)
        may_be_authored = self.jumps is None and sets_derivatives(walker.opened(trace))
        if may_be_authored and loops.has_custom_derivatives(as_written := at(whole)):
            return as_written
        outputs = jax.tree.structure(shapes)

        def as_its_author_wrote_it(theta: PyTree, u: Array) -> PyTree:
            operands = [*jax.tree.leaves(theta), u.reshape(source.shape)]
            return jax.tree.unflatten(outputs, walker.run(walker.opened(trace), operands))

        original = Original(as_its_author_wrote_it, math.prod(source.shape))
        fields = {"bounds": self.bounds, "finding": whole.finding, "original": original}
        function = loops.Function.of(
            trace, [source], outputs=outputs, fields=fields, keeps_places=True
        )
        return function.fitted(at, lambda: whole)

"""The form for a function of theta and named random inputs."""

from collections.abc import Callable
from typing import Any

from jaxgrad._common import checks
from jaxgrad._common.trees import OwnTree, PyTree
from jaxgrad._forms.base import Adapter, Bounds, Exact, Form, check_jumps, finding_for
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Recursion


class Model(Form):
    """A function of theta and of named random inputs, whose laws the methods can use.

    Args:
        inputs: `inputs(theta)`, a dict from names to distributions. An entry may also be a function
            of the draws before it, such as `lambda x: dist.Poisson(x["risk"])`.
        output: `output(theta, x)`, where `x` is the dict of draws.
        jumps: As for `Simulator`. A function `jumps(theta, x)` gives a dict from input names to
            the levels at which the result is discontinuous.
        bounds, exact, theta: As for `Simulator`.

    >>> from jaxgrad import dist
    >>> model = Model(lambda t: {"x": dist.Uniform(0, t).expand(3)}, lambda t, x: x["x"].max())
    >>> model.shape
    (3,)
    """

    inputs: Callable[[OwnTree], Any]
    output: Callable[[OwnTree, Inputs], OwnTree]
    jumps: Callable[[OwnTree, Inputs], Inputs] | bool | None

    def __init__(
        self,
        inputs: Callable[[OwnTree], Any],
        output: Callable[[OwnTree, Inputs], OwnTree],
        *,
        jumps: Callable[[OwnTree, Inputs], Inputs] | bool | None = None,
        bounds: Bounds = None,
        exact: Exact = None,
        theta: PyTree = None,
    ) -> None:
        checks.function("inputs", inputs, "theta")
        checks.function("output", output, "theta, x")
        check_jumps(jumps, "theta, x")
        super().__init__(
            inputs=inputs, output=output, jumps=jumps, bounds=bounds, exact=exact, theta=theta
        )

    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        return self._shape_for(self._problem(theta).per_step)

    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion:
        inputs, output, jumps = map(adapt, (self.inputs, self.output, self.jumps))
        return Recursion(
            inputs=lambda theta, _: inputs(theta),
            init=lambda theta: (),
            step=lambda theta, _, x: ((), output(theta, x)),
            jumps=(lambda theta, _, x: jumps(theta, x)) if callable(jumps) else None,
            bounds=self.bounds,
            finding=finding_for(jumps),
        )

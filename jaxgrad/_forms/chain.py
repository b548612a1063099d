"""The form for a recursion."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, OwnTree, PyTree
from jaxgrad._forms.base import Adapter, Bounds, Exact, Form, check_jumps, finding_for
from jaxgrad._model import endings
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Recursion


class Chain(Form):
    """A recursion, whose output is the mean or the sum of its steps' costs.

    Args:
        inputs: `inputs(theta, state)`, a dict from names to the distributions of one step's draws.
        init: `init(theta)`, the first state: any pytree of arrays.
        step: `step(theta, state, x)`, which returns the next state and the step's cost.
        horizon: The number of steps that count.
        warmup: The number of steps before them.
        reduce: "mean" or "sum".
        jumps: As for `Simulator`. A function `jumps(theta, state, x)` gives a dict from input names
            to the levels at which this step or a later one is discontinuous.
        regenerates: `regenerates(theta, state, x)`, whether this step starts a new cycle, whose
            costs do not depend on the past.
        stop: `stop(theta, state)`, whether the run ends in this state, before the horizon. "mean"
            then divides by the steps that were counted.
        final: `final(theta, state)`, a cost at the end, which is added to that of the last step.
            Dicts of costs merge by key, and a step's cost may be None.
        bounds, exact, theta: As for `Simulator`.
    """

    inputs: Callable[[OwnTree, OwnTree], Any]
    init: Callable[[OwnTree], OwnTree]
    step: Callable[[OwnTree, OwnTree, Inputs], tuple[OwnTree, OwnTree]]
    horizon: int
    warmup: int
    reduce: str
    jumps: Callable[[OwnTree, OwnTree, Inputs], Inputs] | bool | None
    regenerates: Callable[[OwnTree, OwnTree, Inputs], Array] | None
    stop: Callable[[OwnTree, OwnTree], Array] | None = None
    final: Callable[[OwnTree, OwnTree], OwnTree] | None = None

    def __init__(
        self,
        inputs: Callable[[OwnTree, OwnTree], Any],
        init: Callable[[OwnTree], OwnTree],
        step: Callable[[OwnTree, OwnTree, Inputs], tuple[OwnTree, OwnTree]],
        horizon: int,
        *,
        warmup: int = 0,
        reduce: Literal["mean", "sum"] = "mean",
        jumps: Callable[[OwnTree, OwnTree, Inputs], Inputs] | bool | None = None,
        regenerates: Callable[[OwnTree, OwnTree, Inputs], Array] | None = None,
        stop: Callable[[OwnTree, OwnTree], Array] | None = None,
        final: Callable[[OwnTree, OwnTree], OwnTree] | None = None,
        bounds: Bounds = None,
        exact: Exact = None,
        theta: PyTree = None,
    ) -> None:
        checks.function("inputs", inputs, "theta, state")
        checks.function("init", init, "theta")
        checks.function("step", step, "theta, state, x")
        check_jumps(jumps, "theta, state, x")
        checks.function("regenerates", regenerates, "theta, state, x", optional=True)
        checks.function("stop", stop, "theta, state", optional=True)
        checks.function("final", final, "theta, state", optional=True)
        checks.one_of("reduce", reduce, ("mean", "sum"))
        super().__init__(
            inputs=inputs,
            init=init,
            step=step,
            horizon=checks.whole_number("horizon", horizon),
            warmup=checks.whole_number("warmup", warmup, least=0),
            reduce=reduce,
            jumps=jumps,
            regenerates=regenerates,
            stop=stop,
            final=final,
            bounds=bounds,
            exact=exact,
            theta=theta,
        )

    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        return self._shape_for(self._problem(theta).per_step)

    def _shape_for(self, per_step: int) -> tuple[int, ...]:
        return self.warmup + self.horizon, per_step

    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion:
        sizes = self.horizon, self.warmup, self.reduce
        jumps, finding = self.jumps if callable(self.jumps) else None, finding_for(self.jumps)
        inputs, init, step, jumps = map(adapt, (self.inputs, self.init, self.step, jumps))
        recursion = Recursion(inputs, init, step, jumps, *sizes, self.bounds, finding=finding)
        final = adapt(self.final)
        ended = endings.ended(
            recursion, adapt(self.stop), final and (lambda theta, state, _: final(theta, state))
        )
        long_run = functools.partial(endings.long_run, recursion, final)
        return dataclasses.replace(ended, variants={"long run": long_run} if final else {})

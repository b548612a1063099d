"""The form for a recursion."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree, select
from jaxgrad._forms.base import Adapter, Bounds, Exact, Form, check_jumps, finding_for
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Recursion, checked_step, draw_medians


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
        if self.stop is None:
            return recursion
        recursion = _stopping(recursion, adapt(self.stop))
        return _averaged(recursion) if self.reduce == "mean" else recursion


def _stopping(plain: Recursion, stop: Callable[[OwnTree, OwnTree], Array]) -> Recursion:
    """The recursion that costs nothing once it has stopped.

    It then rests in the first state, for the model need not be defined in its last.
    """

    def init(theta: PyTree) -> Packed:
        return (state := plain.init(theta)), checks.flag("stop", stop(theta, state))

    def step(theta: PyTree, carried: Packed, x: Inputs) -> tuple[PyTree, PyTree]:
        state, stopped = carried
        following, cost = checked_step(plain.step(theta, state, x), state)
        stops = stopped | checks.flag("stop", stop(theta, following))
        cost = select(stopped, jax.tree.map(jnp.zeros_like, cost), cost)
        return (select(stops, plain.init(theta), following), stops), cost

    changes: dict[str, Any] = plain.on_first() | {"stop": lambda theta, carried: carried[1]}
    return dataclasses.replace(plain, init=init, step=step, **changes)


def _averaged(summed: Recursion) -> Recursion:
    """The stopping recursion whose cost is the change in the mean of the costs so far."""

    def init(theta: PyTree) -> Packed:
        def cost() -> PyTree:
            state = summed.init(theta)
            return summed.step(theta, state, draw_medians(summed, theta, state)[1])[1]

        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(cost))
        return summed.init(theta), -summed.warmup, zeros

    def step(theta: PyTree, carried: Packed, x: Inputs) -> tuple[PyTree, PyTree]:
        (_, stopped), count, mean = carried
        (state, cost), count = summed.step(theta, carried[0], x), count + ~stopped
        share = (~stopped & (count > 0)) / jnp.maximum(count, 1)
        change = jax.tree.map(lambda new, old: share * (new - old), cost, mean)
        return (state, count, jax.tree.map(jnp.add, mean, change)), change

    return dataclasses.replace(summed, init=init, step=step, reduce="sum", **summed.on_first())

"""The form for systems that move from event to event in continuous time."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, Layout, OwnTree, PyTree, is_traced
from jaxgrad._forms.base import Adapter, Bounds, Exact, Form
from jaxgrad._model.events.problem import EventRecursion
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.transitions import Clocks, EventFunctions, Transitions
from jaxgrad._model.problem import Recursion
from jaxgrad.engine.splitmix import SEED_UNIFORMS

OfState = Callable[[OwnTree, OwnTree], OwnTree] | None


class Events(Form):
    """A system whose state changes when a clock fires. Its output is the total of its costs.

    The three kinds of cost add up, and dicts of them merge by key. Clocks that fire at the very
    same time do so in the order declared, and before the end.

    Args:
        clocks: `clocks(theta, state)`, a dict from names to `Clock`s.
        init: `init(theta)`, the state at time 0: any pytree of arrays.
        fire: `fire(theta, state, event)`, which returns the next state, and this event's cost or
            None. `event[name]` is a boolean shaped like that clock, true for the one that fired,
            and `event.time` is now.
        until: The end: a number, a function of theta, or infinity. With a list of rising times,
            each output has a row for each: the costs since the time before, and `final`.
        cost_rate: `cost_rate(theta, state)`, the cost for each unit of time.
        final: `final(theta, state)`, the cost at the end.
        inputs: `inputs(theta, state)`, a dict of laws. Each event draws them, as `event[name]`.
        stop: `stop(theta, state)`, whether the run ends in this state, before `until`.
        warmup: The time up to which no cost counts.
        reduce: "sum", or "mean" to divide by the time counted.
        max_events: A run that needs more is an error.
        alerts: `alerts(theta, state)`, a dict from phrases such as "the stock is gone" to booleans.
            Outside `jit`, the verbs warn of those that hold at the end of any run.
        period: The time after which a schedule repeats, for `steady_state` to count whole periods:
            a number, or a function of theta that gives any number of them. A `Rate` needs none.
        bounds, exact, theta: As for `Simulator`.

    >>> from jaxgrad import Clock, estimate
    >>> births = Events(lambda rate, n: {"birth": Clock(rate=rate)}, lambda rate: 0,
    ...                 lambda rate, n, event: (n + 1, None), until=3.0, final=lambda rate, n: n)
    >>> print(f"{estimate(births, 2.0, key=jax.random.key(0), n=100_000).grad:.1f}")
    3.0
    """

    clocks: Callable[[OwnTree, OwnTree], Clocks]
    init: Callable[[OwnTree], OwnTree]
    fire: Callable[[OwnTree, OwnTree, Any], tuple[OwnTree, OwnTree]]
    until: Callable[[OwnTree], Array] | float | tuple[float, ...]
    cost_rate: OfState
    final: OfState
    inputs: OfState
    stop: OfState
    warmup: float
    reduce: str
    max_events: int
    alerts: OfState = None
    period: Callable[[OwnTree], Array] | float | None = None

    def __init__(
        self,
        clocks: Callable[[OwnTree, OwnTree], Clocks],
        init: Callable[[OwnTree], OwnTree],
        fire: Callable[[OwnTree, OwnTree, Any], tuple[OwnTree, OwnTree]],
        *,
        until: Callable[[OwnTree], Array] | float | Sequence[float],
        cost_rate: OfState = None,
        final: OfState = None,
        inputs: OfState = None,
        stop: OfState = None,
        warmup: float = 0.0,
        reduce: Literal["sum", "mean"] = "sum",
        max_events: int = 1_000_000,
        alerts: OfState = None,
        period: Callable[[OwnTree], Array] | float | None = None,
        bounds: Bounds = None,
        exact: Exact = None,
        theta: PyTree = None,
    ) -> None:
        optional = {"cost_rate": cost_rate, "final": final, "inputs": inputs, "stop": stop}
        optional |= {"alerts": alerts}
        checks.function("clocks", clocks, "theta, state")
        checks.function("init", init, "theta")
        checks.function("fire", fire, "theta, state, event")
        for name, function in optional.items():
            checks.function(name, function, "theta, state", optional=True)
        checks.one_of("reduce", reduce, ("sum", "mean"))
        warmup = _time("warmup", warmup, 0.0, "a finite time of 0 or more", math.inf)
        if callable(period):
            checks.function("period", period, "theta")
        elif period is not None:
            need = "a function of theta, or a finite time above 0"
            period = _time("period", period, math.ulp(0), need, math.inf)
        if callable(until):
            checks.function("until", until, "theta")
        elif isinstance(until, list | tuple) or np.ndim(until) > 0:
            until = _reading_times(until)
            if warmup or reduce == "mean":
                raise ValueError(
                    "With a list of times as until, each row is a total. Leave out warmup= and "
                    "reduce=: drop the first row, or divide each by its length."
                )
        else:
            until = _time(
                "until", until, warmup, "a function of theta, or a time after the warm-up"
            )
        super().__init__(
            clocks=clocks,
            init=init,
            fire=fire,
            until=until,
            **optional,
            warmup=warmup,
            reduce=reduce,
            max_events=checks.whole_number("max_events", max_events),
            period=period,
            bounds=bounds,
            exact=exact,
            theta=theta,
        )

    @functools.cached_property
    def _endless(self) -> "Events":
        """Give the model whose long run `steady_state` estimates."""
        return self.replace(until=math.inf, warmup=0.0)

    def shape_at(self, theta: PyTree) -> tuple[int, ...]:
        return (SEED_UNIFORMS,)

    def _shape_without_theta(self) -> tuple[int, ...]:
        return (SEED_UNIFORMS,)

    def _recursion(self, theta: PyTree, adapt: Adapter) -> Recursion:
        transitions = Transitions(
            EventFunctions(*(adapt(getattr(self, n)) for n in EventFunctions._fields)),
            Layout.of(theta),
        )
        readings = self.until if isinstance(self.until, tuple) else ()
        until = readings[-1] if readings else adapt(self.until)
        process = SemiMarkovProcess(
            transitions, until, self.warmup, self.reduce, self.max_events, readings=readings
        )

        def long_run() -> Recursion:
            return EventRecursion.of(
                dataclasses.replace(process, transitions=transitions.long_run())
            )

        variants = {"long run": long_run} if self.final else {}
        return EventRecursion.of(process, bounds=self.bounds, variants=variants)


def _time(name: str, value: Any, least: float, need: str, barred: float = math.nan) -> float:
    number = value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value
    if not isinstance(number, numbers.Real) or not least <= float(number) != barred:
        raise ValueError(f"{name} must be {need}, not {value!r}.")
    return float(number)


def _reading_times(until: Any) -> tuple[float, ...]:
    need = "a list of rising times, from 0 on"
    times = tuple(_time("until", time, 0.0, need) for time in until)
    if not times or not (np.diff(times) > 0).all():
        raise ValueError(f"until must be {need}, not {until!r}.")
    return times

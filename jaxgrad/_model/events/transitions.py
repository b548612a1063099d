"""What one event does: an event model's own functions, checked, with its clocks numbered."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common import checks
from jaxgrad._common.trees import (
    Array,
    Layout,
    OwnTree,
    Packed,
    PyTree,
    real_dtype,
    static_result,
)
from jaxgrad._model.endings import added, may_be_paid, unless_paid
from jaxgrad._model.events.clock import Clock, Deadline, require_few_clocks
from jaxgrad._model.events.stacks import like_lives, stacked
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.mistakes import checked_arrays, checked_step, plain_errors
from jaxgrad._model.problem import Problem, Recursion
from jaxgrad.dist import Bernoulli, Exponential

Clocks = dict[str, Clock]
T = TypeVar("T")

_GAP, _NEXT, _PAUSE = _STAND_INS = "(the time to the next event)", "(the next event)", "(a pause)"


class EventFunctions(NamedTuple):
    """The functions that an `Events` was given."""

    clocks: Callable[[OwnTree, OwnTree], Clocks]
    init: Callable[[OwnTree], PyTree]
    fire: Callable[[OwnTree, OwnTree, Any], tuple[PyTree, PyTree]]
    inputs: Callable[[OwnTree, OwnTree], Any] | None
    cost_rate: Callable[[OwnTree, OwnTree], PyTree] | None
    final: Callable[[OwnTree, OwnTree], PyTree] | None
    stop: Callable[[OwnTree, OwnTree], Array] | None
    alerts: Callable[[OwnTree, OwnTree], dict[str, Array]] | None
    period: Callable[[OwnTree], Array] | float | None


class Occasion(NamedTuple):
    """The state of the chain of events: what an event finds, when it comes, and which it is."""

    state: PyTree
    time: Array
    which: Any
    # This is the time again, if a `Rate` reads it. Theta moves lifetimes, but not the candidate
    # times of a `Rate`.
    moment: Any


@jax.tree_util.register_pytree_node_class
class FiredEvent(dict):
    """An event tells `fire` whether each clock fired, each input's draw, and the `time`."""

    time: Array

    def __missing__(self, name: str) -> Array:
        raise ValueError(f"fire reads event[{name!r}], but the clocks and inputs are {list(self)}.")

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return [self.time, *self.values()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], children: Any) -> "FiredEvent":
        event = cls(zip(names, children[1:], strict=True))
        event.time = children[0]
        return event


class Transitions:
    """An event model's states and events, apart from time.

    An event is named by the number of its clock, counted through the arrays as declared.

    Attributes:
        chain: The events as the steps of a chain, for `_analysis` to find their sites in. Its state
            is an `Occasion`, in which the time and the event come from stand-in inputs. Its cost is
            all that an event's outcome affects.
        varying: The names of the clocks that have a `Rate`.
        deadlines: The names of those that are a `Deadline`.
        competing: The names of those whose rows of rates each share one resource.
        inputs: The names of the model's own inputs.
        costs: The layout of the three kinds of cost, added up.
    """

    def __init__(self, functions: EventFunctions, parameters: Layout) -> None:
        self.functions = functions
        flat = jax.ShapeDtypeStruct((parameters.size,), real_dtype())
        with plain_errors(parameters):
            kinds, shapes, self.varying, self.deadlines, self.competing, self._stacks = (
                static_result(lambda flat: self._declared(parameters.unflatten(flat)), flat)
            )
        *starts, self.count = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
        require_few_clocks(self.count)
        self._declared_numbers = {
            name: start + np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
            for (name, shape), start in zip(shapes.items(), starts, strict=True)
        }
        self.kinds = self._gathered(kinds, lambda _: "random")
        self._numbers = self._gathered(
            self._declared_numbers, lambda all_: np.concatenate(all_, None)
        )
        self.shapes = {name: numbers.shape for name, numbers in self._numbers.items()}
        recursion = Recursion(
            self._laws, self._init, self._step, horizon=2, finding="always", stand_ins=_STAND_INS
        )
        self.chain = Problem(recursion, parameters)
        self.inputs = tuple(name for name in self.chain.shapes if name not in _STAND_INS)
        costs = self.chain.outputs.unflatten(np.zeros(self.chain.outputs.size))[0]
        self.costs = Layout.of(jax.eval_shape(functools.partial(functools.reduce, added), costs))
        if not self.costs.size:
            raise ValueError("The model has no cost. Return one from fire, cost_rate or final.")

    def long_run(self) -> "Transitions":
        """Turn `final` into a cost rate, for the outputs that have no running cost."""
        functions, parameters = self.functions, self.chain.parameters

        def running(flat: Array, now: Occasion, x: Inputs) -> PyTree:
            report: Any = self._step(parameters.unflatten(flat), now, x)[1]
            return report[0][:-1]

        paid = may_be_paid(running, self.chain.abstract_theta, *self.chain.abstract_step)

        def cost_rate(theta: PyTree, state: PyTree) -> PyTree:
            assert functions.final
            own = functools.reduce(unless_paid, paid, functions.final(theta, state))
            return added(functions.cost_rate and functions.cost_rate(theta, state), own)

        return Transitions(functions._replace(cost_rate=cost_rate, final=None), parameters)

    def named(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    @property
    def lives(self) -> list[str]:
        return self.named("random", "fixed")

    def numbers(self, name: str) -> np.ndarray:
        return self._numbers[name]

    def by_member(self, name: str, flags: Array) -> dict[str, Array]:
        """Tell whether any flag holds, for each of the declared clocks that the name stands for."""
        if name not in self._stacks:
            return {name: jnp.any(flags)}
        members, flags = self._stacks[name], jnp.broadcast_to(flags, self.shapes[name])
        ends = np.cumsum([self._declared_numbers[member].size for member in members[:-1]])
        return dict(zip(members, map(jnp.any, jnp.split(flags, ends)), strict=True))

    def is_of(self, name: str, which: Any) -> Any:
        """Tell whether an event is the firing of one of the clocks of this name."""
        numbers = self._declared_numbers[name]
        return (which >= numbers.min(initial=self.count)) & (which <= numbers.max(initial=-1))

    def title(self, number: int) -> str:
        for name, numbers in self._declared_numbers.items():
            for index in np.argwhere(numbers == number).tolist():
                return name + (str(index) if index else "")
        return "nothing"

    def start(self, theta: PyTree) -> PyTree:
        return self.chain.start(theta)[0]

    def occasion(self, state: PyTree, time: Array, which: Any) -> Occasion:
        return Occasion(state, time, which, lax.stop_gradient(time) if self.varying else None)

    def has_stopped(self, theta: PyTree, state: PyTree) -> Array | np.bool_:
        stop = self.functions.stop
        return checks.flag("stop", stop(theta, state)) if stop else np.False_

    def alerts(self, theta: PyTree, state: PyTree) -> dict[str, Array]:
        found = self.functions.alerts(theta, state) if self.functions.alerts else {}
        if not isinstance(found, dict):
            raise TypeError(f"alerts must return a dict from phrases to booleans, not {found!r}.")
        return {words: checks.flag("Each of the alerts", holds) for words, holds in found.items()}

    def clocks(self, theta: PyTree, state: PyTree) -> Clocks:
        """Give the clocks, with like lifetimes stacked. None is active once the run has stopped."""
        return self._gathered(self._own_clocks(theta, state), stacked)

    def _gathered(self, each: dict[str, T], join: Callable[[list[T]], T]) -> dict[str, T]:
        members = {member for names in self._stacks.values() for member in names}
        stacks = {name: join([each[n] for n in names]) for name, names in self._stacks.items()}
        return {name: value for name, value in each.items() if name not in members} | stacks

    def _own_clocks(self, theta: PyTree, state: PyTree) -> Clocks:
        clocks = self.functions.clocks(theta, state)
        listed = clocks.values() if isinstance(clocks, dict) else ()
        if not listed or not all(isinstance(clock, Clock) for clock in listed):
            raise TypeError(
                "clocks must return a dict from names to clocks, such as "
                f"{{'arrival': jg.Clock(rate=1.0)}}, not {clocks!r}."
            )
        if self.functions.stop:
            clocks = {name: copy.copy(clock) for name, clock in clocks.items()}
            for clock in clocks.values():
                clock.active &= ~self.has_stopped(theta, state)
        return clocks

    def fire(
        self, theta: PyTree, state: PyTree, time: Array, which: Array, x: Inputs
    ) -> tuple[PyTree, Array]:
        following, cost = self._fire(theta, state, time, which, x)
        following = jax.tree.map(lambda new, old: new.astype(old.dtype), following, state)
        return following, self._flat(cost)

    def cost_rate(self, theta: PyTree, state: PyTree) -> Array:
        return self._flat(self.functions.cost_rate and self.functions.cost_rate(theta, state))

    def final(self, theta: PyTree, state: PyTree) -> Array:
        return self._flat(self.functions.final and self.functions.final(theta, state))

    def _flat(self, cost: PyTree) -> Array:
        zeros = self.costs.unflatten(np.zeros(self.costs.size, real_dtype()))
        return jnp.asarray(self.costs.flatten(added(zeros, cost)))

    def _fire(self, theta: PyTree, state: PyTree, time: Array, which: Array, x: Inputs) -> Packed:
        event = FiredEvent(
            {name: which == numbers for name, numbers in self._declared_numbers.items()}
        )
        if both := set(event) & set(x):
            raise ValueError(f"{both.pop()!r} names both a clock and an input. Rename one.")
        event.update({name: x[name] for name in x if name not in _STAND_INS})
        event.time = time
        return checked_step(self.functions.fire(theta, state, event), state, "fire")

    def _init(self, theta: PyTree) -> Occasion:
        return Occasion(
            self.functions.init(theta), np.zeros(()), np.int32(0), 0.0 if self.varying else None
        )

    def _laws(self, theta: PyTree, now: Occasion) -> Any:
        own = self.functions.inputs(theta, now.state) if self.functions.inputs else {}
        # The times of memoryless events are held, so only lifetimes make time move with theta.
        pull = sum(leaf.sum() for leaf in jax.tree.leaves(theta)) if self.lives else 0.0
        stand_ins = {_GAP: Exponential(mean=2 + jnp.tanh(pull)), _NEXT: Bernoulli(0.5)}
        stand_ins |= {_PAUSE: Exponential(mean=1.0)} if self.varying else {}
        return own | stand_ins if isinstance(own, dict) else own

    def _step(self, theta: PyTree, now: Occasion, x: Inputs) -> tuple[Occasion, PyTree]:
        def setting(clock: Clock) -> Array:
            if clock.life is None:
                return clock._at(now.moment)._flow()
            return clock._draw(jnp.full(clock.shape, 0.5))

        state, cost = self._fire(theta, now.state, now.time, now.which, x)
        others = (f(theta, state) for f in (self.functions.cost_rate, self.functions.final) if f)
        costs = [cost, *others]
        settings = [(c.active, c._pace, setting(c)) for c in self.clocks(theta, state).values()]
        thinned = [setting(self.clocks(theta, now.state)[name]) for name in self.varying]
        moment = now.moment + x[_PAUSE] if self.varying else None
        following = Occasion(state, now.time + x[_GAP], x[_NEXT].astype(jnp.int32), moment)
        return following, (costs, settings, self.has_stopped(theta, state), thinned)

    def _declared(self, theta: PyTree) -> Packed:
        """Read the clocks' kinds and shapes, the names of each special sort, and the stacks."""
        clocks = self._own_clocks(theta, checked_arrays("init", self.functions.init(theta)))
        for name, clock in clocks.items():
            if unknown := set(clock.reset_by) - set(clocks):
                raise ValueError(
                    f"The clock {name!r} is reset by {unknown.pop()!r}, but the clocks are "
                    f"{list(clocks)}."
                )
        return (
            {name: clock._kind for name, clock in clocks.items()},
            {name: clock.shape for name, clock in clocks.items()},
            [name for name, clock in clocks.items() if clock._varying],
            [name for name, clock in clocks.items() if isinstance(clock, Deadline)],
            [name for name, clock in clocks.items() if clock.competing],
            like_lives(clocks),
        )

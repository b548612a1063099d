"""Recursions that stop before their horizon, or that have a cost at their end."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, Layout, OwnTree, Packed, PyTree, real_dtype, select
from jaxgrad._ir import walker
from jaxgrad._ir.builder import Builder, placeholder
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.program import Scope
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.mistakes import checked_arrays, checked_step
from jaxgrad._model.problem import Recursion, draw_medians

Stop = Callable[[OwnTree, OwnTree], Array]
# It is a function of theta, the last state and the last inputs.
Final = Callable[[OwnTree, OwnTree, Inputs], PyTree]


def ended(plain: Recursion, stop: Stop | None, final: Final | None) -> Recursion:
    """Fold `stop` and `final` into a recursion's step. A run that has stopped costs zero."""
    if final:
        plain, own = _with_final(plain, stop, final), stop
        stop = own and (
            lambda theta, carried: jnp.asarray(own(theta, carried[0])) & (carried[1] > 0)
        )
    if not stop:
        return plain
    return _averaged(_stopping(plain, stop)) if plain.reduce == "mean" else _stopping(plain, stop)


def _with_final(plain: Recursion, stop: Stop | None, final: Final) -> Recursion:
    """Count the steps in the state, so that the last one can pay the final cost.

    A run that stops at once takes one idle step, to pay it.
    """

    def step(theta: PyTree, carried: Packed, x: Inputs) -> tuple[PyTree, PyTree]:
        state, count = carried[0], carried[1] + 1
        following, cost = checked_step(plain.step(theta, state, x), state)
        is_last = count == plain.warmup + plain.horizon
        if stop:
            is_idle = checks.flag("stop", stop(theta, plain.init(theta)))
            following = select(is_idle, plain.init(theta), following)
            cost = select(is_idle, jax.tree.map(jnp.zeros_like, cost), cost)
            is_last |= checks.flag("stop", stop(theta, following))

        def pay() -> PyTree:
            paid = checked_arrays("final", final(theta, following, x))
            return jax.tree.map(lambda leaf: leaf.astype(real_dtype()), paid)

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(pay))
        return (following, count), added(cost, lax.cond(is_last, pay, lambda: nothing))

    def init(theta: PyTree) -> Packed:
        return plain.init(theta), jnp.int32(0)

    return dataclasses.replace(plain, init=init, step=step, **plain.on_first())


def _stopping(plain: Recursion, stop: Stop) -> Recursion:
    """Make the recursion cost nothing once it has stopped.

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
    """Make each step's cost the change in the mean cost so far, so that their sum is the mean."""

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


def added(first: PyTree, second: PyTree) -> PyTree:
    """Add two costs. Dicts merge by key, and None or an empty dict is no cost."""
    if not (jax.tree.leaves(first) and jax.tree.leaves(second)):
        return first if jax.tree.leaves(first) else second
    if isinstance(first, dict) and isinstance(second, dict):
        return {key: added(first.get(key), second.get(key)) for key in first | second}
    if Layout.of(first) != Layout.of(second):
        raise ValueError(
            f"Costs of the shapes {Layout.of(first)} and {Layout.of(second)} do not add up. Let "
            "the model's functions return like shapes, or dicts with keys of their own."
        )
    return jax.tree.map(lambda a, b: jnp.asarray(a, real_dtype()) + b, first, second)


def long_run(plain: Recursion, final: Callable[[OwnTree, OwnTree], PyTree]) -> Recursion:
    """Pay `final` at every step, for the outputs that have no cost of their own there."""

    def step(theta: PyTree, state: PyTree, x: Inputs) -> tuple[PyTree, PyTree]:
        paid = may_be_paid(lambda *own: plain.step(*own)[1], theta, state, x)
        following, cost = checked_step(plain.step(theta, state, x), state)
        return following, added(cost, unless_paid(final(theta, following), paid))

    return dataclasses.replace(plain, step=step)


def may_be_paid(costs: Callable[..., PyTree], *arguments: PyTree) -> OwnTree:
    """Tell for each leaf of a function's result whether it is anything but a constant 0."""
    trace, shapes = jax.make_jaxpr(costs, return_shape=True)(*arguments)
    builder = Builder(list(map(placeholder, trace.in_avals)))
    values = builder.call(walker.opened(trace), builder.program.inputs, Scope(is_literal=True))
    flags = [number is None or bool(number.any()) for number in map(constant_of, values)]
    return jax.tree.unflatten(jax.tree.structure(shapes), flags)


def unless_paid(final: PyTree, paid: OwnTree) -> PyTree:
    """Zero the leaves of a final cost that `may_be_paid` has flagged. Dicts are matched by key."""
    if not (jax.tree.leaves(final) and jax.tree.leaves(paid)):
        return final
    if isinstance(final, dict) and isinstance(paid, dict):
        return {key: unless_paid(cost, paid.get(key)) for key, cost in final.items()}
    return jax.tree.map(lambda cost, flag: jnp.zeros_like(cost) if flag else cost, final, paid)

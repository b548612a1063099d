"""`expectation` and `surrogate`: plain JAX functions whose derivatives are a method's estimates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxgrad._analysis.traits import captured_reals, captures_tracers
from jaxgrad._common import checks
from jaxgrad._common.errors import warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.tangents import on_demand, refuse_derivative, with_derivatives
from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree, real_dtype
from jaxgrad._diagnostics.static_check import without_a_run
from jaxgrad._estimation.choice import efficient_task
from jaxgrad._estimation.estimate import Sampling
from jaxgrad._forms.base import Form, as_model, problem_of
from jaxgrad._forms.closure import Closure, is_convertible
from jaxgrad._forms.simulator import Simulator
from jaxgrad._ir.rounding import with_safe_rounding
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Machine
from jaxgrad._running.task import (
    SAMPLINGS,
    flat_theta,
    problem_for,
    raise_objections,
    sampling_scheme,
)
from jaxgrad.engine.streams import Table
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method, as_method, prepared, resolve, sample
from jaxgrad.methods.shared.setting import Setting

_NOMINAL_N = 10_000  # A surrogate cannot know how many samples of it will be averaged.


@lenient
def _differentiable(
    problem: Problem,
    derivatives: Callable[[int, Array, OwnTree], Sequence[Array]],
    theta: PyTree,
    extra: PyTree,
) -> Array:
    """Give the flat mean output, with `derivatives(order, flat theta, extra)` as its own."""
    live, fixed = flat_theta(problem, theta)
    if captures_tracers(problem):  # A rule run later would outlive the values that it closes over.
        value = with_derivatives(derivatives(1, fixed, extra), live, captured_reals(problem))[0]
    else:
        value = on_demand(lenient(derivatives))(live, extra)[0]
    return value


def expectation(
    model: Form,
    n: int = 256,
    method: Method = Auto(),
    *,
    sampling: Sampling = "random",
    mesh: Mesh | None = None,
) -> Callable[[OwnTree, Array], OwnTree]:
    """Make a function `f(theta, key)`, the mean output of `n` replications, for use in any loss.

    `jax.grad` and `jax.hessian` of it give the method's estimates, and it works under `jit` and
    `vmap`. So does `jax.grad` in a value that the model closes over. It warns when it is traced if
    the method may miss a jump. Under `jit`, a failed replication or a refusal makes the result NaN.

    Args:
        n: The number of replications in each call of the function.
        model, method, sampling, mesh: As for `estimate`.

    >>> from jaxgrad import models
    >>> f = expectation(models.mm1(horizon=10), n=100_000)
    >>> print(f"{jax.grad(f)(0.5, jax.random.key(0)):.2f}")
    2.46
    """
    checks.one_of("sampling", sampling, SAMPLINGS)
    n, method, machine = checks.whole_number("n", n), as_method(method), Machine(mesh)
    model = as_model(model)

    def mean(problem: Problem, theta: PyTree, key_and_method: Packed) -> Array:
        problem = method._variant(problem)

        def derivatives(order: int, flat: Array, extra: Packed) -> Sequence[Array]:
            scheme = sampling_scheme(sampling, extra[0], problem, n)
            task = efficient_task(problem, flat, scheme, extra[1], order, n, machine)
            if order and (message := without_a_run(task.problem, task.method)):
                warn(message)
            tally = task.tally(0, scheme.units(n))
            if not task.traced and tally.count < scheme.units(n):
                raise KeyboardInterrupt  # A bare number could not say that it is partial.
            return [jnp.asarray(centre, real_dtype()) for centre in task.summary(tally)[0]]

        return _differentiable(problem, derivatives, theta, key_and_method)

    @lenient
    def mean_output(theta: PyTree, key: Array) -> PyTree:
        problem, extra = problem_of(model, theta), (checks.key_data(key), method)
        if is_convertible(problem):
            return problem.outputs.unflatten(
                Closure(model, theta).differentiable(mean, theta, extra)
            )
        return problem.outputs.unflatten(mean(problem, theta, extra))

    return mean_output


def surrogate(model: Form, method: Method = Auto()) -> Simulator:
    """Make a `Simulator` with the model's value, whose `jax.grad` is one sample of the method.

    Any randomness that the method needs beyond `u` comes from a hash of `u`. A default difference
    step is the one for 10,000 replications.

    >>> from jaxgrad import LR, Model, dist
    >>> model = Model(lambda m: {"x": dist.Normal(m, 1)}, lambda m, x: x["x"] > 0)
    >>> print(f"{jax.grad(surrogate(model, LR()))(0.0, jnp.array([0.975])):.2f}")
    1.96
    """
    model, method = as_model(model), as_method(method)

    def fn(theta: PyTree, u: Array) -> PyTree:
        problem = problem_for(model, theta, method)

        def derivatives(order: int, flat: Array, extra: Packed) -> Sequence[Array]:
            resolved = resolve(extra[1], problem, order)
            setting = Setting(np.asarray(_NOMINAL_N, real_dtype()), *problem.box)
            setting = prepared(resolved, problem, order, flat, setting, None)
            if order and (message := without_a_run(problem, resolved)):
                warn(message)
            objected = raise_objections(setting)
            value, *higher = jitted(_sample_by_xla, problem, order)(
                (resolved, flat, setting), Table(extra[0])
            )
            return [value[..., 0], *(jnp.where(objected, jnp.nan, d[..., 0]) for d in higher)]

        u = refuse_derivative(
            u.reshape(-1, 1), "A surrogate has a derivative in theta, but none in u."
        )
        return problem.outputs.unflatten(_differentiable(problem, derivatives, theta, (u, method)))

    vars(fn)["is_surrogate"] = True
    return Simulator(fn, model, bounds=model.bounds, exact=model.exact, theta=model.theta)


def _sample_by_xla(problem: Problem, order: int, *arguments: Any) -> tuple[Array, ...]:
    return with_safe_rounding(lambda: sample(problem, order, *arguments))()

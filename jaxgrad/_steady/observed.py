"""`estimate_from_data`: derivatives along logged inputs in place of random draws."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common import checks
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, Packed, PyTree, real_dtype
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._forms.chain import Chain
from jaxgrad._forms.simulator import Simulator
from jaxgrad._model.cache import jitted
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Machine
from jaxgrad._running.result import Estimate
from jaxgrad._running.task import Task, flat_theta
from jaxgrad._steady.batch_means import BATCHES, batched, from_one_run, with_short_memory
from jaxgrad.engine.sampling import Independent, Logged
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method, as_method
from jaxgrad.methods.shared.batch import Batch

_FINE, _OUTSIDE, _TOO_RARE = range(3)


@lenient
def estimate_from_data(
    model: Form,
    theta: PyTree,
    data: Mapping[str, Array],
    *,
    key: Array | None = None,
    method: Method = Auto(),
    order: int = 1,
    check: bool = True,
) -> Estimate:
    """Estimate the output and its derivatives from inputs that were observed at `theta`.

    The model's laws say how each logged value would have changed with theta. The data decide the
    length of a chain, in place of its `horizon`. It does not work under `jit`.

    Args:
        data: Arrays by input name. For a `Model`, a row for each replication. For a `Chain`, a row
            for each step of one log, whose interval comes from batch means; or several logs of
            equal length along one more leading axis.
        key: Needed only to simulate inputs that are missing from `data`.
        model, theta, method, order, check: As for `estimate`.
    """
    checks.one_of("order", order, (1, 2))
    problem, method = problem_of(model, theta), as_method(method)
    if isinstance(model, Simulator):  # A simulator's data are its whole array of uniforms.
        problem = problem.variant("as written")
    if not problem.has_fixed_length:
        raise TypeError(
            "An event model or a while_loop has no table of inputs to log. Use a Chain."
        )
    flat, logs = flat_theta(problem, theta)[1], _as_arrays(problem, data)
    if key is None and (missing := [name for name in problem.shapes if name not in logs]):
        raise ValueError(
            f"data lacks the inputs {missing}. Add them, or pass key= to simulate them."
        )
    scheme = Independent(checks.key_data(jax.random.key(0) if key is None else key))
    rows = _leading_shape(problem, logs, isinstance(model, Chain))
    one_log = isinstance(model, Chain) and len(rows) == 1
    count, steps = (1, rows[0]) if one_log else (rows[0], math.prod(rows[1:]))
    warmup, reduce = problem.recursion.warmup, problem.recursion.reduce
    if steps - warmup < (BATCHES if one_log else 1):
        raise ValueError(
            f"The log has {steps:,} steps, too few after a warm-up of {warmup:,}. One log needs at "
            f"least {BATCHES} more for its interval, and each of several logs at least 1."
        )
    if getattr(model, "final", None) and (one_log or steps != problem.steps):
        raise ValueError(
            f"A chain with final= needs several logs, each of {problem.steps:,} steps."
        )
    if one_log:
        method = with_short_memory(method, problem, math.isqrt(steps))
        problem = batched(problem, steps - warmup, warmup, reduce)
    elif isinstance(model, Chain):
        problem = problem.resized(steps - warmup, warmup)

    task = Task(
        problem, flat, scheme, method, order, count * steps if one_log else count, Machine()
    )
    task.require_untraced("estimate_from_data")
    lanes_last = {
        name: np.moveaxis(log.reshape(count, steps, *problem.shapes[name]), 0, -1)
        for name, log in logs.items()
    }
    uniforms, verdicts = jitted(_invert, problem, count)(flat, scheme, lanes_last)
    for name, log in logs.items():
        _require_fine(name, log, np.moveaxis(np.asarray(verdicts[name]), -1, 0).reshape(log.shape))
    task.scheme = Logged(scheme.key_data, uniforms)
    result = from_one_run(task) if one_log else task.result(task.tally(0, count), count, flat)
    if check:
        warn_if_biased(task)
    return result


def _position(name: str, bad: np.ndarray) -> tuple[str, tuple[int, ...]]:
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    return f"data[{name!r}]{list(index)}", index


def _as_arrays(problem: Problem, data: Mapping[str, Array]) -> dict[str, np.ndarray]:
    if not hasattr(data, "keys") or not len(list(data)):
        raise TypeError(f"data must be a dict of arrays for the inputs {list(problem.shapes)}.")
    problem.check_names("data", data)
    logs = {}
    for name in data:
        try:
            logs[name] = np.asarray(data[name], real_dtype())
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"data[{name!r}] must be a rectangular array of numbers: {error}"
            ) from None
        if (bad := ~np.isfinite(logs[name])).any():
            where, index = _position(name, bad)
            raise ValueError(
                f"{where} is {logs[name][index]}, and {bad.sum():,} values in all are not finite. "
                "Fill them in, or drop their rows from every input."
            )
    return logs


def _leading_shape(
    problem: Problem, logs: dict[str, np.ndarray], is_chain: bool
) -> tuple[int, ...]:
    leading = {}
    for name, log in logs.items():
        axes = log.ndim - len(problem.shapes[name])
        has_log_axes = axes in ((1, 2) if is_chain else (1,))
        if not (has_log_axes and log.shape[axes:] == problem.shapes[name] and log.size):
            raise ValueError(
                f"data[{name!r}] has shape {log.shape}, but needs a row of shape "
                f"{problem.shapes[name]} for each {'step' if is_chain else 'replication'}."
            )
        leading[name] = log.shape[:axes]
    short, long = min(leading, key=leading.__getitem__), max(leading, key=leading.__getitem__)
    if leading[short] != leading[long]:
        raise ValueError(
            f"The logs have unequal lengths: data[{short!r}] ends at position "
            f"{list(leading[short])}, and data[{long!r}] at {list(leading[long])}. Cut them to "
            "one length."
        )
    return leading[short]


def _invert(
    problem: Problem, count: int, theta: Array, scheme: Independent, logs: Inputs
) -> Packed:
    """Give the uniforms that would have drawn the logs, and a verdict on each logged value."""
    batch = Batch(problem, theta, scheme.streams(jnp.arange(count, dtype=jnp.uint32)))
    edge = jnp.finfo(real_dtype()).epsneg

    def invert(theta: PyTree, state: PyTree, u: Inputs, x: Inputs) -> Packed:
        laws, verdicts = problem.draw(theta, state, u, given=x).laws, {}
        u = u | {name: jnp.clip(laws[name]._uniform(x[name]), edge**2, 1 - edge) for name in x}
        drawn = problem.draw(theta, state, u).x
        for name, value in x.items():
            (low, high), miss = laws[name].support, jnp.abs(drawn[name] - value)
            if name in problem.discrete:
                verdicts[name] = jnp.where(miss > 1e-6 * jnp.abs(value), _OUTSIDE, _FINE)
            else:
                lost = jnp.where(
                    miss > 0.02 * (jnp.abs(value) + laws[name]._spread()), _TOO_RARE, _FINE
                )
                verdicts[name] = jnp.where((value < low) | (value > high), _OUTSIDE, lost)
        row = jnp.concatenate([u[name].ravel() for name in problem.shapes])
        return problem.advance(theta, state, drawn)[0], (row, verdicts)

    def step(state: PyTree, logged: Packed) -> tuple[PyTree, Packed]:
        return batch.each(invert, state, batch.uniforms(logged[0]), logged[1])

    rows, verdicts = lax.scan(
        step, batch.start(), (jnp.arange(problem.steps, dtype=jnp.uint32), logs)
    )[1]
    return rows.reshape(-1, count), verdicts


def _require_fine(name: str, log: np.ndarray, verdicts: np.ndarray) -> None:
    if verdicts.any():
        where, index = _position(name, verdicts != _FINE)
        fault = "outside the support" if verdicts[index] == _OUTSIDE else "too far into the tail"
        raise ValueError(
            f"{where} is {log[index]:g}, {fault} of its law at this theta. Correct it, or give "
            "the input a law that fits. If theta does not affect the input, dist.Empirical(data) "
            "always does."
        )

"""Replays a replication that was not finite, to say why."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.batch import Batch
from jaxgrad._model.cache import jitted
from jaxgrad._model.problem import Inputs, Problem
from jaxgrad.dist import Distribution
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.base import Method


def _first_trouble(
    problem: Problem, theta: Array, scheme: Independent, unit: Array, copy: Array
) -> PyTree:
    """The first step with a bad parameter or cost, whether there is one, and its laws' rules."""
    batch = Batch(problem, theta, scheme.streams(jnp.uint32(unit)[None]))

    def look(theta: PyTree, state: PyTree, u: Inputs) -> PyTree:
        laws = problem.laws(theta, state)
        rules = {name: [(r.value, r.holds) for r in law._rules()] for name, law in laws.items()}
        return *problem.transition(theta, state, u), rules

    def step(carry: PyTree) -> PyTree:
        t, state = carry[0] + 1, carry[1]
        state, cost, rules = batch.each(look, state, batch.uniforms(jnp.uint32(t)))
        bad = ~jnp.isfinite(cost[:, copy]).all() & (t >= problem.recursion.warmup)
        for _, holds in (rule for listed in rules.values() for rule in listed):
            bad |= ~holds[..., copy].all()
        return t, state, bad, rules

    first = step((jnp.int32(-1), batch.start()))
    t, _, bad, rules = lax.while_loop(lambda c: ~c[2] & (c[0] + 1 < problem.steps), step, first)
    return t, bad, jax.tree.map(lambda leaf: leaf[..., copy], rules)


def _wording(law: Distribution) -> list[str]:
    return [
        f"{type(law).__name__}: {rule.name} must be {rule.requirement}" for rule in law._rules()
    ]


def explain(
    problem: Problem,
    method: Method,
    theta: Array,
    scheme: Independent,
    index: int,
    count: int,
    n: int,
) -> Exception:
    """The error to raise when `count` of `n` replications failed, the first being `index`."""
    found: Any = jitted(_first_trouble, problem)(theta, scheme, *divmod(index, scheme.copies))
    t, bad, rules = jax.device_get(found)
    when = f" at step {t}" if problem.steps > 1 else ""
    for name, listed in rules.items():
        for wording, (value, holds) in zip(problem.inspect(name, _wording), listed, strict=True):
            if not holds.all():
                culprit = np.broadcast_to(value, holds.shape)[~holds].flat[0]
                return ValueError(
                    f"Input {name!r} has a bad parameter{when} of replication {index}. {wording}, "
                    f"but it is {culprit:g}. Correct theta, or the model's inputs."
                )
    cause = (
        f"The model's output is not finite{when}."
        if bad
        else f"Its output is finite, but its derivative is not. {method._failure_hint}"
    )
    sampling = f", sampling={scheme.replay_as!r}" if scheme.replay_as != "random" else ""
    u = f"jg.uniforms(model, theta, key=key, index={index}{sampling})"
    replay = f" Replay it with model(theta, {u})." if scheme.replay_as else ""
    return NonFiniteError(
        f"{count:,} of {n:,} replications are NaN or infinite, and the first is number {index}. "
        f"{cause}{replay}",
        count,
        index,
    )

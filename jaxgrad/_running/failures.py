"""Replays a replication that was not finite, to say why."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.events.dpa import EventDPA
from jaxgrad.methods.shared.base import Method, profile
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.scores import has_density, log_likelihood, scored_inputs
from jaxgrad.methods.shared.setting import Setting


def _first_bad_step(
    problem: Problem,
    look: Callable[[PyTree, PyTree, Inputs, Array], tuple[Array, PyTree]],
    theta: Array,
    scheme: Independent,
    unit: Array,
    copy: Array,
) -> Packed:
    """Replay one replication until `look(theta, state, u, t)` finds a step bad, or to its end.

    `look` gives a flag and some details. The results are that step's number, flag and details.
    """
    batch = Batch(problem, theta, scheme.streams(jnp.uint32(unit)[None]))

    def step(carry: Packed) -> Packed:
        t = carry[0] + 1
        state, seen = batch.each(
            lambda theta, state, u: (
                problem.transition(theta, state, u)[0],
                look(theta, state, u, t),
            ),
            carry[1],
            batch.uniforms(jnp.uint32(t)),
        )
        return t, state, *jax.tree.map(lambda leaf: leaf[..., copy], seen)

    first = step((jnp.int32(-1), batch.start()))
    t, _, *seen = lax.while_loop(lambda c: ~c[2] & (c[0] + 1 < problem.steps), step, first)
    return t, *seen


def _first_trouble(problem: Problem, *replication: Any) -> Packed:
    """Find the first step that has a bad parameter or cost. Its details are its laws' rules."""

    def look(theta: PyTree, state: PyTree, u: Inputs, t: Array) -> tuple[Array, PyTree]:
        laws, cost = problem.draw(theta, state, u).laws, problem.transition(theta, state, u)[1]
        rules = {name: [(r.value, r.holds) for r in law._rules()] for name, law in laws.items()}
        bad = ~jnp.isfinite(cost).all() & (t >= problem.recursion.warmup)
        for _, holds in (rule for listed in rules.values() for rule in listed):
            bad |= ~holds.all()
        return bad, rules

    return _first_bad_step(problem, look, *replication)


def _broken_laws(problem: Problem, held: tuple[str, ...], *replication: Any) -> Packed:
    """Find the first step at which a law with sound parameters gives a non-finite draw or score.

    Its details have two flags for each input: one for its draw, and one for its derivatives.
    """

    def is_finite(tree: PyTree) -> Array:
        reals = (x for x in jax.tree.leaves(tree) if x.dtype != jax.dtypes.float0)
        return jnp.array([jnp.isfinite(x).all() for x in reals]).all()

    def look(theta: PyTree, state: PyTree, u: Inputs, t: Array) -> tuple[Array, PyTree]:
        def drawn(theta: PyTree) -> PyTree:
            laws, x, outcomes = problem.draw(theta, state, u, held)
            return {
                n: (
                    [getattr(law, p) for p in law.parameters],
                    x[n],
                    log_likelihood(laws, outcomes, (n,) * (n in held)),
                )
                for n, law in laws.items()
            }

        values, slopes = jax.jvp(drawn, (theta,), (jax.tree.map(jnp.ones_like, theta),))
        flags = {
            n: is_finite((state, values[n][0], slopes[n][0]))
            & ~jnp.stack([is_finite(values[n][1]), is_finite(slopes[n])])
            for n in values
        }
        return jnp.array(list(flags.values())).any(), flags

    return _first_bad_step(problem, look, *replication)


def _blame_on_a_law(problem: Problem, method: Method, *replication: Any) -> str | None:
    held = next((coverage.held for coverage in method._coverage(problem)), ())
    # An event's own inputs are left out.
    held = tuple(name for name in held if name in problem.shapes)
    scored = tuple(n for n in scored_inputs(problem, held) if problem.inspect(n, has_density))
    t, _, flags = jax.device_get(jitted(_broken_laws, problem, scored)(*replication))
    when = f" at step {t}" * (problem.steps > 1)
    for name, (in_draw, in_derivative) in flags.items():
        if in_draw or in_derivative:
            what = "a draw" if in_draw else "a score" if name in scored else "a derivative"
            return (
                f"The law of the input {name!r} gave {what} that is not finite{when}. Its "
                "parameters are too extreme for this precision: rescale them, or turn on "
                "jax_enable_x64."
            )
    return None


def _blame_on_the_method(
    problem: Problem, method: Method, theta: Array, setting: Setting, scheme: Independent, unit: int
) -> str:
    streams = scheme.streams(np.array([unit], np.uint32))
    fault = isinstance(method, EventDPA) and method.side_fault(problem, theta, streams, setting)
    if fault:
        return (
            "Its own run is sound, but its gradient needs one with an event more, or two in the "
            f"other order, and that meets a fault. {fault}."
        )
    hint = profile(method, problem).failure_hint
    return f"Its output is finite, but its derivative is not. {hint}"


def _wording(law: Distribution) -> list[str]:
    return [
        f"{type(law).__name__}: {rule.name} must be {rule.requirement}" for rule in law._rules()
    ]


def explain(
    problem: Problem,
    arguments: tuple[Method, Array, Setting],
    scheme: Independent,
    index: int,
    count: int,
    n: int,
) -> Exception:
    """Make the error to raise when `count` of `n` replications failed, the first being `index`."""
    method, theta, _ = arguments
    if error := problem.replay(theta, scheme, index).fault:
        return error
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
    cause = _blame_on_a_law(problem, method, theta, scheme, *divmod(index, scheme.copies))
    if not cause and bad:
        cause = f"The model's output is not finite{when}."
    cause = cause or _blame_on_the_method(problem, *arguments, scheme, index // scheme.copies)
    sampling = f", sampling={scheme.replay_as!r}" if scheme.replay_as != "random" else ""
    u = f"jg.uniforms(model, theta, key=key, index={index}{sampling})"
    replay = f" Replay it with model(theta, {u})." if scheme.replay_as else ""
    return NonFiniteError(
        f"{count:,} of {n:,} replications are NaN or infinite, and the first is number {index}. "
        f"{cause}{replay}",
        count,
        index,
    )

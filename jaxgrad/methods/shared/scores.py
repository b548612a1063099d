"""Scores of held inputs: which inputs have them, how they are computed, and their baselines."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.dependence import dependence
from jaxgrad._analysis.step import is_built_in
from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import Array, OwnTree, PyTree, Tree
from jaxgrad._model.cache import jitted
from jaxgrad._model.inputs import Inputs, Laws
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution
from jaxgrad.dist._joint import Composite
from jaxgrad.engine.lanes import lane_by_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.shared.batch import simulate

_PILOT_RUNS = 32


def scored_inputs(problem: Problem, held: tuple[str, ...]) -> tuple[str, ...]:
    """Give the held inputs whose likelihood depends on theta."""
    return tuple(name for name in held if dependence(problem, held).reweighted(name))


def log_likelihood(laws: Laws, outcomes: Inputs, names: tuple[str, ...]) -> Array:
    """Add up the log-likelihoods. A law whose draws are blurred by rounding makes the sum NaN."""
    terms = (laws[name]._log_likelihood(outcomes[name]) for name in names)
    spoilt = (jnp.where(laws[name]._is_blurred(), jnp.nan, 1) for name in names)
    return sum(((term * nan).sum() for term, nan in zip(terms, spoilt, strict=True)), jnp.zeros(()))


class ScoredStep(NamedTuple):
    """One replication's step, with some of its inputs held at their outcomes.

    Attributes:
        state: The next state.
        cost: The step's costs, of shape (outputs,).
        log_likelihood: The log-likelihood of the held outcomes, whose derivative is the score.
        outcomes: The outcome of each held input.
    """

    state: OwnTree
    cost: Array
    log_likelihood: Array
    outcomes: Inputs


def scored_step(
    problem: Problem,
    held: Collection[str],
    theta: PyTree,
    state: PyTree,
    u: Inputs,
    scored: tuple[str, ...] | None = None,
) -> ScoredStep:
    """Take one replication's step, and compute its likelihood. Every ratio is built from this.

    Args:
        held: The inputs that pass no derivative. If it is a dict, it has their outcomes, and `u`
            is not read for them.
        scored: The inputs whose likelihood counts. The default is those that theta reweights.
    """
    laws, x, outcomes = problem.draw(theta, state, u, held)
    state, cost = problem.advance(theta, state, x, laws)
    scored = scored_inputs(problem, tuple(held)) if scored is None else scored
    return ScoredStep(state, cost, log_likelihood(laws, outcomes, scored), outcomes)


def require_scores(problem: Problem, held: tuple[str, ...]) -> None:
    """Refuse a model whose form already shows that the scores of `held` cannot be right."""
    if problem.recursion.bare:
        raise NotApplicableError(
            "This function's draws are plain noise whatever theta is, so they have no likelihood "
            "ratio. Use Auto() or FDC(), or in a Keyed draw from a law with law.sample(key)."
        )
    for name in scored_inputs(problem, held):
        if "support" in dependence(problem, held).parts[name]:
            raise NotApplicableError(moving_support(name))
        if not problem.inspect(name, has_density):
            raise NotApplicableError(
                f"The law of {name!r} has no log_prob, so it has no score. Add one, use Auto(), or "
                "leave it out of LR(inputs=...)."
            )


def is_twice_differentiable(problem: Problem, held: tuple[str, ...]) -> bool:
    """Tell whether theta acts through smooth likelihoods alone."""
    smooth = (problem.inspect(n, _is_smooth) for n in scored_inputs(problem, held))
    return not dependence(problem, held).cost and all(smooth)


def has_density(law: Distribution) -> bool:
    """Tell whether a law can give the likelihood of its draws."""
    try:
        law._log_likelihood(law._outcome(jnp.full(law._uniforms, 0.5)))
    except NotImplementedError:
        return False
    return True


def is_scorable(law: Distribution) -> bool:
    """Tell whether a law can be scored. Only a built-in one is sure to report a moving support."""
    return is_built_in(law) or (isinstance(law, Composite) and has_density(law))


def _is_smooth(law: Distribution) -> bool:
    return law._has_smooth_density


def moving_support(name: str) -> str:
    """Word the refusal of an input whose support moves."""
    return (
        f"The support of {name!r} moves with theta, which its score cannot see. Use Auto(), or "
        "leave it out of LR(inputs=...)."
    )


def over_pilot_runs(function: Callable[[Streams], Tree], scheme: Independent) -> Tree:
    """Run a sampler on the pilot's few replications, whose streams no estimate uses."""
    numbers = np.arange(_PILOT_RUNS, dtype=np.uint32)
    return lane_by_lane(
        lambda x: function(scheme.root.fork(Purpose.PILOT).replications(x)), numbers
    )


def pilot_mean(problem: Problem, theta: Array, scheme: Independent) -> Array:
    """Estimate the mean output from the pilot's runs. One that is not finite counts as 0."""
    outputs = over_pilot_runs(functools.partial(simulate, problem, theta), scheme)
    means = jnp.where(jnp.isfinite(outputs), outputs, 0).mean(-1)
    if problem.recursion.batch:
        return problem.reduced(means.reshape(problem.outputs.size, -1).sum(-1))
    return means


def baseline(choice: PyTree, problem: Problem, theta: Array, scheme: Independent | None) -> Array:
    """Give the flat baseline that `LR(baseline=choice)` asks for."""
    piloted = isinstance(choice, str)
    if piloted and scheme:
        return jitted(pilot_mean, problem)(theta, scheme.plain())
    given = 0.0 if piloted or choice is None else choice
    return checks.per_entry("baseline", given, problem.outputs, "the output")

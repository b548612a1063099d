"""`sweep`: value and gradient at many thetas from one set of runs."""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError, warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, Layout, Packed, PyTree, is_traced
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._forms.base import Form
from jaxgrad._model.cache import jitted
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.result import Estimate, to_device
from jaxgrad._running.task import Task, flat_theta, problem_for
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.lr import LR
from jaxgrad.methods.shared import scores
from jaxgrad.methods.shared.batch import AT_ONCE, Batch, map_variants
from jaxgrad.methods.shared.modes import differentiate

_FEWEST_EFFECTIVE = 50


def _sample(problem: Problem, arguments: Packed, streams: Streams) -> tuple[Array, ...]:
    """Sample the values and gradients at each point of the grid, and its likelihood ratio."""
    theta, grid, baseline = arguments
    held, anchor = tuple(problem.shapes), Batch(problem, theta, streams)
    # Every input with a density counts, for a threshold in theta may switch a law with no score.
    weighed = tuple(name for name in held if problem.inspect(name, scores.has_density))
    baseline = baseline[:, None] / problem.reduced(problem.recursion.horizon)

    def follow(theta: PyTree, state: PyTree, u: Inputs, outcomes: Inputs | None = None) -> Packed:
        return scores.scored_step(problem, outcomes or held, theta, state, u, weighed)

    def reweighted(there: Array) -> Array:
        batch = Batch(problem, there, streams)

        def step(carry: Packed, t: Array) -> tuple[PyTree, Array]:
            (anchored, state, log_ratio), u = carry, batch.uniforms(t)
            anchored, _, drawn, outcomes = anchor.each(follow, anchored, u)
            state, cost, wanted, _ = batch.each(follow, state, u, outcomes)
            log_ratio += wanted - drawn
            return (anchored, state, log_ratio), baseline + (cost - baseline) * jnp.exp(log_ratio)

        start = anchor.start(), batch.start(), jnp.zeros(batch.width)
        (_, _, log_ratio), total = batch.walk(step, start)
        return jnp.concatenate([total, jnp.exp(log_ratio)[None]])

    values, slopes = map_variants(
        lambda t: differentiate(problem, reweighted, t, streams.width), grid
    )
    return values[:, :-1], slopes[:, :, :-1].swapaxes(0, 1), values[:, -1]


def _grid(problem: Problem, thetas: PyTree) -> Array:
    """Arrange the thetas as rows, from a list of them or from one tree with a leading axis."""
    layout, stacked = problem.parameters, Layout.of(thetas)
    rest = Layout(stacked.structure, tuple(shape[1:] for shape in stacked.shapes))
    if rest == layout and all(stacked.shapes) and len({shape[0] for shape in stacked.shapes}) == 1:
        picks = map(operator.itemgetter, range(stacked.shapes[0][0]))
        thetas = [jax.tree.map(pick, thetas) for pick in picks]
    if not isinstance(thetas, Sequence) or {Layout.of(theta) for theta in thetas} != {layout}:
        raise ValueError(
            "thetas must be a list of thetas, or one like theta with a leading axis on each leaf."
        )
    rows = [flat_theta(problem, theta)[1] for theta in thetas]
    return jnp.stack(rows) if is_traced(rows) else np.stack(rows)


@lenient
def sweep(
    model: Form, theta: PyTree, thetas: PyTree, *, key: Array, n: int, check: bool = True
) -> Estimate:
    """Estimate value and gradient at each of `thetas`, by reweighting runs made at `theta`.

    It applies where `LR` does, if the model's runs have a fixed length. The variance can explode
    far from `theta`, and the standard errors then understate it, so read `ess`: the effective
    sample size at each point. It warns below 50.

    Args:
        thetas: A list of thetas, or one tree with a leading axis on each leaf.
        model, theta, key, n, check: As for `estimate`.

    Returns:
        An `Estimate` whose arrays have a leading axis over `thetas`.
    """
    n, problem = checks.whole_number("n", n), problem_for(model, theta, LR())
    if not problem.has_fixed_length:
        raise NotApplicableError(
            "sweep cannot reweight an event model or a while_loop. Use estimate at each theta."
        )
    flat, grid = flat_theta(problem, theta)[1], _grid(problem, thetas)
    task = Task(
        problem, flat, Independent(checks.key_data(key)), LR(baseline=None), 1, n, Machine()
    )
    baseline = jitted(scores.pilot_mean, problem)(flat, task.scheme)
    job = Job(problem, _sample, copies=2 * min(len(grid), AT_ONCE))
    tally = task.run(job, (flat, grid, baseline), 0, n)
    # The samples run point by point, and the result leaf by leaf.
    places = problem.outputs.unflatten(
        np.arange(len(grid) * problem.outputs.size).reshape(len(grid), -1), 1
    )
    outputs, order = Layout.of(places), np.concatenate([p.ravel() for p in jax.tree.leaves(places)])
    centres, stderrs = (
        [a.reshape(*a.shape[:-2], -1)[..., order] for a in s[:2]] for s in task.summary(tally)
    )
    ratio = tally.moments[2]
    ess = tally.count * ratio.mean**2 / (ratio.mean**2 + ratio.squares / tally.count + 1e-30)
    result = task.result(
        tally, n, flat, (centres, stderrs), outputs, ess=to_device(ess), method="LR, reweighted"
    )
    if not tally.is_traced and ess.min() < min(_FEWEST_EFFECTIVE, n / 2):
        warn(
            f"The effective sample size is only {ess.min():.1f} at thetas[{ess.argmin()}], so its "
            "error bars are unreliable. Simulate at a nearer theta, or raise n.",
            UserWarning,
        )
    if check:
        warn_if_biased(task)
    return result

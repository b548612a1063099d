"""Tells when an error bar cannot be trusted: too few replications carry its variance."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.abstract.domain import MONOTONE
from jaxgrad._analysis.dependence import depends_on
from jaxgrad._analysis.plan import plan_for
from jaxgrad._common.trees import Array, Packed
from jaxgrad._diagnostics.extremes import look_into_the_tails
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.streams import Streams, Table
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.shared.base import sample

ENOUGH = 30  # A standard error means something once so many replications make it up.
_LEAST_JUDGED = 500  # With fewer replications, even a light tail may rest on one.
_RARE = "For the chance of a rare event, use jg.tail_probability."
_MOST_PROVED = 2**16  # A gradient is proved constant only up to so many uniforms a replication.


def _spread(task: Task, tally: Tally, order: int = 1) -> tuple[Array, Array, Array]:
    """Give each entry's standard deviation (0 if mere rounding), its mean and its carriers."""
    moments = task.scheme.pooled(tally.moments[order])
    deviation = np.sqrt(moments.squares / max(moments.count, 1))
    # Just inside a bound, a few replications meet an event that cannot happen on the bound itself.
    share = np.finfo(task.theta.dtype).eps ** (
        0.5 if task.setting.inset is None or not order else 0.2
    )
    rounding = share * np.abs(moments.mean)
    return np.where(deviation > rounding, deviation, 0), moments.mean, moments.carriers


def unproved(task: Task, tally: Tally) -> Array:
    """Give the entries that have not varied, though the model does not prove them constant."""
    deviation, mean, _ = _spread(task, tally)
    flat = (deviation == 0) & ((mean == 0) | (task.setting.inset is None))
    if not task.problem.has_fixed_length:
        # Nothing can be proved here, so only a result that is all blank counts.
        return flat & ~_spread(task, tally, 0)[0].any() & flat.all()
    key = _constant, jax.tree.structure(task.arguments)
    return flat & ~task.problem.cache.get(key, lambda: _constant(task)) if flat.any() else flat


def is_unsettled(task: Task, tally: Tally) -> bool:
    """Tell whether some entry's standard error is no measure of its precision yet."""
    deviation, _, carriers = _spread(task, tally)
    return bool(((deviation > 0) & (carriers < ENOUGH)).any() or unproved(task, tally).any())


def _constant(task: Task) -> np.ndarray:
    problem, method = task.problem, task.method
    if not 0 < problem.size <= _MOST_PROVED:
        return np.array(problem.size == 0 and not task.profile.takes_steps)
    groups = plan_for(problem).groups if task.profile.is_two_sided else ()
    solved = all(g.name and g.form != MONOTONE and not g.stepped.any() for g in groups)
    if task.profile.is_two_sided and problem.size == 1 and solved and not problem.discrete:
        method = IPA()  # The term of a level replaces the only draw that there is.

    def gradient(u: Array, arguments: Packed) -> Array:
        return sample(problem, 1, arguments, Table(u))[1][..., 0]

    u = jax.ShapeDtypeStruct((problem.size, 1), task.theta.dtype)
    return ~depends_on(gradient, u, (method, task.theta, task.setting), through="entries")


def _departures(problem: Problem, arguments: Packed, streams: Streams) -> tuple[Array]:
    """Tell whether each entry of a sample is far from the value that it has always had.

    One between that and 0 does not count, for it moves the mean by no larger a share than its own
    tiny probability. A search for a root gives such a sample when it starts far out and fails.
    """
    *own, usual = arguments
    gradient, far = sample(problem, 1, tuple(own), streams)[1], 1.1 * usual[..., None]
    departs = (gradient < jnp.minimum(far, 0)) | (gradient > jnp.maximum(far, 0))
    return (departs.astype(gradient.dtype),)


def _varies_in_the_tails(task: Task, tally: Tally) -> Array:
    """Tell for each entry whether extreme draws change it. If none can be tried, a 0 is doubted."""
    _, mean, _ = _spread(task, tally)
    job = Job(task.problem, _departures, copies=task.job.copies)
    seen = look_into_the_tails(task, job, (*task.arguments, mean.astype(task.theta.dtype)))
    return seen.moments[0].mean > 0 if seen else mean == 0


def _value_may_vary(task: Task, tally: Tally) -> bool:
    """Tell whether an output that never varied is likely to be hiding a rare event.

    The signs are a gradient that is made of jump terms, and draws in the tails that differ.
    """
    (deviation, mean, _), problem = _spread(task, tally, 0), task.problem
    flat = (task.scheme.pooled(tally.moments[0]).squares == 0) & (deviation == 0)
    has_terms = flat.any() and not task.profile.is_pathwise
    if not (has_terms and (flat := flat & _spread(task, tally)[1].any(0)).any()):
        return False
    is_on_an_edge = task.setting.inset is not None or np.isin(task.theta, (0, 1)).any()
    # At an edge an event cannot occur at all, yet its chance has a slope that is far from tiny.
    is_on_an_edge &= np.abs(_spread(task, tally)[1]).max() * tally.count > 1
    if np.isin(mean[flat], (0, 1)).any() and not is_on_an_edge:
        return True
    seen = look_into_the_tails(task, Job(problem, sample, (0,), order=0), task.arguments)
    return bool(seen and (seen.moments[0].squares > 0)[flat].any())


def distrust(task: Task, tally: Tally) -> str | None:
    """Say why the intervals cannot be trusted, or give None if they can."""
    n = int(tally.count) * task.scheme.copies
    if n < _LEAST_JUDGED:
        return None
    names, unseen = task.problem.parameters.names("theta"), unproved(task, tally)
    scales = np.asarray(task.setting.scale_of(task.theta))[:, None]
    for order, titles, scale in [(1, names, scales), (0, ["the value"], 1)]:
        deviation, _, carriers = map(np.atleast_2d, _spread(task, tally, order))
        effect = deviation * scale  # Among many parameters, some always have a rare and slight one.
        few = (effect > 0.1 * effect.max(0)) & (carriers < np.clip(n / 2000, 2.5, ENOUGH))
        if few.any():
            place = np.unravel_index(np.where(few, carriers, np.inf).argmin(), few.shape)
            return (
                f"The interval for {titles[place[0]]} cannot be trusted: about "
                f"{carriers[place]:.0f} of {n:,} replications carry its variance, as with a rare "
                "event or a heavy tail. Raise n. If that number does not grow, the variance may be "
                f"infinite. {_RARE}"
            )
    if unseen.any() and (unseen := unseen & _varies_in_the_tails(task, tally)).any():
        give = "give" if task.problem.has_fixed_length else "may give"
        return (
            f"The interval for {names[np.argwhere(unseen)[0, 0]]} cannot be trusted: all {n:,} "
            f"replications gave the same, but rarer draws {give} something else. Raise n. {_RARE}"
        )
    if _value_may_vary(task, tally):
        return (
            f"The interval for the value cannot be trusted: all {n:,} replications gave the same, "
            f"but its gradient shows an event that was too rare to occur. Raise n. {_RARE}"
        )
    return None

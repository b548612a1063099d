"""Compares a plain function, as its author wrote it, with the recursion that it was rewritten to.

The other checks all run the rewritten function, so none of them could see a fault in the rewriting.
This one runs the author's own code on its own random numbers, and compares the mean outputs.
"""

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.sampling import Reseeded
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.shared.batch import Batch

_LEAST, _MOST = 64, 4096  # The comparison takes between so many replications.
_MOST_WORK = 2**22  # Together they draw at most so many uniforms.
_CERTAIN = 6.0  # Two means disagree if they lie so many standard errors apart.


def mismatch(task: Task) -> str | None:
    """Describe an output whose mean the rewriting has changed. A problem that passes is spared."""
    problem = task.problem
    passed: list[bool] = problem.cache.get(mismatch, list)
    count = min(_MOST_WORK // problem.work, _MOST)
    if passed or not (problem.recursion.original and task.newest) or count < _LEAST:
        return None
    scheme = Reseeded(task.scheme.key_data, np.array(Purpose.CHECK, np.uint32))
    job = Job(problem, _outputs, order=0)
    tally = Machine(progress=False).run(job, task.theta, scheme, 0, count, _LEAST)
    ours, theirs = task.scheme.pooled(task.newest[0].moments[0]), tally.moments[0]
    with np.errstate(all="ignore"):
        variance = np.maximum(ours.squares / ours.count, theirs.squares / theirs.count)
        noise = _CERTAIN * np.sqrt(variance * (1 / ours.count + 1 / theirs.count))
        rounding = 1e-3 * np.abs(theirs.mean) + 1e-6
        differs = np.abs(ours.mean - theirs.mean) > noise + rounding
    if tally.failures or ours.count < _LEAST or not differs.any():
        passed.extend([True] * bool(ours.count >= _LEAST))
        return None
    worst = int(differs.argmax())
    return (
        f"The estimate is biased: {problem.outputs.names('output')[worst]} has a mean of "
        f"{theirs.mean[worst]:.4g} in the function as you wrote it, but of {ours.mean[worst]:.4g} "
        "as jaxgrad has rewritten it. A draw may be finer than its floats can resolve, so try "
        "jax_enable_x64. Otherwise use jumps=False with FDC(), and report this as a fault."
    )


def _outputs(problem: Problem, theta: Array, streams: Streams) -> tuple[Array]:
    original = problem.recursion.original
    assert original
    u = streams.block(0, original.uniforms)

    def output(theta: Array, u: Array) -> Array:
        return jnp.asarray(problem.outputs.flatten(original.function(theta, u)))

    return (Batch(problem, theta, streams).each(output, u),)

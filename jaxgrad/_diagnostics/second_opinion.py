"""Sets a method beside the jumps that are found, which sees what a search along paths cannot.

That is a jump too rare to be met, and a declaration that counts a jump wrongly.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._analysis.pivots import DISTANT
from jaxgrad._analysis.plan import finds_jumps, plan_for
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._diagnostics.audit import Bias
from jaxgrad._model.cache import jitted, remembered
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.sampling import Independent, Reseeded
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.jumps import levels
from jaxgrad.methods.jumps.systematic_sampling import pick, put
from jaxgrad.methods.shared.base import Coverage, profile
from jaxgrad.methods.shared.batch import Batch

_LANES = 1024
_PILOT_STEPS = 32


@remembered
def _finding(problem: Problem) -> Problem:
    return problem.derive(jumps=None, finding="unless hand-made")


def is_available(coverage: Coverage) -> bool:
    """Tell whether every jump can be found, and quickly if its levels were declared."""
    if not coverage.is_searchable:
        return False
    problem = _finding(coverage.problem)
    if not finds_jumps(problem) or classify_sites(problem).having(Verdict.HIDDEN):
        return False
    plan = plan_for(problem)
    return not (plan.sampled if coverage.adds_jump_terms else plan.by(DISTANT))


def _disagreement(problem: Problem, arguments: Packed, streams: Streams) -> tuple[Array, ...]:
    method, theta, setting = arguments
    value, ours = method._gradient(problem, theta, streams, setting)
    found = DPA()._gradient(_finding(problem), theta, streams, setting)[1]
    return ours - found, jnp.abs(found), value


def biases(task: Task, coverage: Coverage) -> dict[int, Bias]:
    """Give the bias in each parameter where the method clearly differs from the jumps found."""
    problem, method = coverage.problem, coverage.method
    copies = profile(method, problem).copies + profile(DPA(), _finding(problem)).copies
    job = Job(problem, _disagreement, copies=copies)
    scheme = Reseeded(task.scheme.key_data, np.array(Purpose.NEARBY, np.uint32))
    lanes = int(np.clip(2**20 // problem.size, 64, _LANES))
    tally = Machine(progress=False).run(job, (method, task.theta, task.setting), scheme, 0, lanes)
    error, size, value = tally.moments
    # A level's two sides are a little apart, so even an idle one adds a trace of the path's slope.
    scale = np.asarray(task.setting.scale_of(task.theta))[:, None]
    spread = np.sqrt(value.squares / lanes) + 1e-3 * np.abs(value.mean)
    rounding = 1e-3 * (size.mean + spread / scale)
    each = map(Bias, error.mean, error.stderr, size.mean, rounding)
    return {p: bias for p, bias in enumerate(each) if bias.exceeds(6)}


def _flaws(problem: Problem, name: str, theta: Array, scheme: Independent) -> Array:
    """Put one draw of each lane on a level, and count the lanes in which that goes wrong.

    The rows: the level exists; it moves with its own draw; another draw is then on a level too.
    """
    batch = Batch(problem, theta, scheme.root.fork(Purpose.CHECK).replications(jnp.arange(_LANES)))
    steps = min(problem.steps, _PILOT_STEPS)
    auxiliary = batch.streams.fork(Purpose.NEARBY).block(0, 4)

    def look(
        t: Array, theta: PyTree, state: PyTree, u: Inputs, auxiliary: Array, seen: Array
    ) -> Packed:
        laws, x, _ = problem.draw(theta, state, u)
        before = problem.levels(theta, state, x)[name]
        when, row, element = (auxiliary[:3] * np.array([steps, len(before), x[name].size])).astype(
            int
        )
        level = pick(before[row], element)
        chosen = (t == when) & pick(levels.exists(laws[name], before[row]), element)
        own = put(jnp.zeros(x[name].shape, bool), element, chosen)
        redrawn = jnp.where(own, laws[name].icdf(jnp.full(own.shape, auxiliary[3])), x[name])
        again = problem.levels(theta, state, x | {name: redrawn})[name]
        stays = jnp.abs(again - level) <= 4 * levels.nudge(laws[name], again, (theta, state))
        x = x | {name: jnp.where(own, level, x[name])}
        on = {
            n: (jnp.abs(x[n] - after) <= 2 * levels.nudge(laws[n], x[n], (theta, state))).any(0)
            for n, after in problem.levels(theta, state, x).items()
        }
        others = jnp.stack([(on[n] & ~own if n == name else on[n]).any() for n in on]).any()
        now = jnp.stack([chosen, (own & ~stays.any(0)).any(), (chosen | seen[0]) & others])
        return problem.advance(theta, state, x)[0], seen | now

    def step(t: Array, carry: Packed) -> PyTree:
        return batch.each(
            functools.partial(look, t), carry[0], batch.uniforms(t), auxiliary, carry[1]
        )

    return lax.fori_loop(0, steps, step, (batch.start(), jnp.zeros((3, _LANES), bool)))[1].sum(1)


def flaw_in_declaration(task: Task, problem: Problem) -> str | None:
    """Say why a declaration that is known to be biased is so, unless it only leaves a jump out."""
    for name in problem.declared:
        counts = jitted(_flaws, problem, name)(task.theta, Independent(task.scheme.key_data))
        tried, moved, shared = jax.device_get(counts)
        if moved > tried / 20:
            return f"A level of {name!r} in jumps= depends on the very draw that it is a level of."
        if shared > tried / 10 + 4:
            return f"jumps= has one jump declared on two inputs or elements, {name!r} among them."
    return None

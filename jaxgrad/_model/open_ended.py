"""A recursion that stands for a `while` loop: it runs until it stops, and its horizon is a limit.

No table could hold a row of uniforms for each step up to that limit. So, as in an event model, a
replication's uniforms are only the seed of its draws.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array, Layout, OwnTree, Packed, PyTree
from jaxgrad._model.cache import jitted
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import IsOver, Payout, Problem, Recursion, Replay
from jaxgrad.engine import splitmix
from jaxgrad.engine.lanes import in_one_lane
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Counters, Streams
from jaxgrad.engine.summation import StepFunction, sum_until

_TYPICAL_STEPS = 256


@dataclasses.dataclass(frozen=True, kw_only=True)
class OpenEndedRecursion(Recursion):
    """`complaint` is the error of a run that reaches the limit."""

    complaint: str

    @classmethod
    def of(cls, plain: Recursion, complaint: str) -> "OpenEndedRecursion":
        fields = vars(dataclasses.replace(plain, size=splitmix.SEED_UNIFORMS))
        return cls(**fields, complaint=complaint)

    def at(self, parameters: Layout) -> "OpenEndedProblem":
        return OpenEndedProblem(self, parameters)


class OpenEndedProblem(Problem):
    """A problem whose runs have no fixed length."""

    recursion: OpenEndedRecursion
    has_fixed_length, side_path_work = False, 1.0

    @property
    def work(self) -> int:
        return max(min(self.steps, _TYPICAL_STEPS), self._rehearsed_steps) * self.per_step

    def own_streams(self, streams: Streams) -> Streams:
        words = jax.vmap(splitmix.seed_words, -1, -1)(streams.block(0, splitmix.SEED_UNIFORMS))
        return Counters(splitmix.mix(splitmix.word(*words)))

    def walk(
        self, step: StepFunction, carry: OwnTree, zero: Array, is_over: IsOver, checkpoint: bool
    ) -> tuple[OwnTree, Array]:
        if not is_over:
            return super().walk(step, carry, zero, is_over, checkpoint)
        return sum_until(step, carry, zero, self.steps, is_over)

    def paying(self, payout: Payout) -> Problem:
        stop = self.recursion.stop
        assert stop

        def step(theta: PyTree, carry: Packed, x: Inputs) -> tuple[PyTree, Array]:
            state, cost = self.advance(theta, carry[0], x)
            total, ends = carry[1] + cost, stop(theta, state) & ~stop(theta, carry[0])
            return (state, total), jnp.where(ends | jnp.isnan(total).any(), payout(theta, total), 0)

        def init(theta: PyTree) -> Packed:
            return self.start(theta), jnp.zeros(self.outputs.size)

        return self.extended(init=init, step=step, stop=self.recursion.on_first()["stop"])

    def replay(self, theta: Array, scheme: Independent, index: int) -> Replay:
        run = jitted(_length, self, is_brief=True)
        steps, has_ended = run(theta, scheme, *divmod(index, scheme.copies))
        fault = ValueError(f"In replication {index}, {self.recursion.complaint}")
        return Replay(int(steps), None if has_ended else fault)


def _length(
    problem: Problem, flat: Array, scheme: Independent, unit: Array, copy: Array
) -> tuple[Array, Array]:
    """Count the steps of one replication, and tell whether it ended by itself."""
    stop = problem.recursion.stop
    assert stop

    def run() -> tuple[Array, Array]:
        seeds = scheme.streams(jnp.uint32(unit)[None], jnp.uint32(copy)[None])
        streams, theta = problem.own_streams(seeds), problem.parameters.unflatten(flat)

        def step(state: PyTree, t: Array) -> tuple[PyTree, Array]:
            u = {name: lanes[..., 0] for name, lanes in problem.uniforms(streams, t).items()}
            return problem.transition(theta, state, u)[0], jnp.ones(())

        is_over = functools.partial(stop, theta)
        last, steps = problem.walk(step, problem.start(theta), jnp.zeros(()), is_over, False)
        return steps, is_over(last)

    return in_one_lane(run)

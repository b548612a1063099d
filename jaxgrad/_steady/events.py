"""An event model's long run: its events as the steps of a chain, and lengths in events as times."""

import math

import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, PyTree, select
from jaxgrad._model.cache import remembered
from jaxgrad._model.events.problem import EventProblem, process_of
from jaxgrad._model.events.run import Run, nan_if_faulty
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem, Recursion
from jaxgrad._steady.settling import Settling
from jaxgrad.engine.splitmix import SEED_UNIFORMS


@remembered
def event_by_event(problem: EventProblem) -> Problem:
    """Make the chain whose steps are a model's events. Its last output is the time between them."""
    endless = {"until": math.inf, "readings": (), "max_events": checks.MAX_COUNT}
    process = process_of(problem.with_process(**endless, warmup=0.0, reduce="sum"))

    def step(theta: PyTree, run: Run, x: Inputs) -> tuple[Run, tuple[Array, Array]]:
        run = select(run.events == 0, process.start(theta, x["u"]), run)
        after, cost, _ = process.step(theta, run)
        return after, (cost, (after.time - run.time) * nan_if_faulty(after))

    def init(theta: PyTree) -> Run:
        return process.start(theta, np.zeros(SEED_UNIFORMS))

    return Recursion(problem.recursion.inputs, init, step, bare=True).at(problem.parameters)


def mean_gap(settling: Settling) -> float:
    """Give the time between events, rounded so that a theta nearby seldom compiles again."""
    gap = float(settling.mean[-1])
    if not 0 < gap < math.inf:
        raise ValueError(
            "This model has no long run: its clocks come to a halt, or one of them is unsound. "
            "Look at a run with jg.history."
        )
    return 2 ** (round(4 * math.log2(gap)) / 4)


def resized(problem: EventProblem, gap: float, horizon: float, warmup: float) -> Problem:
    """Make the problem whose runs have about so many events, which come `gap` apart on average."""
    changes = {
        "until": gap * (horizon + warmup),
        "warmup": gap * warmup,
        "reduce": "mean",
        "max_events": min(max(64 * round(horizon + warmup), 10**6), checks.MAX_COUNT),
        "readings": (),
    }
    return problem.cache.get(tuple(changes.items()), lambda: problem.with_process(**changes))

"""The default method's choice, for the long run of an event model, between pairs and scores.

Lifetimes that shift with theta, and never fall into step again, make pairs noisier the longer a run
is. Many short runs by `LR` may then be better by thousands of times. Their warm-ups leave more
bias, so they must win by a wide margin.
"""

from collections.abc import Callable

from jaxgrad._common.errors import NotApplicableError
from jaxgrad._diagnostics.static_check import doubts
from jaxgrad._estimation.choice import PILOT_KEY, are_scores_better
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.problem import Problem
from jaxgrad._running.task import Task
from jaxgrad._steady.run_lengths import RunLengths
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.auto import rival_of_pairs
from jaxgrad.methods.events.needed import holding_for, needed_terms
from jaxgrad.methods.shared.base import Method, profile

_MARGIN = 10.0  # `LR` must be so many times as efficient.
_SHARE, _LEAST_PILOT = 32, 64  # The pilot takes one run in 32.


def far_better_scores(
    problem: Problem,
    method: Method,
    first_stage: Callable[[Method, Independent], tuple[Task, RunLengths]],
) -> Method | None:
    """Give `LR`, if the method is the default and a pilot finds `LR` far more efficient.

    Args:
        first_stage: Gives the task and the run lengths that a method would begin with.
    """
    if not (isinstance(problem, EventProblem) and profile(method, problem).is_default):
        return None
    lives_shift = any(kind.exchanges for kind in needed_terms(problem, holding_for(problem)))
    if not (lives_shift and (rival := rival_of_pairs(problem))):
        return None
    try:
        stages = [first_stage(each, Independent(PILOT_KEY)) for each in (rival[1], method)]
    except NotApplicableError:
        return None
    (scores, short), (pairs, long) = stages
    if long.runs < _LEAST_PILOT or doubts(scores.problem, scores.method):
        return None
    counts = [max(run.runs // _SHARE, _LEAST_PILOT) for _, run in stages]
    of_scores, of_pairs = [
        task.machine.run(task.job, task.arguments, task.scheme, 0, count, run.runs)
        for (task, run), count in zip(stages, counts, strict=True)
    ]
    handicap = _MARGIN * (counts[0] / short.runs) / (counts[1] / long.runs)
    return rival[1] if are_scores_better(pairs, scores, of_scores, of_pairs, handicap) else None

"""The default method's choice, for the long run of an event model, between pairs and scores.

Lifetimes that shift with theta, and never fall into step again, make pairs noisier the longer a run
is. Many short runs by `LR` may then be better by thousands of times. Their warm-ups leave more
bias, so they must win by a wide margin.
"""

from collections.abc import Callable

from jaxgrad._common.errors import NotApplicableError
from jaxgrad._diagnostics.static_check import doubts
from jaxgrad._estimation.choice import PILOT_KEY, are_scores_better, meets_every_outcome
from jaxgrad._running.task import Task
from jaxgrad._steady.run_lengths import RunLengths
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.base import Method

_MARGIN = 10.0  # `LR` must be so many times as efficient.
_SHARE, _LEAST_PILOT = 32, 64  # The pilot takes one run in 32.


def is_far_better(
    rival: Method,
    default: Method,
    first_stage: Callable[[Method, Independent], tuple[Task, RunLengths]],
) -> bool:
    """Tell whether a pilot finds `LR`, the rival, far more efficient than the default's pairs.

    Args:
        first_stage: Gives the task and the run lengths that a method would begin with.
    """
    try:
        stages = [first_stage(each, Independent(PILOT_KEY)) for each in (rival, default)]
    except NotApplicableError:
        return False
    (scores, short), (pairs, long) = stages
    if long.runs < _LEAST_PILOT or doubts(scores.problem, scores.method):
        return False
    counts = [max(run.runs // _SHARE, _LEAST_PILOT) for _, run in stages]
    of_scores, of_pairs = [
        task.machine.run(task.job, task.arguments, task.scheme, 0, count, run.runs)
        for (task, run), count in zip(stages, counts, strict=True)
    ]
    handicap = _MARGIN * (counts[0] / short.runs) / (counts[1] / long.runs)
    is_better = are_scores_better(pairs, scores, of_scores, of_pairs, handicap)
    return bool(is_better and meets_every_outcome(scores, short.runs))

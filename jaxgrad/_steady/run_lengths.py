"""How a budget of steps is shared among runs, and how much of each is a warm-up."""

import math
from typing import NamedTuple

_FEWEST_RUNS = 16


class RunLengths(NamedTuple):
    """These are the sizes of one stage.

    Steps are whole, unless they are events standing for time.
    """

    runs: int
    horizon: float  # This is the steps that count.
    warmup: float


def plan_runs(
    budget: int,
    power: float,
    memory: int,
    warmup: int | None,
    stages: int,
    fewest_warmups: int,
    period: float = 0.0,
) -> list[RunLengths]:
    """Plan about n runs of length `n ** power`, which doubles from each stage to the next.

    Args:
        memory: The steps in which the chain forgets its start.
        warmup: The user's choice, if any.
        fewest_warmups: The least length of a run, in warm-ups.
        period: If not 0, a run counts a whole number of these, after a warm-up of one or more.
    """
    typical = min(budget ** (power / (power + 1)), budget / _FEWEST_RUNS)
    shortest = max(
        round(typical / 2 ** (stages // 2)),
        fewest_warmups * (memory if warmup is None else warmup),
        2,
    )
    plan = []
    for stage in range(stages):
        length = shortest * 2**stage
        skip: float = max(memory, length // 10) if warmup is None else warmup
        counted = length - skip
        if period:
            counted = period * math.ceil(counted / period)
            skip = max(skip, period) if warmup is None else skip
        plan.append(RunLengths(max(int(budget // (stages * (counted + skip))), 2), counted, skip))
    return plan

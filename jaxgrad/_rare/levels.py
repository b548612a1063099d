"""What both pilots share: the choice of the next level on the way to a rare one."""

import numpy as np

LEAST_CHANCE = 1e-36  # A smaller probability would soon be lost in float32.


class NotReachedError(Exception):
    """A pilot has ended short of the level.

    Attributes:
        reached: The highest value that it saw.
        chance: The probability of the last level that it passed, which is above the one wanted.
    """

    def __init__(self, reached: float, chance: float) -> None:
        super().__init__(reached, chance)
        self.reached, self.chance = reached, chance


def next_level(values: np.ndarray, last: float, share: float) -> float | None:
    """Choose a level that about this share of some values exceed, but none beyond `last`.

    Counts have ties, so the share may be far off. If no level parts the values, the result is None.
    """
    if (values > last).mean() >= share * 0.6:
        return last
    levels, counts = np.unique(values, return_counts=True)
    above = 1 - np.cumsum(counts)[:-1] / len(values)
    if not len(above):
        return None
    best = int(np.argmin(np.abs(np.log(above / share))))
    return last if levels[best + 1] > last else float(levels[best])

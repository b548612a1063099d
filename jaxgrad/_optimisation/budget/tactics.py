"""How far a budgeted run trusts its gradient, and the shares of the budget that follow from that.

In general, nearly a fifth of the runs go to comparing values, in case the gradient misleads. A
proved pathwise gradient needs little watching. Its descents also cool only half way, and their
iterates are averaged instead, for steps that had shrunk to nothing would waste the last samples
(Polyak and Juditsky, 1992).
"""

from typing import NamedTuple

import numpy as np

_GLANCE = 0.02  # This is the share for a selection, where the model is smooth.
# A screening and a decision need so many runs, since a few may all miss a rare event.
_FEWEST_TO_SCREEN, _FEWEST_TO_DECIDE = 20, 400
_CROSSINGS, _LATEST_CUT = 3, 0.7


class Tactics(NamedTuple):
    """Three shares of the budget, of which the second descent has the rest, and two settings."""

    first_descent: float
    first_selection: float
    last_selection: float
    doubt: float  # A point must lead the end of a descent by so many more standard errors.
    cooling: float  # A descent goes through this share of its cosine schedule.


WARY = Tactics(0.33, 0.08, 0.1, doubt=0.0, cooling=1.0)


def trusting(budget: int) -> Tactics:
    """Choose the tactics for a smooth model."""
    first = min(max(_GLANCE, _FEWEST_TO_SCREEN / budget), WARY.first_selection)
    last = _GLANCE if _GLANCE * budget >= _FEWEST_TO_DECIDE else 0.0
    return Tactics(0.25, first, last, doubt=3.0, cooling=0.5)


def settled_mean(path: np.ndarray) -> np.ndarray:
    """Average the iterates, from where every entry has crossed its later mean a few times."""
    crossings = np.cumsum(np.diff(path > path[len(path) // 2 :].mean(0), axis=0), axis=0)
    cut = min((crossings < _CROSSINGS).any(1).sum(), int(_LATEST_CUT * len(path)))
    return path[cut:].mean(0, np.float64).astype(path.dtype)

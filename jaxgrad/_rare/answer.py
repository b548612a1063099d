"""What either way to a tail's probability gives back."""

from typing import NamedTuple

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._running.result import t_interval


class Answer(NamedTuple):
    """A probability and then its gradient, as one vector, with their standard errors.

    Attributes:
        spent: The work, in plain replications' worth.
        freedom: The degrees of freedom of the errors.
        doubt: Why the errors cannot be trusted, if they cannot.
        bias: Why the gradient may be biased, if it may.
    """

    means: np.ndarray
    stderrs: np.ndarray
    spent: float
    freedom: int
    method: str
    is_interrupted: bool = False
    doubt: str | None = None
    bias: str | None = None

    def excess(self, rtol: float, scale: Array) -> float:
        """Give how many times too wide the intervals of the value and the largest slope are."""
        places = [0, 1 + int(np.argmax(np.abs(self.means[1:]) * scale))]
        widths = np.asarray(t_interval(0.0, self.stderrs[places], self.freedom, 0.95)[1])
        return float((widths / np.maximum(rtol * np.abs(self.means[places]), 1e-300)).max())

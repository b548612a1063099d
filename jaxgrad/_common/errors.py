"""What goes wrong: exceptions and warnings outside `jit`, a status inside it."""

import enum
import inspect
import logging
import warnings

log = logging.getLogger("jaxgrad")


class NotApplicableError(ValueError):
    """The method cannot give the right derivative of this model."""


class NonFiniteError(FloatingPointError):
    """A replication or an optimiser's step was NaN or infinite.

    Attributes:
        count: How many replications were not finite.
        index: The first of them, for `jaxgrad.uniforms`.
        result: From `minimize`, the run up to its last good iterate.
    """

    def __init__(
        self,
        message: str,
        count: int | None = None,
        index: int | None = None,
        result: object = None,
    ) -> None:
        super().__init__(message)
        self.count, self.index, self.result = count, index, result


class BiasWarning(UserWarning):
    """The estimate aims at something other than the derivative that was asked for."""


class Status(enum.IntEnum):
    """How a computation ended. Under `jit` it is an integer array that compares equal to these."""

    OK = 0
    NON_FINITE = 1
    NOT_APPLICABLE = 2
    INTERRUPTED = 3
    IMPRECISE = 4
    NOT_SETTLED = 5
    STALLED = 6
    MOVING = 7
    ON_A_BOUND = 8
    UNIDENTIFIED = 9
    NOT_REACHED = 10


def warn(message: str, category: type[Warning] = BiasWarning) -> None:
    """Warn at the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxgrad":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

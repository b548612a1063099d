"""Infinitesimal perturbation analysis."""

import dataclasses

from jaxgrad import _arguments
from jaxgrad._batch import Mode, differentiate, simulate
from jaxgrad._dependence import reweighted_discrete
from jaxgrad._problem import Problem
from jaxgrad._trees import Array
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.base import Coverage, Method, Setting


@dataclasses.dataclass(frozen=True)
class IPA(Method):
    """The derivative of the sample path `h(theta, u)` with the uniforms held fixed.

    Unbiased when the path is continuous in theta with an integrable bound on its slope: kinks are
    fine, and thresholds, indicators and moving probabilities are not. It costs little more than
    the simulation, and usually has the least variance.

    Args:
        mode: "forward", "reverse", or "auto" for whichever is cheaper and possible.
    """

    mode: Mode = "auto"
    _static = ("mode",)

    def __post_init__(self) -> None:
        _arguments.one_of("mode", self.mode, ("auto", "forward", "reverse"))

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        return differentiate(
            problem,
            lambda theta: simulate(problem, theta, streams),
            theta,
            streams.width,
            self.mode,
        )

    def _coverage(self, problem: Problem) -> list[Coverage]:
        return [Coverage(problem, self)]

    def _omitted(self, problem: Problem) -> tuple[str, ...]:
        return reweighted_discrete(problem)

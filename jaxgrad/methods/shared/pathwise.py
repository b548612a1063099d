"""The derivative of the sample path, on which other methods fall back when they add no term."""

import dataclasses

from jaxgrad._common import checks
from jaxgrad._common.trees import Array
from jaxgrad._model.problem import Problem
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared.base import Coverage, Method, Profile
from jaxgrad.methods.shared.batch import simulate
from jaxgrad.methods.shared.modes import Mode, differentiate
from jaxgrad.methods.shared.setting import Setting


@dataclasses.dataclass(frozen=True)
class Pathwise(Method):
    """This method differentiates the sample path, as `IPA` does."""

    mode: Mode = "auto"
    _static = ("mode",)

    def __post_init__(self) -> None:
        checks.one_of("mode", self.mode, ("auto", "forward", "reverse"))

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

    def _profile(self, problem: Problem, order: int) -> Profile:
        return super()._profile(problem, order)._replace(label="IPA", is_pathwise=True)

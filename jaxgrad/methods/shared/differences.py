"""What the difference methods share: a step, given or by default."""

import dataclasses
from typing import ClassVar

from jaxgrad._common import checks
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.problem import Problem
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared import stencil
from jaxgrad.methods.shared.base import Method, Profile
from jaxgrad.methods.shared.batch import AT_ONCE, simulate
from jaxgrad.methods.shared.setting import Setting

_OUTSIDE_THE_DOMAIN = (
    "A step may have left the model's domain. Give the model bounds=, or shorten it."
)


@dataclasses.dataclass(frozen=True)
class DifferenceMethod(Method):
    """A method that evaluates the model a step away from theta."""

    step: PyTree = None

    def __post_init__(self) -> None:
        checks.positive_numbers("step", self.step)

    @property
    def _default_rule(self) -> tuple[float, float]:
        """Give `factor` and `decay` of the default step, `factor * n ** -decay` scales."""
        return 0.1, 1 / 5

    def _step(self, problem: Problem, theta: Array, setting: Setting) -> Array:
        if self.step is None:
            return stencil.default_step(theta, setting, *self._default_rule)
        return checks.per_entry("step", self.step, problem.parameters) * setting.shrink

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        if self.step is None:
            return setting
        lost = (theta + self._step(problem, theta, setting) == theta).any()
        message = (
            "The step is too small to change theta at this precision. Use a larger one, leave it "
            "to the default, or turn on float64."
        )
        return setting._replace(objections={message: lost})

    def _profile(self, problem: Problem, order: int) -> Profile:
        return (
            super()
            ._profile(problem, order)
            ._replace(
                failure_hint=_OUTSIDE_THE_DOMAIN,
                takes_steps=True,
                uses_n=self.step is None or order == 2,
            )
        )


@dataclasses.dataclass(frozen=True)
class Coordinatewise(DifferenceMethod):
    """Differences in one parameter at a time."""

    scheme: str = "central"
    _static: ClassVar[tuple[str, ...]] = ("scheme",)
    _independent = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("scheme", self.scheme, ("central", "forward"))

    @property
    def _step_decay(self) -> float:
        return 1 / 6 if self.scheme == "central" else 1 / 4

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        place = stencil.central if self.scheme == "central" else stencil.forward
        return stencil.differences(
            lambda theta, streams: simulate(problem, theta, streams),
            theta,
            streams,
            place(theta, self._step(problem, theta, setting), setting),
            self._independent,
        )

    def _profile(self, problem: Problem, order: int) -> Profile:
        size = problem.parameters.size
        return (
            super()
            ._profile(problem, order)
            ._replace(
                label=f"{type(self).__name__}, {self.scheme}",
                copies=min(2 * size + 1, AT_ONCE),
                runs=(2 if self.scheme == "central" else 1) * size + 1,
                step_decay=self._step_decay,
            )
        )

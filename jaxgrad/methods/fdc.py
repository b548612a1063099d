"""Finite differences under common random numbers."""

import dataclasses

from jaxgrad._common import checks
from jaxgrad._model.problem import Problem
from jaxgrad.methods.shared.base import Method, Profile
from jaxgrad.methods.shared.differences import Coordinatewise


@dataclasses.dataclass(frozen=True)
class FDC(Coordinatewise):
    """`(h(theta + c, u) - h(theta - c, u)) / 2c`, with the same uniforms on both sides.

    It applies to every model, with a bias of order `c ** 2` (forward: `c`) that the error bar does
    not include. On a path with jumps its variance grows as `1 / c`. Each parameter costs two more
    runs (forward: one).

    Args:
        step: `c`, as a number or laid out like theta. The default is `0.1 * n ** (-1/5)` of each
            parameter's magnitude (forward: `0.05 * n ** (-1/3)`), kept inside the model's bounds
            and above round-off.
        scheme: "central" or "forward".
        bias: The size of its bias, for `Estimate.method` to state. `tune` sets it.
    """

    bias: float | None = dataclasses.field(default=None, kw_only=True)
    _static = ("scheme", "bias")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive_numbers("bias", self.bias)

    def _resolve(self, problem: Problem, order: int) -> Method:
        return self._replace(bias=None)  # The bias would only make it compile again.

    @property
    def _default_rule(self) -> tuple[float, float]:
        return (0.1, 1 / 5) if self.scheme == "central" else (0.05, 1 / 3)

    def _profile(self, problem: Problem, order: int) -> Profile:
        power = 2 / 3 if self.scheme == "central" else 1 / 2
        found = super()._profile(problem, order)
        caveat = f", biased by about {self.bias:.2g}" if self.bias else ""
        return found._replace(label=found.label + caveat, run_length_power=power)

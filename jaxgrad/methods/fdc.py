"""Finite differences under common random numbers."""

from jaxgrad._model.problem import Problem
from jaxgrad.methods.shared.base import Profile
from jaxgrad.methods.shared.differences import Coordinatewise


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
    """

    @property
    def _default_rule(self) -> tuple[float, float]:
        return (0.1, 1 / 5) if self.scheme == "central" else (0.05, 1 / 3)

    def _profile(self, problem: Problem, order: int) -> Profile:
        power = 2 / 3 if self.scheme == "central" else 1 / 2
        return super()._profile(problem, order)._replace(run_length_power=power)

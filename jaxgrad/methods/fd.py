"""Finite differences between independent runs."""

from jaxgrad._model.problem import Problem
from jaxgrad.methods.shared.base import Profile
from jaxgrad.methods.shared.differences import Coordinatewise


class FD(Coordinatewise):
    """`(h(theta + c, u) - h(theta - c, v)) / 2c`, with independent uniforms on the two sides.

    The yardstick that the other methods beat: it has the bias and the cost of `FDC`, and a
    variance that grows as `1 / c ** 2`.

    Args:
        step: `c`, as a number or laid out like theta. The default is `0.3 * n ** (-1/6)` of each
            parameter's magnitude (forward: `0.3 * n ** (-1/4)`), kept inside the model's bounds.
        scheme: "central" or "forward".
    """

    _independent = True

    @property
    def _default_rule(self) -> tuple[float, float]:
        return 0.3, self._step_decay

    def _profile(self, problem: Problem, order: int) -> Profile:
        power = 1 / 2 if self.scheme == "central" else 1 / 3
        return super()._profile(problem, order)._replace(run_length_power=power)

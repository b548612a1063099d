"""Finite differences between independent runs."""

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

    @property
    def _run_length_power(self) -> float:  # type: ignore[override]
        return 1 / 2 if self.scheme == "central" else 1 / 3

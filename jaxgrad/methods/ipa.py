"""Infinitesimal perturbation analysis."""

from jaxgrad._common.errors import NotApplicableError
from jaxgrad.methods.events.ipa import EventIPA
from jaxgrad.methods.shared.base import Method
from jaxgrad.methods.shared.pathwise import Pathwise


class IPA(Pathwise):
    """The derivative of the sample path `h(theta, u)` with the uniforms held fixed.

    Unbiased when the path is continuous in theta with an integrable bound on its slope: kinks are
    fine, and thresholds, indicators and moving probabilities are not. It costs little more than
    the simulation, and usually has the least variance.

    Args:
        mode: "forward", "reverse", or "auto" for whichever is cheaper and possible.
    """

    def _for_events(self, order: int) -> Method:
        if self.mode == "reverse":
            raise NotApplicableError("An event model's loop has no reverse mode. Use IPA().")
        return EventIPA()

"""Discontinuous perturbation analysis."""

from jaxgrad._model.problem import Problem
from jaxgrad.methods.events.dpa import EventDPA
from jaxgrad.methods.jumps.base import JumpMethod
from jaxgrad.methods.shared.base import Method, Profile


class DPA(JumpMethod):
    """Pathwise, plus `dp * (P - M)` for each jump.

    `p` is the probability that the input falls below the level, and `P` and `M` are the results
    with the input just below and just above it. Levels that are not declared are derived from the
    model, or else sampled, so it is unbiased unless it warns. It averages over the side on which
    the draw fell, which usually gives it the least variance of the jump methods. Each level costs
    two more evaluations of its step.

    Args:
        slots: The pairs of paths that a chain carries at once. More cost time, and lower the
            variance when pairs are slow to merge.
    """

    def _for_events(self, order: int) -> Method:
        return EventDPA(self)

    def _profile(self, problem: Problem, order: int) -> Profile:
        return super()._profile(problem, order)._replace(is_two_sided=True)

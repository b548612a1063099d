"""One replication at one step, as the jump methods see it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.inputs import Inputs, Laws
from jaxgrad._model.problem import Problem
from jaxgrad.dist._finite import Steps
from jaxgrad.methods.jumps.sampled_roots import Crossings

Sides = TypeVar("Sides", Steps, Crossings)


class StepContext(NamedTuple):
    """The main path at one step, once its inputs are drawn."""

    theta: PyTree
    state: PyTree
    laws: Laws
    u: Inputs
    outcomes: Inputs  # These are the outcomes of the held inputs.
    x: Inputs
    # These are the uniforms of the next steps, for a decision that lags.
    later: Sequence[Inputs] = ()
    bandwidth: Array | None = None  # This multiplies the distance between a level's two sides.

    @classmethod
    def drawn(
        cls, problem: Problem, held: tuple[str, ...], theta: PyTree, state: PyTree, u: Inputs
    ) -> "StepContext":
        """Draw a step's inputs from `u`. Those that are `held` pass no derivative."""
        laws, x, outcomes = problem.draw(theta, state, u, held)
        return cls(theta, state, laws, u, outcomes, x)

    def widened(self, sides: Sides) -> Sides:
        """Move the two sides of each level apart by the bandwidth."""
        if self.bandwidth is None:
            return sides
        more = (self.bandwidth - 1) * (sides.above - sides.below) / 2
        return sides._replace(below=sides.below - more, above=sides.above + more)

"""One replication at one step, as the jump methods see it."""

from typing import NamedTuple, TypeVar

from jaxgrad._common.trees import Array, PyTree
from jaxgrad._model.problem import Inputs, Laws
from jaxgrad.dist._finite import Steps
from jaxgrad.engine.streams import Counters
from jaxgrad.methods.jumps.sampled_roots import Crossings

Sides = TypeVar("Sides", Steps, Crossings)


class StepContext(NamedTuple):
    """The main path at one step, once its inputs are drawn."""

    theta: PyTree
    state: PyTree
    laws: Laws
    u: Inputs
    v: Inputs  # a second uniform for each draw
    outcomes: Inputs  # of the held inputs
    x: Inputs
    later: list[Inputs]  # the uniforms of the next steps
    auxiliary: Counters  # spare randomness
    bandwidth: Array  # multiplies the distance between a level's sides, unless it is None

    def widened(self, sides: Sides) -> Sides:
        if self.bandwidth is None:
            return sides
        more = (self.bandwidth - 1) * (sides.above - sides.below) / 2
        return sides._replace(below=sides.below - more, above=sides.above + more)

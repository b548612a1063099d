"""The default method."""

import dataclasses

from jaxgrad._model.problem import Problem
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.shared.base import Method
from jaxgrad.methods.shared.jumps import JumpMethod, jumping_inputs


@dataclasses.dataclass(frozen=True)
class Auto(JumpMethod):
    """Pathwise for continuous inputs, plus the terms for declared jumps and discrete inputs.

    It is `IPA` where there are no such terms, and `DPA` where there are; `Estimate.method` says
    which. Unbiased when every jump in a continuous input is declared, also with laws that depend
    on the state, and with probabilities at 0 or 1.

    Args:
        slots: As for `DPA`.
    """

    def _resolve(self, problem: Problem, order: int) -> Method:
        return DPA(slots=self.slots)._resolve(problem, order)

    def _label(self, problem: Problem) -> str:
        names = ", ".join(map(repr, jumping_inputs(problem)))
        return f"Auto: DPA, with jump terms for {names}" if names else "Auto: IPA"

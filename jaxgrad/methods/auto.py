"""The default method."""

import dataclasses

from jaxgrad._dependence import reweighted_discrete
from jaxgrad._problem import Problem
from jaxgrad.methods.base import Method
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.jumps import JumpMethod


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
        return DPA(slots=self.slots) if _jumping(problem) else IPA()

    def _label(self, problem: Problem) -> str:
        names = ", ".join(map(repr, _jumping(problem)))
        return f"Auto: DPA, with jump terms for {names}" if names else "Auto: IPA"


def _jumping(problem: Problem) -> tuple[str, ...]:
    return problem.declared + reweighted_discrete(problem)

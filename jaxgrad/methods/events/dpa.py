"""`DPA` on an event model: the pathwise derivative, and coupled runs for its other terms.

As theta moves, the lifetimes shift, and `IPA` follows that. But two events may also change places,
a memoryless clock may fire once more, or an input may cross a level. Each of those is a term: a
weight, times the gap between the futures of two runs that part there. `terms` and `windows` have
the weights, and `coupling` follows the runs. See Fu and Hu (1997), "Conditional Monte Carlo".

For example, in a queue with the arrival rate theta, a stretch of time t adds the weight t, times
the effect of one more arrival at a random moment within it. `walk` has the loop.
"""

import dataclasses

import numpy as np

from jaxgrad._common.trees import Array
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.run import FIRST_FAULT
from jaxgrad._model.problem import Problem
from jaxgrad.engine.compiling import compiled_without_optimising
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.events import structure
from jaxgrad.methods.events.ipa import EventIPA
from jaxgrad.methods.events.main_path import MainPaths
from jaxgrad.methods.events.needed import Holding, holding_for, needed_terms, term_titles
from jaxgrad.methods.events.walk import Walk, events_per_round
from jaxgrad.methods.jumps.base import JumpMethod
from jaxgrad.methods.shared.base import Coverage, Method, Profile
from jaxgrad.methods.shared.setting import Setting

_FAILURE_HINT = "Perhaps a rate, a life or a law has an infinite derivative here. Try FDC()."


@dataclasses.dataclass(frozen=True)
class EventDPA(Method):
    """The terms of an event model.

    Attributes:
        holds_lives: Whether lifetimes keep their lengths where they can, and get weak derivatives.
    """

    jumps: JumpMethod
    is_default: bool = False
    holds_lives: bool = False
    _static = ("jumps", "is_default", "holds_lives")

    def _resolve(self, problem: Problem, order: int) -> Method:
        if not order:
            return EventIPA()
        structure.require_followable(problem)
        return (
            EventDPA(self.jumps, holds_lives=self.holds_lives)
            if needed_terms(problem)
            else EventIPA()
        )

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        if any(kind.uses_kernel for kind in needed_terms(problem)):
            return setting._replace(bandwidth=np.ones((), theta.dtype))
        return setting

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        return self._walk(problem, theta, streams, setting)[:2]

    def side_fault(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> str | None:
        """Give the model's own complaint about a side run of these replications, if it has one."""
        walk = compiled_without_optimising(lambda *arguments: self._walk(problem, *arguments)[2])
        if (status := int(walk(theta, streams, setting).max())) < FIRST_FAULT:
            return None
        return self._holding(problem).coupled.faults[status]

    def _walk(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array, Array]:
        scale = setting.scale_of(theta if theta.ndim == 1 else theta[:, 0])
        holding, slots = self._holding(problem), self.jumps.slots
        kinds = needed_terms(problem, holding, slots, scale, setting.bandwidth)
        discrete = problem.deciding.discrete
        paths = MainPaths(problem, theta, streams, "memoryless", discrete, holding.lives)
        return Walk(paths, holding.coupled, kinds, scale).finish(slots)

    def _holding(self, problem: Problem) -> Holding:
        return holding_for(problem) if self.holds_lives else Holding((), process_of(problem))

    def _coverage(self, problem: Problem) -> list[Coverage]:
        held = problem.deciding.discrete
        return [Coverage(problem, self, held, adds_jump_terms=True, is_searchable=False)]

    def _side_paths(self, problem: Problem) -> float:
        has_exchanges = events_per_round(needed_terms(problem, self._holding(problem))) == 1
        return 2 * self.jumps.slots + (4 if has_exchanges else 1)

    def _profile(self, problem: Problem, order: int) -> Profile:
        titles = term_titles(problem, self._holding(problem))
        uses_kernel = any(kind.uses_kernel for kind in needed_terms(problem))
        label = f"DPA, with terms for {', '.join(titles)}" if titles else "IPA"
        return (
            super()
            ._profile(problem, order)
            ._replace(
                label=f"Auto: {label}" if self.is_default else label,
                failure_hint=_FAILURE_HINT,
                copies=2 * self.jumps.slots + 2,
                has_rare_terms=uses_kernel,
                uses_kernel=uses_kernel,
                is_default=self.is_default,
            )
        )

"""`IPA` on an event model, which leaves out every change in the order of events."""

from jaxgrad._model.problem import Problem
from jaxgrad.methods.events.needed import term_titles
from jaxgrad.methods.shared.base import Coverage
from jaxgrad.methods.shared.pathwise import Pathwise


class EventIPA(Pathwise):
    """The derivative of the path. It is unbiased if the model needs no other term."""

    def _coverage(self, problem: Problem) -> list[Coverage]:
        # Its coverage is that of `EventDPA`, less the terms which that would add.
        held, missing = problem.deciding.discrete, term_titles(problem)
        return [Coverage(problem, self, held, True, missing_terms=missing, is_searchable=False)]

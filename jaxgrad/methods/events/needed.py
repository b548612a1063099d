"""Which kinds of term the gradient of an event model needs, by what theta moves in it."""

from jaxgrad._analysis.dependence import reweighted_discrete
from jaxgrad._analysis.plan import plan_for
from jaxgrad._common.trees import Array
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.problem import Problem
from jaxgrad.methods.events import structure, terms, windows


def needed_terms(
    problem: Problem, slots: int = 1, scale: Array | None = None, bandwidth: Array | None = None
) -> list[terms.Terms]:
    """The kinds, ready to run. The further arguments do not affect which they are."""
    process, chain = process_of(problem), problem.deciding
    transitions = process.transitions
    random, fixed = (tuple(transitions.named(kind)) for kind in ("random", "fixed"))
    moving = set(structure.movers(transitions, list(transitions.kinds), structure.timing))
    shifts = structure.end_moves(problem) or not moving.isdisjoint(transitions.lives)
    derives = structure.has_derived_levels(transitions)
    inputs_jump = reweighted_discrete(chain) or (plan_for(chain).groups and derives)
    wanted = [
        (terms.Rates(process), not moving.isdisjoint(transitions.named("rate"))),
        (terms.MemorylessOrderChanges(process), shifts and process.memoryless.size),
        (terms.RandomOrderChanges(process, random), shifts and random),
        (windows.Ties(process, fixed, bandwidth), shifts and fixed),
        (terms.InputJumps(process, slots, derives), inputs_jump),
        (windows.Thresholds(process, scale, bandwidth), not derives),
    ]
    return [kind for kind, applies in wanted if applies]


def term_titles(problem: Problem) -> tuple[str, ...]:
    """What those terms are for, in words."""
    return tuple(dict.fromkeys(kind.title for kind in needed_terms(problem)))

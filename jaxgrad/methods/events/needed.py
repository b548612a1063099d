"""Which kinds of term the gradient of an event model needs, by what theta moves in it."""

import math
from typing import NamedTuple

from jaxgrad._analysis.dependence import reweighted_discrete
from jaxgrad._analysis.plan import plan_for
from jaxgrad._common.trees import Array
from jaxgrad._model.cache import remembered
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.problem import Problem
from jaxgrad.methods.events import structure, terms, windows
from jaxgrad.methods.events.deadlines import DeadlineTies


class Holding(NamedTuple):
    """This names the lifetimes that are held as theta moves, and the process that pairs follow."""

    lives: tuple[str, ...]
    coupled: SemiMarkovProcess


@remembered
def holding_for(problem: Problem) -> Holding:
    """Hold every lifetime that theta moves, if only deadlines shift the events, and else none.

    Two runs whose events are out of step need a memoryless clock to bring them together again. An
    exponential lifetime will do, for the pairs can follow it as a rate.
    """
    process = process_of(problem)
    transitions = process.transitions
    lives = [name for name in transitions.lives if name not in transitions.deadlines]
    moving = structure.movers(transitions, lives, structure.timing)
    exponential = structure.exponential_lives(transitions) if process.until != math.inf else []
    can_be_held = (
        (process.memoryless.size or exponential)
        and not structure.end_moves(problem)
        and set(moving) <= set(structure.lives_with_scores(transitions))
        and not structure.movers(transitions, moving, structure.support)
        and not structure.movers(transitions, moving, structure.speed)
    )
    if not can_be_held:
        return Holding((), process)
    return Holding(tuple(moving), process.with_rates_for(exponential))


def needed_terms(
    problem: Problem,
    holding: Holding | None = None,
    slots: int = 1,
    scale: Array | None = None,
    bandwidth: Array | None = None,
) -> list[terms.Terms]:
    """List the kinds of term that a model needs, ready to run.

    The arguments from `slots` on do not affect which kinds those are.
    """
    process, chain = process_of(problem), problem.deciding
    transitions, (held, coupled) = process.transitions, holding or ((), process)
    random, fixed = (tuple(transitions.named(kind)) for kind in ("random", "fixed"))
    moving = set(structure.movers(transitions, list(transitions.kinds), structure.timing))
    shifts = structure.end_moves(problem) or not moving.difference(held).isdisjoint(random + fixed)
    followed = tuple(coupled.transitions.named("random"))
    redrawn = tuple(name for name in held if name in followed)
    foresees_ties = structure.has_only_deadlines(transitions)
    derives = structure.has_derived_levels(transitions)
    inputs_jump = reweighted_discrete(chain) or (plan_for(chain).groups and derives)
    wanted = [
        (terms.Rates(coupled), not moving.isdisjoint(coupled.transitions.named("rate"))),
        (terms.WeakDerivatives(process, redrawn), redrawn),
        (terms.MemorylessOrderChanges(coupled), shifts and coupled.memoryless.size),
        (terms.RandomOrderChanges(coupled, followed, redrawn), shifts and followed),
        (DeadlineTies(coupled, redrawn), shifts and fixed and foresees_ties),
        (windows.Ties(process, fixed, bandwidth), shifts and fixed and not foresees_ties),
        (terms.InputJumps(process, slots, derives), inputs_jump),
        (windows.Thresholds(process, scale, bandwidth), not derives),
    ]
    return [kind for kind, applies in wanted if applies]


def term_titles(problem: Problem, holding: Holding | None = None) -> tuple[str, ...]:
    """Say in words what a model's terms are for."""
    return tuple(dict.fromkeys(kind.title for kind in needed_terms(problem, holding)))

"""The ways to estimate the Jacobian of a fit's statistics, by the estimators that exist."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxgrad._analysis.dependence import dependence, depends_on
from jaxgrad._analysis.plan import plan_for
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import real_dtype
from jaxgrad._diagnostics.static_check import without_a_run
from jaxgrad._fitting.statistics import OfOutput, Statistics, flat_statistics
from jaxgrad._ir import walker
from jaxgrad._ir.builder import is_continuous
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem
from jaxgrad.methods.auto import rival_of_pairs
from jaxgrad.methods.fdc import FDC
from jaxgrad.methods.lr import LR
from jaxgrad.methods.shared.base import Method, profile, resolve


class Route(NamedTuple):
    """A method, and the problem that it differentiates.

    Attributes:
        pays: Whether the statistics are a payout that is still to be put on that problem.
        matrix: If the statistics are linear in that problem's outputs, their Jacobian in them.
    """

    problem: Problem
    method: Method
    pays: bool = False
    matrix: np.ndarray | None = None


def routes(statistics: Statistics, method: Method) -> list[Route]:
    """List the routes to try, in order.

    The default tries likelihood ratios before coupled pairs, for they compile and run much sooner.
    It ends with differences, which are also all that is left where no fast method is proved right.
    """
    problem, asked = statistics.problem, profile(method, statistics.problem)
    own = _route(statistics, method._variant(problem), method)
    if not asked.is_default:
        if own is None and not asked.takes_steps:
            raise NotApplicableError(
                f"{asked.label} cannot follow these statistics through an event model. Leave out "
                "method=, or use FDC()."
            )
        return [own or Route(problem, method, pays=True)]
    differences = own._replace(method=FDC()) if own else Route(problem, FDC(), pays=True)
    if own is None or not _is_fast_and_proved(own):
        return [differences]
    rival = rival_of_pairs(own.problem)
    scores = [own._replace(problem=rival[0], method=rival[1])] if rival else []
    return [*scores, own, differences]


def _route(statistics: Statistics, problem: Problem, method: Method) -> Route | None:
    """Give the route of a method, or None if it cannot see every jump of the statistics."""
    function, is_smooth = statistics.function, True
    if not (function or statistics.histogram):
        return Route(problem, method)
    if function:
        is_smooth, matrix = _form(problem, function)
        if matrix is not None:
            return Route(problem, method, matrix=matrix)
    if problem.has_readings:
        return None
    if is_smooth or not dependence(problem).cost:  # The statistics add no jumps of their own.
        return Route(problem, method, pays=True)
    deciding = _deciding(problem, function)
    return Route(deciding, method) if deciding else None


def _is_fast_and_proved(route: Route) -> bool:
    try:
        method = resolve(route.method, route.problem, 1)
    except NotApplicableError:
        return False
    is_slow = not isinstance(method, LR) and plan_for(route.problem.deciding).sampled
    return not (is_slow or without_a_run(route.problem, method))


@remembered
def _form(problem: Problem, function: OfOutput) -> tuple[bool, np.ndarray | None]:
    """Tell whether some statistics are continuous, and give their matrix if they are linear."""
    flat = functools.partial(flat_statistics, problem, function, None)
    output = np.zeros(problem.outputs.size, real_dtype())
    if not is_continuous(walker.opened(jax.make_jaxpr(flat)(output))):
        return False, None
    slopes = jax.jacfwd(flat)
    return True, None if depends_on(slopes, output) else np.asarray(jax.jit(slopes)(output), float)


@remembered
def _deciding(problem: Problem, function: OfOutput) -> Problem | None:
    """Make the problem that pays some statistics, and whose sites include their decisions."""
    return problem.paying_with_jumps(lambda _, y: flat_statistics(problem, function, None, y))

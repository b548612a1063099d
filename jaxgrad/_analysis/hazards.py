"""What a model's form shows besides its sites: frozen draws, cusps, and lasting differences."""

import jax
import numpy as np

from jaxgrad._analysis.dependence import reweighted_discrete
from jaxgrad._analysis.sites import Classification, classify_sites
from jaxgrad._ir import walker
from jaxgrad._ir.location import Location
from jaxgrad._ir.primitives import row_named, row_of
from jaxgrad._ir.program import Node, Program, Value
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


@remembered
def frozen_draws(problem: Problem) -> list[Location]:
    """Give the lines at which a model draws with a key that is the same in every replication."""
    equations = walker.equations(problem.trace.jaxpr)
    if not any(row_named(equation.primitive.name).is_random for equation in equations):
        return []
    reach = classify_sites(problem).reach
    draws = (node for node in reach.dataflow.nodes if row_of(node).is_random)
    return [n.location for n in draws if n.outputs[0] in reach.live - reach.random]


@remembered
def has_cusp(problem: Problem) -> bool:
    """Tell whether a draw passes through a root of something that may reach zero."""
    return _has_power_below(problem, 1)


def has_steep_slope(problem: Problem) -> bool:
    """Tell whether a draw passes through a power whose second derivative may be unbounded."""
    return _has_power_below(problem, 2)


def _has_power_below(problem: Problem, limit: float) -> bool:
    reach = classify_sites(problem).reach

    def is_low(node: Node) -> bool:
        power = node.inputs[1].constant if node.name == "pow" else None
        if not isinstance(power, np.ndarray):
            return node.name in ("sqrt", "cbrt", "pow")
        return bool(((power > 0) & (power < limit) & (power != 1)).any())

    powers = filter(is_low, reach.dataflow.nodes)
    return any(n.inputs[0] in reach.dense and n.outputs[0] in reach.live for n in powers)


@remembered
def lasting_entries(problem: Problem) -> list[str]:
    """List the state's entries that draws add to and nothing resets, such as a running total."""
    found = classify_sites(problem)
    paths = [path for path, _ in jax.tree.leaves_with_path(problem.core.abstract_step[0])]
    return [
        f"state{jax.tree_util.keystr(path)}"
        for path, before, after in zip(paths, found.step.state, found.step.following, strict=True)
        if after in found.reach.random and _never_forgets(before, after, found.step.program)
    ]


def _never_forgets(before: Value, after: Value, program: Program) -> bool:
    keeping = {before}
    for node in program.nodes:
        if node.name == "select_n":
            keeps = keeping.issuperset(node.inputs[1:])
        else:
            is_linear = row_of(node).effect in ("copy", "sum", "product", "quotient")
            is_own = row_of(node).pattern in ("entrywise", "adds", "mixes") and node.name != "neg"
            keeps = is_linear and is_own and not keeping.isdisjoint(node.inputs)
        if keeps and not (node.name == "mul" and any(map(_is_mask, node.inputs))):
            keeping.update(node.outputs)
    return after in keeping


def _is_mask(value: Value) -> bool:
    return not value.is_real or bool(value.node and value.node.name == "convert_element_type")


@remembered
def steers_a_continuum(problem: Problem) -> bool:
    """Tell whether a choice both reads and moves real numbers that keep their past.

    A policy in a physical system does, and so does a Metropolis step. Two paths that choose
    differently never become equal again. Counts can, and so can a number that a kink cuts off, as
    it does a queue's wait, or that a threshold resets.
    """
    found = classify_sites(problem)
    step, flow = found.step, found.reach.dataflow
    draws = [step.draws[name] for name in reweighted_discrete(problem)]
    by_laws, by_sites = (_continuum(found, may_reset) for may_reset in (True, False))
    return any(
        by_laws & flow.affecting(*node.inputs) & flow.affected_by(node.outputs) for node in draws
    ) or any(
        by_sites & flow.affecting(site.guard) & flow.affected_by([site.decision])
        for site in found.pivots
    )


def _continuum(found: Classification, may_reset: bool) -> set[Value]:
    """Give the entries of the state that keep their past, and lie on no lattice."""
    step, flow = found.step, found.reach.dataflow
    following = {a: b for a, b in zip(step.state, step.following, strict=True) if a.is_real}
    while (kept := _keeping_their_past(following, step.program, may_reset)) != following:
        following = kept
    moved = flow.moved_by(following)
    scalings = (n for n in step.program.nodes if row_of(n).effect not in ("copy", "sum", "choice"))
    scaled = flow.moved_by(v for n in scalings if not moved.isdisjoint(n.inputs) for v in n.outputs)
    return following.keys() & (found.reach.dense | scaled)


def _keeping_their_past(
    following: dict[Value, Value], program: Program, may_reset: bool
) -> dict[Value, Value]:
    """Find the entries whose next value has a slope in the state, through no maximum or minimum."""
    keeping = set(following)
    for node in program.nodes:
        if node.name == "draw" or row_of(node).effect == "extreme" or row_of(node).is_flat:
            continue
        keeps = not keeping.isdisjoint(node.inputs)
        if not may_reset and node.name == "select_n":
            keeps = keeping.issuperset(node.inputs[1:])
        if keeps and (may_reset or not (node.name == "mul" and any(map(_is_mask, node.inputs)))):
            keeping.update(value for value in node.outputs if value.is_real)
    return {before: after for before, after in following.items() if after in keeping}

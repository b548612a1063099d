"""Every place at which a model's path may jump as theta moves, known before any run."""

import collections
import dataclasses
import enum
import functools
from collections.abc import Hashable, Iterator

import numpy as np

from jaxgrad._analysis import pivots
from jaxgrad._analysis.abstract.constants import entries_read
from jaxgrad._analysis.kinks import Kinks
from jaxgrad._analysis.step import StepProgram, is_built_in, read_step
from jaxgrad._ir.builder import CALLBACKS
from jaxgrad._ir.guards import RULES
from jaxgrad._ir.location import Location
from jaxgrad._ir.program import Node, Site, Value
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem

_CONTINUOUS = frozenset(
    """
    add add_any sub neg mul square sqrt rsqrt cbrt abs max min clamp exp exp2 expm1 log log1p pow
    sin cos sinh cosh tanh asin acos atan asinh acosh atanh logistic erf erfc erf_inv lgamma digamma
    reduce_sum reduce_prod reduce_max reduce_min cumsum cumprod cummax cummin cumlogsumexp
    dot_general conv_general_dilated broadcast_in_dim reshape squeeze transpose rev pad tile
    concatenate stack split unstack slice dynamic_slice dynamic_update_slice select_n gather
    scatter scatter-add stop_gradient scan while library draw gate custom_derivative random_gamma
    """.split()  # noqa: SIM905
)
GENERATORS = ("random_bits", "threefry2x32", "rng_bit_generator", "random_gamma", "random_poisson")
_SINGULAR = {"div": 1, "integer_pow": 0, "log": 0, "rsqrt": 0, "pow": 0}  # at 0 in this operand


class Verdict(enum.Enum):
    """What a site whose guard moves with theta means for a gradient."""

    HARMLESS = "nothing jumps there"
    FIXED = "no random input reaches it, so it changes only at isolated values of theta"
    STAIRCASE = "only discrete inputs reach it, so the expectation is a staircase"
    HIDDEN = "it cannot be followed"
    AUTHORED = "it is left to the custom derivative around it"
    OPEN = "the path may jump there"


@dataclasses.dataclass(frozen=True, eq=False)
class Classification:
    """The sites of a problem, along a path on which the inputs `held` keep their outcomes.

    Attributes:
        verdicts: For each site that moves and that can affect the output.
        still: The other sites that the inputs can flip.
        pivots: For each open site.
        detours: Where the model's author has set a derivative that reaches the output. That may be
            the jumps' own term.
        doubtful: Whether the path may jump in a way that no site shows.
    """

    step: StepProgram
    reach: "Reach"
    verdicts: dict[Site, Verdict]
    unmoved: list[Site]
    pivots: dict[Site, pivots.Pivots]
    custom_derivatives: list[Location]
    doubtful: bool

    def having(self, *verdicts: Verdict) -> list[Site]:
        return [site for site, verdict in self.verdicts.items() if verdict in verdicts]


def classify_sites(problem: Problem, held: tuple[str, ...] = ()) -> Classification:
    """A problem that only extends or resizes another shares its sites."""
    return _classify(problem.core, tuple(name for name in held if name not in problem.discrete))


@remembered
def _classify(problem: Problem, held: tuple[str, ...]) -> Classification:
    step = read_step(problem, held)
    reach = Reach(step, problem.recursion.finding == "always")
    verdicts = dict(reach.verdicts())
    opened = [site for site, verdict in verdicts.items() if verdict is Verdict.OPEN]
    unsure = frozenset(name for name in held if not problem.inspect(name, is_built_in))
    chosen = pivots.choose_pivots(step, opened, unsure) if opened else {}
    for site, found in chosen.items():
        found.route[reach.unread(site)] = pivots.IDLE
        if (found.route == pivots.IDLE).all():
            verdicts[site] = Verdict.HARMLESS if site.kind == "tie" else reach.without_density(site)
        elif (found.route >= pivots.LOCAL).any() and site.guard in reach.irreversible:
            verdicts[site] = Verdict.HIDDEN
    unmoved = [site for site in step.program.sites if site not in verdicts and reach.can_flip(site)]
    chosen = {site: found for site, found in chosen.items() if verdicts[site] is Verdict.OPEN}
    return Classification(
        step,
        reach,
        verdicts,
        unmoved,
        chosen,
        reach.custom_derivatives,
        any(map(reach.is_doubtful, reach.dataflow.nodes)),
    )


class Reach:
    """What theta and the inputs reach in a step, and what reaches its cost."""

    def __init__(self, step: StepProgram, trust_derivatives: bool) -> None:
        self.step, self.dataflow, self._trust = step, step.dataflow(), trust_derivatives
        draws = {name: node.outputs[0] for name, node in step.draws.items()}
        continuous = [draws[name] for name in pivots.continuous_inputs(step)]
        self.moving, self.dense = (
            self.dataflow.moved_by(step.theta),
            self.dataflow.moved_by(continuous),
        )
        self.random, self.live = (
            self.dataflow.affected_by(draws.values()),
            self.dataflow.affecting(step.cost),
        )
        self._kinks = functools.cache(Kinks)
        self._decisions: dict[Site, list[Value]] = collections.defaultdict(list)

    @functools.cached_property
    def irreversible(self) -> set[Value]:
        """The values whose slopes in all the inputs reverse mode cannot give."""
        walls = (node for node in self.dataflow.nodes if node.name in {"while", *CALLBACKS})
        return self.dataflow.moved_by(v for node in walls for v in node.outputs if v in self.dense)

    @functools.cached_property
    def keyed(self) -> set[Value]:
        """The values that draws of `jax.random` reach."""
        draws = (node for node in self.dataflow.nodes if node.name in GENERATORS)
        return self.dataflow.affected_by(value for node in draws for value in node.outputs)

    @functools.cached_property
    def custom_derivatives(self) -> list[Location]:
        custom_derivatives = (
            node for node in self.dataflow.nodes if node.name == "custom_derivative"
        )
        marked = [node for node in custom_derivatives if not self.moving.isdisjoint(node.inputs)]
        heard = [n for n in marked if self.step.cost in self.dataflow.moved_by(n.outputs)]
        return [] if self._trust else [node.location for node in heard]

    def verdicts(self) -> Iterator[tuple[Site, Verdict]]:
        listed = [
            (program, line)
            for outer in (self.step.start, self.step.program)
            for program, line in outer.nested()
            if isinstance(line, Site) and line.guard in self.moving and line.decision in self.live
        ]
        deciding = {site.guard for _, site in listed if site.kind != "pole"}
        first: dict[Hashable, Site] = {}
        for program, site in listed:
            if site.kind == "pole" and not self._is_real_pole(site, deciding):
                continue
            if site in self._kinks(program):
                yield site, Verdict.HARMLESS
                continue
            twin = first.setdefault((site.kind, site.guard, site.active), site)
            self._decisions[twin].append(site.decision)
            if twin is site:
                yield site, self._verdict(site)

    def unread(self, site: Site) -> np.ndarray:
        """The entries of a comparison, and of any other on the same guard, that nothing uses."""
        decisions = self._decisions[site]
        if any(decision.dtype != bool or decision.shape != site.shape for decision in decisions):
            return np.zeros(site.size, bool)
        return ~np.any(
            [entries_read(self.step.program, decision) for decision in decisions], axis=0
        )

    def _is_real_pole(self, site: Site, deciding: set[Value]) -> bool:
        """A quotient changes sign at its pole, which matters if a decision is made from it."""
        divisor = site.guard.node
        if divisor and divisor.name == "abs":  # x / |x|
            site.guard = divisor.inputs[0]
            return True
        return site.guard in self.dense and bool(deciding & self.dataflow.moved_by([site.decision]))

    def _verdict(self, site: Site) -> Verdict:
        if site.in_custom_rule and self.custom_derivatives:
            return Verdict.AUTHORED
        if site.kind == "unknown" and site.decision in self.random:  # by a key, perhaps
            return Verdict.HIDDEN
        if site.guard not in self.dense:
            return self.without_density(site)
        return Verdict.HIDDEN if site.in_while or site.kind == "unknown" else Verdict.OPEN

    def without_density(self, site: Site) -> Verdict:
        if site.guard not in self.random or (site.kind == "tie" and not self._may_rest(site)):
            return Verdict.FIXED
        return Verdict.HIDDEN if site.in_while or site.guard in self.keyed else Verdict.STAIRCASE

    def _may_rest(self, site: Site) -> bool:
        """Whether a tie made from keyed draws has a kink before it, as in `maximum(x, 0) == 0`."""
        kinks = (
            n
            for n in self.dataflow.nodes
            if n.name in ("max", "min", "clamp", "select_n", "library")
        )
        moved = (n.outputs[0] for n in kinks if n.outputs[0] in self.moving)
        return site.guard in self.keyed and site.guard in self.dataflow.moved_by(moved)

    def can_flip(self, site: Site) -> bool:
        if site.kind in ("pole", "unknown") or site.in_while or site.guard in self.moving:
            return False
        operands = (
            site.guard.node.inputs if site.kind == "draw" and site.guard.node else [site.guard]
        )
        return site.decision in self.live and not self.dense.isdisjoint(operands)

    def is_doubtful(self, node: Node) -> bool:
        if self.moving.isdisjoint(node.inputs) or self.live.isdisjoint(node.outputs):
            return False
        if node.location.is_smooth:
            return node.location.is_in("_interp")  # its table may have a step
        if node.name in _SINGULAR and not _is_positive_power(node):  # as in x / sqrt(x * x)
            operand = node.inputs[_SINGULAR[node.name]]
            kinked = operand.node and operand.node.name in ("abs", "max", "min", "sqrt")
            return bool(kinked) and operand in self.moving
        return node.name not in _CONTINUOUS and node.name not in RULES


def _is_positive_power(node: Node) -> bool:
    power = node.inputs[1].constant if node.name == "pow" else node.params.get("y")
    return isinstance(power, int | np.ndarray) and bool(np.all(power > 0))

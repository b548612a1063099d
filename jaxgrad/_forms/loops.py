"""Decides whether a plain function's own loop becomes its recursion, or it stays one step."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.interpreters import partial_eval

from jaxgrad._analysis.dependence import reweighted_discrete
from jaxgrad._analysis.pivots import DISTANT
from jaxgrad._analysis.plan import plan_for
from jaxgrad._analysis.reach import Reach
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._analysis.step import read_step
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import Array, PyTree, real_dtype
from jaxgrad._forms.base import Fit
from jaxgrad._ir import walker
from jaxgrad._ir.program import Node
from jaxgrad._model.open_ended import OpenEndedRecursion
from jaxgrad._model.problem import Problem, Recursion
from jaxgrad._transforms import graph, laws, lifting, while_loops
from jaxgrad._transforms.keyed_draws import NoiseSource
from jaxgrad._transforms.recursions import as_recursion, places_of
from jaxgrad._transforms.rows import Obstacle, every_position
from jaxgrad._transforms.step_graph import Input, StepGraph
from jaxgrad.dist._marker import MARK

_FEWEST_ROUNDS = 12  # With fewer rounds, one step with a term for every level has less variance.
_MOST_COMPARED = 10**5  # A function with up to so many uniforms is analysed both ways.


def abstract(theta: PyTree) -> PyTree:
    """Give theta's shapes in the working precision, for a trace that needs no values."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(jax.numpy.shape(x), real_dtype()), theta)


def has_custom_derivatives(problem: Problem) -> bool:
    """Tell whether the author has set a derivative that matters, which may be a jump's term."""
    return bool(Reach(read_step(problem, ())).custom_derivatives)


@dataclasses.dataclass
class Function:
    """A function of theta's leaves and of arrays of noise, and the recursions that it may become.

    Attributes:
        outputs: The structure of its result.
        fields: For each of those recursions.
        keeps_places: Whether each uniform must keep its place in the one source.
        limit: That of its `while` loop, if a scan stands for one.
        is_bounded: Whether that limit is the length of the noise that the loop reads.
    """

    graph: graph.Graph
    sources: Sequence[NoiseSource]
    outputs: Any
    fields: dict[str, Any]
    keeps_places: bool = False
    limit: int | None = None
    is_bounded: bool = False

    @classmethod
    def traced(
        cls,
        function: Callable[..., list[Array]],
        theta: PyTree,
        sources: Sequence[NoiseSource],
        **rest: Any,
    ) -> "Function":
        types = {"digits": jax.numpy.int32}
        noises = [jax.ShapeDtypeStruct(s.shape, types.get(s.noise, real_dtype())) for s in sources]
        return cls.of(
            jax.make_jaxpr(function)(jax.tree.leaves(abstract(theta)), noises), sources, **rest
        )

    @classmethod
    def of(cls, trace: Any, sources: Sequence[NoiseSource], **rest: Any) -> "Function":
        body = walker.opened(trace)
        jaxpr = partial_eval.dce_jaxpr(body.jaxpr, True, instantiate=True)[0]
        return cls(graph.read(body._replace(jaxpr=jaxpr)), sources, **rest)

    def in_one_step(self) -> Recursion:
        split = len(self.graph.inputs) - len(self.sources)
        inputs = list(map(Input, self.graph.inputs[split:], self.sources))
        step = StepGraph(self.graph.inputs[:split], [], self.graph.outputs, self.graph.effects)
        return self._recursion(laws.tidied(step.rewired({}, inputs)))

    def fitted(self, at: Fit, whole: Callable[[], Recursion]) -> Problem:
        """Choose the reading that should be more efficient: lifted, or `whole` in one step."""

        def unlifted(note: str = "") -> Problem:
            variants = {**(plain := whole()).variants, "long run": self._long_run}
            return at(dataclasses.replace(plain, note=note, variants=variants))

        if not self._loop:
            bounded = self._with_a_bounded_while()
            return bounded.fitted(at, whole) if bounded else at(whole())
        has_laws = walker.uses(walker.bodies(self._loop.params["equation"])[0].jaxpr, MARK)
        if self._loop.params["length"] < (2 if has_laws or self.limit else _FEWEST_ROUNDS):
            return unlifted()
        try:
            step = self._lifted
        except Obstacle as obstacle:
            return unlifted(f"the loop at {self._loop.location} is not lifted, as {obstacle}")
        recursion = self._recursion(step)
        if self.keeps_places:
            recursion = dataclasses.replace(
                recursion, variants={**recursion.variants, "as written": whole}
            )
        lifted = at(recursion)
        if self.limit or lifted.size > _MOST_COMPARED:
            return lifted
        plan = plan_for(lifted)
        if step.indexes_theta and not (plan.groups or reweighted_discrete(lifted)):
            return unlifted()  # Each step would add a whole theta's worth to a reverse pass.
        if plan.by(DISTANT) and _has_levels(other := unlifted()):
            return other
        return lifted

    def _with_a_bounded_while(self) -> "Function | None":
        """Make a scan of a `while` loop that reads noise drawn before it, a row in each round."""
        nodes, noise = graph.ordered(self.graph.outputs), self.graph.inputs[-len(self.sources) :]
        random = graph.following(noise, nodes)
        loops = [node for node in nodes if node.name == "while" and not node.location.within]
        if self.limit or self.graph.effects or len(loops) != 1:
            return None
        (loop,) = loops
        consts = random.intersection(loop.inputs[: -len(loop.outputs)])
        if (rounds := max((size for value in consts for size in value.shape), default=0)) < 2:
            return None

        def as_a_scan(*operands: Array) -> list[Array]:
            tests = []

            def rule(node: Node, inputs: list[Array]) -> Sequence[Array]:
                if node is not loop:
                    return node.apply(*inputs)
                scan = functools.partial(while_loops.as_a_scan, loop.params["equation"], rounds)
                last, found = graph.at_line(loop.params["line"], scan, inputs)
                tests.append(found)
                return last

            given = dict(zip(self.graph.inputs, operands, strict=True))
            return [*graph.run(self.graph.outputs, given, rule=rule), *tests]

        shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in self.graph.inputs)
        found = Function.of(
            jax.make_jaxpr(as_a_scan)(*shapes), self.sources, outputs=None, fields={}
        )
        return dataclasses.replace(self, graph=found.graph, limit=rounds, is_bounded=True)

    @functools.cached_property
    def _loop(self) -> Any:
        return lifting.main_loop(self.graph, self.sources)

    @functools.cached_property
    def _lifted(self) -> StepGraph:
        step = lifting.lift(self.graph, self.sources, self._loop, bool(self.limit))
        if self.keeps_places:
            step = dataclasses.replace(step, inputs=list(map(_placed, step.inputs)))
        return laws.tidied(step)

    def _long_run(self) -> Recursion:
        remedy = "Return the mean of the steps' costs from one scan, or write a Chain."
        try:
            if self._loop and self._lifted.is_steady:
                return self._recursion(self._lifted)
        except Obstacle as obstacle:
            raise NotApplicableError(
                f"Its loop has no steady state, as {obstacle}. {remedy}"
            ) from None
        raise NotApplicableError(
            f"This function has no steady state: it is not the sum of a loop's like steps. {remedy}"
        )

    def _recursion(self, step: StepGraph, is_scored: bool = False) -> Recursion:
        own = step if is_scored or self.keeps_places else laws.with_shared_noise(step)
        recursion = as_recursion(own, self.outputs, is_scored, **self.fields)
        variants: dict[Any, Callable[[], Recursion]] = {}
        if step.horizon > 1 and not step.is_steady:
            variants["long run"] = self._long_run
        if self.keeps_places:
            size = self.graph.inputs[-1].size
            return dataclasses.replace(
                recursion, places=places_of(step), size=size, variants=variants
            )
        if not is_scored:
            variants["scored"] = functools.partial(self._recursion, step, True)
        recursion = dataclasses.replace(recursion, variants=variants)
        if not self.limit or self.is_bounded:
            return recursion
        return OpenEndedRecursion.of(
            recursion,
            f"the while_loop at {self._loop.location} did not end in max_steps = {self.limit:,} "
            "rounds. Check its condition, or raise that.",
        )


def _placed(each: Input) -> Input:
    """Give an input that is a whole source of noise the positions of that source."""
    if each.first is not None:
        return each
    positions = every_position(each.value)
    return each._replace(first=positions, stride=0 * positions)


def _has_levels(problem: Problem) -> bool:
    """Tell whether every jump of a problem has a level that can be solved for."""
    return not (plan_for(problem).sampled or classify_sites(problem).having(Verdict.HIDDEN))

"""A function of a key as nested blocks: a graph for each body that draws, with its samples."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from jaxgrad._ir import walker
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.location import Location, is_library_function, location_of
from jaxgrad._ir.program import Node, Value
from jaxgrad._ir.walker import Body
from jaxgrad._transforms import graph, sampler_modes, samplers
from jaxgrad._transforms.samplers import Sample


@dataclasses.dataclass(frozen=True)
class Reading:
    """How a function is to be read.

    Attributes:
        with_laws: Whether samplers with parameters become laws. If not, they stay formulas.
        attaches: Whether to drop the author's `stop_gradient`s.
    """

    with_laws: bool
    attaches: bool


class Block:
    """A block is one jaxpr. Its loops and branches have blocks too, if they must be rewritten.

    Attributes:
        banned: The samples and nodes that must stay on their keys. All blocks share it.
    """

    def __init__(
        self,
        body: Body,
        reading: Reading,
        caller: Node | None = None,
        banned: set[Any] | None = None,
    ) -> None:
        self.graph = graph.read(body, caller=caller, substitute=sampler_modes.ordinary)
        self.banned: set[Any] = set() if banned is None else banned
        nodes = graph.ordered(self.roots)
        self._simplified = dict(samplers.plain_uniforms(nodes))
        self._samples: dict[Sample, Value] = {}
        self.inner: dict[Node, list[Block]] = {}
        for node in nodes:
            if (sample := samplers.recognise(node)) and (reading.with_laws or not sample.operands):
                self._samples[sample] = _stand_in(sample)
            elif reading.attaches and node.name == "stop_gradient" and not node.location.within:
                self._simplified[node.outputs[0]] = node.inputs[0]
            elif bodies := _bodies_to_open(node, reading):
                self.inner[node] = [Block(each, reading, node, self.banned) for each in bodies]

    @property
    def roots(self) -> list[Value]:
        return [*self.graph.effects, *self.graph.outputs]

    @property
    def redirect(self) -> dict[Value, Value]:
        """Map each sampler that is not banned to a node named "sample" that stands for it."""
        allowed = (item for item in self._samples.items() if item[0] not in self.banned)
        return self._simplified | {sample.node.outputs[0]: value for sample, value in allowed}

    @property
    def nodes(self) -> list[Node]:
        return graph.ordered(self.roots, self.redirect)

    def run(
        self, operands: Sequence[Any], rule: Callable[[Node, list[Any]], Sequence[Any]], **lift: Any
    ) -> list[Any]:
        given = dict(zip(self.graph.inputs, operands, strict=True))
        return graph.run(self.roots, given, self.redirect, rule, **lift)[len(self.graph.effects) :]

    def nested(
        self, endless: Collection[Node] = (), loops: tuple[Node, ...] = ()
    ) -> Iterator[tuple[Node, tuple[Node, ...]]]:
        """List every node at any depth, with the loops around it.

        A `while` loop is entered only if it is among the `endless`.
        """
        for node in self.nodes:
            yield node, loops
            if node.name != "while" or node in endless:
                for block in self.inner.get(node, ())[-1 if node.name == "while" else 0 :]:
                    yield from block.nested((), loops if node.name == "cond" else (*loops, node))

    @functools.cached_property
    def steers_its_keys(self) -> bool:
        """Tell whether any key in the block is chosen or derived by a number that varies."""
        makers = (node for node, _ in self.nested() if any(map(graph.is_key, node.outputs)))
        operands = (value for node in makers for value in node.inputs if not graph.is_key(value))
        return any(constant_of(value) is None for value in operands)


def _stand_in(sample: Sample) -> Value:
    inputs = [*sample.keys, *sample.operands]
    node = Node("sample", sample.function, inputs, {"sample": sample}, sample.node.scope)  # type: ignore[arg-type]
    node.outputs = [Value(v.shape, v.dtype, node=node) for v in sample.node.outputs]
    return node.outputs[0]


def _bodies_to_open(node: Node, reading: Reading) -> list[Body]:
    if node.name not in ("scan", "cond", "while") or node.params.get("branches_platforms"):
        return []
    bodies = walker.bodies(node.params["equation"])
    if node.name == "while":  # The test, and then the body.
        bodies = [walker.opened(node.params[name]) for name in ("cond_jaxpr", "body_jaxpr")]
        if bodies[0].jaxpr.outvars[0].aval.shape or node.location.is_in("_poisson", "binomial"):
            return []
    inside = [e for body in bodies for e in walker.equations(body.jaxpr)]
    has_keys = any(graph.is_key(v.aval) for e in inside for v in (*e.invars, *e.outvars))
    detaches = reading.attaches and any(e.primitive.name == "stop_gradient" for e in inside)
    return bodies if has_keys or detaches or any(map(graph.is_key, node.inputs)) else []


def sets_derivatives(body: Body) -> bool:
    """Tell whether a function's author may have set a derivative, by `stop_gradient` or a rule."""
    for equation in body.jaxpr.eqns:
        name, inner = equation.primitive.name, walker.bodies(equation)
        location = location_of(equation, Location())
        if location.ours or (inner and is_library_function(inner[0])):
            continue
        if name == "stop_gradient" and not location.within:
            return True
        if name in ("custom_jvp_call", "custom_vjp_call") or any(map(sets_derivatives, inner)):
            return True
    return False

"""What theta and the inputs reach in a model's step, and what reaches its cost."""

import functools

import numpy as np

from jaxgrad._analysis.pivots import continuous_inputs
from jaxgrad._analysis.step import StepProgram
from jaxgrad._ir.location import Location
from jaxgrad._ir.primitives import is_idle, row_of
from jaxgrad._ir.program import Node, Site, Value


class Reach:
    """Sets of a step's values, over a whole run.

    Attributes:
        lines: Every line, with the program that it is in.
        moving: The values that have a slope in theta.
        dense: Those that have a slope in a continuous input, and so may have a density.
        random: Those that any input affects.
        live: Those that affect the cost.
    """

    def __init__(self, step: StepProgram) -> None:
        self.step, self.dataflow = step, step.dataflow()
        self.lines = [*step.start.nested(), *step.program.nested()]
        draws = {name: node.outputs[0] for name, node in step.draws.items()}
        self.moving = self.dataflow.moved_by(step.theta)
        self.dense = self.dataflow.moved_by(draws[name] for name in continuous_inputs(step))
        self.random = self.dataflow.affected_by(draws.values())
        self.live = self.dataflow.affecting(step.cost)

    @functools.cached_property
    def has_while(self) -> bool:
        """Tell whether the model has a loop of its own whose length is not fixed."""
        return any(node.name == "while" for node in self.dataflow.nodes)

    @functools.cached_property
    def irreversible(self) -> set[Value]:
        """Give the values whose slopes in all the inputs reverse mode cannot give."""
        walls = (n for n in self.dataflow.nodes if n.name == "while" or row_of(n).is_foreign)
        return self.dataflow.moved_by(v for node in walls for v in node.outputs if v in self.dense)

    @functools.cached_property
    def keyed(self) -> set[Value]:
        """Give the values that draws of `jax.random` reach."""
        draws = (node for node in self.dataflow.nodes if row_of(node).is_random)
        return self.dataflow.affected_by(value for node in draws for value in node.outputs)

    @functools.cached_property
    def custom_derivatives(self) -> list[Location]:
        """Find where the model's author has set a derivative in theta that reaches the cost."""
        return [node.location for node in self._ruled if self._is_heard(node)]

    @functools.cached_property
    def detachments(self) -> list[Location]:
        """Find the `stop_gradient` calls that reach the cost, outside any rule of the author's."""
        stops = (n for n in self._ruled if n.params["detaches"] and not n.scope.in_custom_rule)
        return [node.location for node in stops if self._is_heard(node)]

    @functools.cached_property
    def may_rest_on_a_cusp(self) -> bool:
        """Tell whether a value that theta moves may stay at a point of infinite slope.

        It takes a kink, a count or the state to put it there, as in `sqrt(maximum(v, 0))`.
        """
        nodes = self.dataflow.nodes
        steep = [n.inputs[0] for n in nodes if _is_steep(n) and n.outputs[0] in self.moving]
        causes = self.dataflow.affecting(*steep)
        return bool(steep) and any(
            value in self.step.state
            or not value.is_real
            or (value.node and row_of(value.node).continuity != "smooth")
            or (value.node and len(value.node.outputs) > 1 and value.node.name == "draw")
            or (isinstance(value.constant, np.ndarray) and value.shape and not value.constant.all())
            for value in causes
        )

    def may_rest(self, value: Value) -> bool:
        """Tell whether a value follows a kink, and so may stay put as `maximum(x, 0)` does."""
        return value in self._after_kinks

    def can_flip(self, site: Site) -> bool:
        """Tell whether a continuous input can change a decision that theta does not move."""
        if site.kind == "unknown" or site.in_while or site.guard in self.moving:
            return False
        operands = (
            site.guard.node.inputs if site.kind == "draw" and site.guard.node else [site.guard]
        )
        return site.decision in self.live and not self.dense.isdisjoint(operands)

    @functools.cached_property
    def _ruled(self) -> list[Node]:
        ruled = (node for node in self.dataflow.nodes if node.name == "custom_derivative")
        return [node for node in ruled if not self.moving.isdisjoint(node.inputs)]

    def _is_heard(self, node: Node) -> bool:
        return self.step.cost in self.dataflow.moved_by(node.outputs)

    @functools.cached_property
    def _after_kinks(self) -> set[Value]:
        def is_kink(node: Node) -> bool:
            row = row_of(node)
            is_flat_in_parts = row.continuity != "smooth" or row.picks_entries
            return (is_flat_in_parts and node.name != "abs") or node.name == "library"

        masks = (v for n in self.dataflow.nodes if n.name == "mul" for v in n.outputs if _masks(n))
        results = (v for node in self.dataflow.nodes if is_kink(node) for v in node.outputs)
        return self.dataflow.moved_by(v for v in (*results, *masks) if v in self.moving)


def _masks(product: Node) -> bool:
    """Tell whether a factor of a product is a decision, cast to a float."""
    casts = (v.node for v in product.inputs if v.node and v.node.name == "convert_element_type")
    return any(not cast.inputs[0].is_real for cast in casts)


def _is_steep(node: Node) -> bool:
    return row_of(node).is_steep and not is_idle(node)

"""Lifts a function's own loop to a recursion, so that every method can work step by step.

The loop's carry becomes the state, and the noise of each round the step's inputs. Code before the
loop is cut into rows (`rows`), and code after it into accumulators (`paths`). Running totals become
costs where the output is affine in them (`totals`). What is left of the output is a final cost.

For example, `scan(step, x0, -log(u))[1].mean()` becomes the chain with the state x, the input
`u[t]`, and the cost `step(x, -log(u[t]))[1]`.

Draws before the loop get a step of their own (`first_step`). Every operation is the function's own,
on the same numbers, so the output is the same but for the rounding of sums.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, real_dtype
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph, paths, totals
from jaxgrad._transforms.cutting import Columns, Cutter, OutsideReader
from jaxgrad._transforms.first_step import with_a_first_step
from jaxgrad._transforms.graph import Graph
from jaxgrad._transforms.keyed_draws import NoiseSource
from jaxgrad._transforms.loop_body import LoopBody
from jaxgrad._transforms.paths import Accumulator
from jaxgrad._transforms.rows import Obstacle, Rows
from jaxgrad._transforms.step_graph import Entry, Input, StepGraph

_LONGEST_BESIDE = 32  # Another loop may have so many rounds, since each step would run it again.


def main_loop(function: Graph, sources: Sequence[NoiseSource]) -> Node | None:
    """Find the longest scan that anything random enters."""
    nodes = graph.ordered([*function.effects, *function.outputs])
    random = graph.following(function.inputs[-len(sources) :], nodes)
    loops = (node for node in nodes if node.name == "scan" and not random.isdisjoint(node.inputs))
    return max(loops, key=lambda node: node.params["length"], default=None)


def lift(
    function: Graph, sources: Sequence[NoiseSource], loop: Node, is_endless: bool
) -> StepGraph:
    """Lift a loop to the step of a recursion, or raise `Obstacle`.

    The function's inputs are theta's leaves, and then the sources of noise.

    Args:
        is_endless: Whether the loop stands for a `while`, whose tests are the last output.
    """
    if function.effects:
        raise Obstacle("it has a side effect", function.effects[0].node)
    for node in graph.ordered(function.outputs):
        is_long = node.name == "while" or node.params.get("length", 0) > _LONGEST_BESIDE
        if node is not loop and is_long:
            raise Obstacle("there is another loop", node)
    try:
        return _Lifting(function, sources, loop, is_endless).step()
    except RecursionError:
        raise Obstacle("too much code lies between it and its draws") from None


class _Lifting:
    """The work on one loop, as a pipeline of which each stage returns a new step.

    Only the `cutter` and the `columns` change: they remember the rows and the inputs that have been
    asked of them, so that each is made once.
    """

    def __init__(
        self, function: Graph, sources: Sequence[NoiseSource], loop: Node, is_endless: bool
    ) -> None:
        split = len(function.inputs) - len(sources)
        self.theta, self.loop, self.body = function.inputs[:split], loop, LoopBody(loop)
        self.length, self.outputs = self.body.length, function.outputs[: -1 if is_endless else None]
        self.test = self.body.stacked[function.outputs[-1]] if is_endless else None
        self.columns = Columns(dict(zip(function.inputs[split:], sources, strict=True)))
        nodes = graph.ordered([*self.body.results, *function.outputs])
        self.cutter = Cutter(nodes, loop, self.theta, self.columns)
        self.cutter.stacked = self.body.stacked

    def step(self) -> StepGraph:
        rows = self._rows_read()
        entries, running = self._carry()
        draft = self._draft(entries, list(running.values()))
        draft = self._reading_rows(draft, rows | {v: graph.zeros_like(v) for v in running})
        timed = list(self.columns.inputs)
        draft = _without_dead_state(self._with_outer_draws(draft))
        self.columns.require_separate()
        whole = [Input(v, s) for v, s in self.columns.sources.items() if v not in self.columns.cut]
        counts_rounds = any(entry.value is self.cutter.round for entry in draft.state)
        draft = dataclasses.replace(
            draft,
            is_steady=not (draft.final or counts_rounds),
            indexes_theta=self.cutter.indexes_theta,
        )
        step = with_a_first_step(draft, timed, self.columns.inputs[len(timed) :] + whole)
        _require_worthwhile(step, self.length, {each.value for each in timed})
        return step

    # The loop itself

    def _rows_read(self) -> dict[Value, Value]:
        """For each row that the body reads of an outer array, give how a step computes it."""
        found, cutter = {}, self.cutter
        for row, value in zip(self.body.rows, self.body.scanned, strict=True):
            rows = Rows.along(value.shape, 0, self.loop.params["reverse"]).map(lambda p: p[0, ...])
            found[row] = cutter.rows(value, rows)
        reads = self.body.reads_by_the_round()
        cutter.indexes_theta |= any(n.inputs[0] in cutter.moving - cutter.random for n in reads)
        reads = [node for node in reads if node.inputs[0] in cutter.random]
        for node, positions in zip(reads, self.body.positions(reads), strict=True):
            if (fitted := Rows.fitted(positions, range(self.length))) and fitted.stride.all():
                found[node.outputs[0]] = cutter.rows(node.inputs[0], fitted)
        return found

    def _carry(self) -> tuple[dict[Value, Entry], dict[Value, Accumulator]]:
        """Split the carry into the state, by the loop's result, and the totals, by their carry."""
        entries, running, body = {}, {}, self.body
        for place, (value, first) in enumerate(zip(body.carried, body.firsts, strict=True)):
            result, following = self.loop.outputs[place], body.followings[place]
            if totals.is_total(value, following, body.results[:place] + body.results[place + 1 :]):
                running[value] = Accumulator(result, first, following, range(self.length))
            else:
                entries[result] = Entry(value, first, following)
        return entries, running

    # What the output makes of the loop

    def _draft(self, entries: dict[Value, Entry], running: list[Accumulator]) -> StepGraph:
        """Make a step that still reads whole arrays, with its costs and its final cost.

        A total in which the output is affine is paid as a cost. Any other joins the state.
        """
        accumulators = running + paths.accumulators(self.outputs, self.loop, self.cutter)
        ends = {graph.like(each.result): each for each in accumulators}
        last = {result: entry.value for result, entry in entries.items()}
        last |= {each.result: value for value, each in ends.items()}
        outputs = graph.rewired(self.outputs, last)
        at_the_end = {*last.values(), *self._late_draws(outputs)}
        sums = {value: each for value, each in ends.items() if each.combine is jnp.add}
        affine = totals.affine_totals(outputs, sums, at_the_end - sums.keys())
        paid = {value: each for value, each in sums.items() if value in affine}
        kept = [self._entry(value, each) for value, each in ends.items() if value not in paid]
        rest = graph.rewired(outputs, {value: each.first for value, each in paid.items()})
        has_final = bool(self.test) or not graph.needed(rest).isdisjoint(at_the_end)
        skipped = 0 if has_final else min((each.active.start for each in paid.values()), default=0)
        increments = {
            value: self._within(each.active, skipped, each.increment, graph.zeros_like(value))
            for value, each in paid.items()
        }
        costs, horizon = totals.linear_part(outputs, increments), self.length - skipped
        t = self.cutter.round
        counter = Entry(t, graph.zeros_like(t), graph.emit(lambda t: t + 1, t))
        return StepGraph(
            self.theta,
            [],
            costs if has_final else _to_be_averaged(costs, rest, horizon),
            state=[*entries.values(), *kept, counter],
            final=rest if has_final else [],
            stop=graph.emit(jnp.logical_not, self.test) if self.test else None,
            horizon=horizon,
            warmup=skipped,
        )

    def _late_draws(self, outputs: list[Value]) -> set[Value]:
        """Find what the outputs read of the noise that is not used until the loop is over."""
        late = set(self.columns.sources) - graph.needed(self.loop.inputs) - set(self.columns.cut)
        nodes = graph.ordered(outputs)
        return graph.following(late, nodes) & {value for node in nodes for value in node.inputs}

    def _entry(self, value: Value, accumulator: Accumulator) -> Entry:
        combined = graph.emit(accumulator.combine, value, accumulator.increment)
        return Entry(value, accumulator.first, self._within(accumulator.active, 0, combined, value))

    def _within(self, active: range, start: int, value: Value, otherwise: Value) -> Value:
        if active == range(start, self.length):
            return value
        return graph.emit(
            lambda t, a, b: jnp.where((t >= active.start) & (t < active.stop), a, b),
            self.cutter.round,
            value,
            otherwise,
        )

    # What lies before the loop and after it

    def _reading_rows(self, draft: StepGraph, rows: dict[Value, Value]) -> StepGraph:
        """Have a step read rows in place of whole arrays, and the state for earlier draws."""
        roots = graph.rewired([*draft.results, *_stops(draft)], rows)
        nodes = graph.ordered(roots)
        self.cutter.random |= (random := graph.following(self.columns.sources, nodes))
        own = [*(entry.value for entry in draft.state), *self.cutter.kept]
        varying = graph.following([*own, *(each.value for each in self.columns.inputs)], nodes)
        earlier = _border(roots, random - varying, varying)
        results = iter(graph.rewired(roots, {v: self.cutter.whole(v) for v in earlier}))
        return dataclasses.replace(
            draft,
            costs=[next(results) for _ in draft.costs],
            state=[entry._replace(following=next(results)) for entry in draft.state],
            stop=next(results, None),
        )

    def _with_outer_draws(self, draft: StepGraph) -> StepGraph:
        """Make inputs of the draws outside the loop, and keep the earlier ones in the state."""
        kept, firsts = self.cutter.kept, [entry.first for entry in draft.state]
        values = [*draft.final, *firsts, *(value for value, _ in kept.values())]
        outside = OutsideReader(self.columns, graph.ordered(values))
        state = [entry._replace(first=outside.whole(entry.first)) for entry in draft.state]
        state += [Entry(v, outside.rows(whole, Rows.fixed(p)), v) for v, (whole, p) in kept.items()]
        final = list(map(outside.whole, draft.final))
        # The state must also hold whatever the final cost reads of the earlier draws.
        noise = {*self.columns.sources, *(each.value for each in self.columns.inputs)}
        early, nodes = noise & graph.needed([entry.first for entry in state]), graph.ordered(final)
        late = graph.following({*noise - early, *(entry.value for entry in state)}, nodes)
        held = {
            v: graph.like(v) for v in _border(final, graph.following(early, nodes) - late, late)
        }
        state += [Entry(value, first, value) for first, value in held.items()]
        return dataclasses.replace(draft, state=state, final=graph.rewired(final, held))


def _to_be_averaged(costs: list[Value], offsets: list[Value], horizon: int) -> list[Value]:
    """Give costs whose mean over the horizon is the sum of the given costs plus the offsets."""

    def scaled(cost: Array, offset: Array) -> Array:
        return horizon * cost.astype(real_dtype()) + offset

    return list(map(functools.partial(graph.emit, scaled), costs, offsets))


def _stops(step: StepGraph) -> list[Value]:
    return [step.stop] if step.stop else []


def _without_dead_state(step: StepGraph) -> StepGraph:
    """Drop the entries of the state on which no cost and no stop depends."""
    live: list[Entry] = []
    while True:
        used = graph.needed([*step.costs, *_stops(step), *step.final, *(e.following for e in live)])
        if live == (live := [entry for entry in step.state if entry.value in used]):
            return dataclasses.replace(step, state=live)


def _border(roots: Sequence[Value], inside: set[Value], beyond: set[Value]) -> list[Value]:
    """List the values of one set that are roots, or that the nodes of another read."""
    readers = (node for node in graph.ordered(roots) if not beyond.isdisjoint(node.outputs))
    read = [*roots, *(value for node in readers for value in node.inputs)]
    return [value for value in dict.fromkeys(read) if value in inside]


def _require_worthwhile(step: StepGraph, length: int, timed: set[Value]) -> None:
    """Refuse a lifting that would not pay, since every step makes all draws and has all state."""
    own = sum(each.value.size for each in step.inputs if each.value in timed)
    others = sum(each.value.size for each in step.inputs) - own
    if not own:
        raise Obstacle("its rounds make no draws of their own")
    if others > 8 * own + 16 and others >= length / 4:
        raise Obstacle("too many draws lie outside its rounds")
    if any(np.dtype(e.value.dtype).kind == "c" for e in step.state if not graph.is_key(e.value)):
        raise Obstacle("it carries complex numbers")

"""Lifts a function's own loop to a recursion, so that every method can work step by step.

The loop's carry becomes the state, and the noise of each round the step's inputs. Code before the
loop is cut into rows (`rows`), and code after it into accumulators (`paths`). Running totals become
costs where the output is affine in them (`totals`). What is left of the output is a final cost.

For example, `scan(step, x0, -log(u))[1].mean()` becomes the chain with the state x, the input
`u[t]`, and the cost `step(x, -log(u[t]))[1]`.

Draws before the loop get a first step of their own, which sets the state. Every operation is the
function's own, on the same numbers, so the output is the same but for the rounding of sums.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, Packed, real_dtype
from jaxgrad._ir import walker
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph, paths, totals
from jaxgrad._transforms.cutting import Columns, Cutter, OutsideReader
from jaxgrad._transforms.graph import Graph
from jaxgrad._transforms.keyed_draws import NoiseSource
from jaxgrad._transforms.paths import Accumulator
from jaxgrad._transforms.rows import Obstacle, Rows, every_position, with_a_mark_for_filling
from jaxgrad._transforms.samplers import NOISES
from jaxgrad._transforms.step_graph import Entry, Input, StepGraph
from jaxgrad.engine.compiling import compiled_without_optimising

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
    """The work on one loop.

    Attributes:
        entries: The state so far. A first value may still be random, and a next one read rows.
        redirect: From what the body reads of the world outside, to what a step does.
    """

    def __init__(
        self, function: Graph, sources: Sequence[NoiseSource], loop: Node, is_endless: bool
    ) -> None:
        split = len(function.inputs) - len(sources)
        self.theta, self.loop, self.length = function.inputs[:split], loop, loop.params["length"]
        self.outputs = function.outputs[: -1 if is_endless else None]
        consts, carries = walker.scan_counts(loop.params["equation"])
        self.firsts, self.scanned = loop.inputs[consts:][:carries], loop.inputs[consts + carries :]
        self.carried = list(map(graph.like, self.firsts))
        self.rows = [Value(value.shape[1:], value.dtype) for value in self.scanned]
        operands = [*loop.inputs[:consts], *self.carried, *self.rows]
        body = graph.read(walker.bodies(loop.params["equation"])[0], operands, loop)
        self.followings, self.body = body.outputs[:carries], graph.ordered(body.outputs)
        self.results = body.outputs
        self.nodes = graph.ordered([*body.outputs, *function.outputs])
        self.columns = Columns(dict(zip(function.inputs[split:], sources, strict=True)))
        self.cutter = Cutter(self.nodes, loop, self.theta, self.columns)
        self.cutter.stacked = dict(zip(loop.outputs[carries:], body.outputs[carries:], strict=True))
        self.test = self.cutter.stacked[function.outputs[-1]] if is_endless else None
        self.begun = Value((), np.dtype(bool))
        self.entries: list[Entry] = []
        self.redirect: dict[Value, Value] = {}

    def step(self) -> StepGraph:
        self._cut_the_body()
        accumulators, last = self._carry()
        accumulators += paths.accumulators(self.outputs, self.loop, self.cutter)
        last |= {each.result: graph.like(each.result) for each in accumulators}
        outputs = graph.rewired(self.outputs, last)
        sums = {last[each.result]: each for each in accumulators if each.combine is jnp.add}
        nodes = graph.ordered(outputs)
        late = graph.following(self._late_sources(), nodes) & {v for n in nodes for v in n.inputs}
        affine = totals.affine_totals(outputs, sums, {*last.values(), *late} - sums.keys())
        paid = {value: each for value, each in sums.items() if value in affine}
        for each in accumulators:
            if last[each.result] not in paid:
                self._keep(last[each.result], each)
        rest = graph.rewired(outputs, {value: each.first for value, each in paid.items()})
        has_final = bool(self.test) or not graph.needed(rest).isdisjoint({*last.values(), *late})
        skipped = 0 if has_final else min((each.active.start for each in paid.values()), default=0)
        increments = {
            value: self._within(each.active, skipped, each.increment, graph.zeros_like(value))
            for value, each in paid.items()
        }
        costs = totals.linear_part(outputs, increments)
        if has_final:
            return self._finished(costs, rest, skipped)
        count = self.length - skipped

        def mean_cost(cost: Array, offset: Array) -> Array:
            return count * cost.astype(real_dtype()) + offset

        return self._finished(
            list(map(functools.partial(graph.emit, mean_cost), costs, rest)), [], skipped
        )

    # The loop itself

    def _cut_the_body(self) -> None:
        for row, value in zip(self.rows, self.scanned, strict=True):
            rows = Rows.along(value.shape, 0, self.loop.params["reverse"]).map(lambda p: p[0, ...])
            self.redirect[row] = self.cutter.rows(value, rows)
        for node, positions in self._indexed_by_the_round():
            if (rows_read := Rows.fitted(positions, range(self.length))) and rows_read.stride.all():
                self.redirect[node.outputs[0]] = self.cutter.rows(node.inputs[0], rows_read)

    def _indexed_by_the_round(self) -> list[tuple[Node, np.ndarray]]:
        """Find reads such as `u[2 * i + 1]`, each with its positions in every round."""
        varying = graph.following([*self.carried, *self.rows], self.body)
        reads = [
            node
            for node in self.body
            if node.name in ("dynamic_slice", "gather") and node.inputs[0] not in varying
            if node.outputs[0] in varying and node.inputs[0].size >= self.length
        ]
        known = self._counters() if reads else {}
        reads = [node for node in reads if _follows_only(node.inputs[1:], known)]
        self.cutter.indexes_theta |= any(
            node.inputs[0] in self.cutter.moving - self.cutter.random for node in reads
        )
        if not (reads := [node for node in reads if node.inputs[0] in self.cutter.random]):
            return []
        carried = [value for value in self.carried if value in known]
        rows = [value for value in self.rows if value in known]
        followings = [self.followings[self.carried.index(value)] for value in carried]

        def once(carry: list[Array], row: list[Array]) -> Packed:
            given = dict(zip([*carried, *rows], [*carry, *row], strict=True))
            return graph.run(followings, given), [_positions_read(node, given) for node in reads]

        def every_round() -> list[Array]:
            start, scanned = (
                graph.run([known[v] for v in values], {}) for values in (carried, rows)
            )
            way = -1 if self.loop.params["reverse"] else 1
            return lax.scan(once, start, [array[::way] for array in scanned], self.length)[1]

        with jax.core.eval_context():
            found = compiled_without_optimising(every_round)()
        return list(zip(reads, (np.asarray(each, int) for each in found), strict=True))

    def _counters(self) -> dict[Value, Value]:
        """List the carries and the rows that follow from constants alone, each with its origin."""
        pairs = zip([*self.carried, *self.rows], [*self.firsts, *self.scanned], strict=True)
        known = {value: origin for value, origin in pairs if _follows_only([origin], {})}
        while lost := [
            value
            for value, following in zip(self.carried, self.followings, strict=True)
            if value in known and not _follows_only([following], known)
        ]:
            del known[lost[0]]
        return known

    def _carry(self) -> tuple[list[Accumulator], dict[Value, Value]]:
        """List the running totals, and the state's entry for each other result of the carry."""
        found, last = [], {}
        for place, (value, first) in enumerate(zip(self.carried, self.firsts, strict=True)):
            result, following = self.loop.outputs[place], self.followings[place]
            if totals.is_total(value, following, self.results[:place] + self.results[place + 1 :]):
                self.redirect[value] = graph.zeros_like(value)
                found.append(Accumulator(result, first, following, range(self.length)))
            else:
                self.entries.append(Entry(value, first, following))
                last[result] = value
        return found, last

    def _late_sources(self) -> set[Value]:
        """Find the sources of noise that nothing reads until the loop is over."""
        return set(self.columns.sources) - graph.needed(self.loop.inputs) - set(self.columns.cut)

    def _keep(self, value: Value, accumulator: Accumulator) -> None:
        combined = graph.emit(accumulator.combine, value, accumulator.increment)
        following = self._within(accumulator.active, 0, combined, value)
        self.entries.append(Entry(value, accumulator.first, following))

    def _within(self, active: range, start: int, value: Value, otherwise: Value) -> Value:
        if active == range(start, self.length):
            return value
        return graph.emit(
            lambda t, a, b: jnp.where((t >= active.start) & (t < active.stop), a, b),
            self.cutter.round,
            value,
            otherwise,
        )

    # What lies before it and after it

    def _finished(self, costs: list[Value], final: list[Value], skipped: int) -> StepGraph:
        counter = self.cutter.round
        self.entries.append(
            Entry(counter, graph.zeros_like(counter), graph.emit(lambda t: t + 1, counter))
        )
        tests = [self.test] if self.test else []
        in_step = self._in_the_step([*costs, *tests, *(entry.following for entry in self.entries)])
        costs, tests = in_step[: len(costs)], in_step[len(costs) :][: len(tests)]
        followings = in_step[len(costs) + len(tests) :]
        entries = [e._replace(following=f) for e, f in zip(self.entries, followings, strict=True)]
        timed = list(self.columns.inputs)
        entries, final = self._from_outside(entries, final, [*costs, *tests])
        self.columns.require_separate()
        whole = [Input(v, s) for v, s in self.columns.sources.items() if v not in self.columns.cut]
        untimed = self.columns.inputs[len(timed) :] + whole
        early = graph.needed([entry.first for entry in entries])
        has_start = any(each.value in early for each in untimed)
        if has_start:
            entries, costs, tests = self._with_a_first_step(
                entries, costs, tests, untimed, bool(final)
            )
            is_first = graph.emit(jnp.logical_not, self.begun)
            untimed = [
                each._replace(when=is_first) if each.value in early else each for each in untimed
            ]
            timed = [each._replace(first=each.first - each.stride) for each in timed]  # type: ignore[operator]
        warmup = 0 if final else skipped + has_start
        step = StepGraph(
            self.theta,
            [],
            costs,
            state=entries,
            final=final,
            stop=graph.emit(jnp.logical_not, *tests) if tests else None,
            horizon=self.length + has_start - warmup,
            warmup=warmup,
            is_steady=not final and all(entry.value is not counter for entry in entries),
            indexes_theta=self.cutter.indexes_theta,
        ).rewired({}, [*timed, *untimed])
        _require_worthwhile(step, self.length, {each.value for each in timed})
        return step

    def _in_the_step(self, roots: list[Value]) -> list[Value]:
        """Rewire values to read rows in place of whole arrays, and the state for earlier draws."""
        roots = graph.rewired(roots, self.redirect)
        nodes = graph.ordered(roots)
        self.cutter.random |= (random := graph.following(self.columns.sources, nodes))
        own = [*(entry.value for entry in self.entries), *self.cutter.kept]
        varying = graph.following([*own, *(each.value for each in self.columns.inputs)], nodes)
        earlier = _border(roots, random - varying, varying)
        return graph.rewired(roots, {value: self.cutter.whole(value) for value in earlier})

    def _from_outside(
        self, entries: list[Entry], final: list[Value], roots: list[Value]
    ) -> tuple[list[Entry], list[Value]]:
        """List the state's entries, with those for earlier draws, and the final cost."""
        kept = self.cutter.kept
        values = [
            *final,
            *(entry.first for entry in entries),
            *(value for value, _ in kept.values()),
        ]
        outside = OutsideReader(self.columns, graph.ordered(values))
        entries = [entry._replace(first=outside.whole(entry.first)) for entry in entries]
        entries += [
            Entry(v, outside.rows(whole, Rows.fixed(p)), v) for v, (whole, p) in kept.items()
        ]
        final = list(map(outside.whole, final))
        noise = {*self.columns.sources, *(each.value for each in self.columns.inputs)}
        early, nodes = (
            noise & graph.needed([entry.first for entry in entries]),
            graph.ordered(final),
        )
        late = graph.following({*noise - early, *(entry.value for entry in entries)}, nodes)
        held = {
            v: graph.like(v) for v in _border(final, graph.following(early, nodes) - late, late)
        }
        entries += [Entry(value, first, value) for first, value in held.items()]
        final = graph.rewired(final, held)
        live: list[Entry] = []
        while True:
            used = graph.needed([*roots, *final, *(entry.following for entry in live)])
            if live == (live := [entry for entry in entries if entry.value in used]):
                return live, final

    def _with_a_first_step(
        self,
        entries: list[Entry],
        costs: list[Value],
        tests: list[Value],
        untimed: list[Input],
        counts_it: bool,
    ) -> tuple[list[Entry], list[Value], list[Value]]:
        """Add a first step that makes the draws before the loop.

        Until that step, the state is the one that median draws would give.
        """

        def chosen(later: Value, first: Value) -> Value:
            return graph.emit(jnp.where, self.begun, later, first)

        typical = {each.value: _median(each) for each in untimed}
        typical |= {leaf: graph.emit(_at_rest, leaf) for leaf in self.theta}
        blanks = {value: graph.like(value) for value in typical}
        firsts = graph.rewired([entry.first for entry in entries], blanks)
        firsts = graph.rewired(firsts, {blanks[value]: typical[value] for value in typical})
        entries = [
            Entry(entry.value, first, chosen(entry.following, entry.first))
            for entry, first in zip(entries, firsts, strict=True)
        ]
        no, yes = graph.constant(np.False_), graph.constant(np.True_)
        if counts_it:
            costs = [chosen(cost, graph.zeros_like(cost)) for cost in costs]
        return [*entries, Entry(self.begun, no, yes)], costs, [chosen(test, yes) for test in tests]


def _follows_only(values: Sequence[Value], known: dict[Value, Value]) -> bool:
    leaves = (value for value in graph.needed(values) if not value.node)
    return all(value in known or isinstance(value.constant, np.ndarray) for value in leaves)


def _positions_read(node: Node, given: dict[Value, Array]) -> Array:
    positions = jnp.asarray(every_position(node.inputs[0]), jnp.int32)
    return with_a_mark_for_filling(node.outputs[0], positions, *graph.run(node.inputs[1:], given))[
        0
    ]


def _border(roots: Sequence[Value], inside: set[Value], beyond: set[Value]) -> list[Value]:
    """List the values of one set that are roots, or that the nodes of another read."""
    readers = (node for node in graph.ordered(roots) if not beyond.isdisjoint(node.outputs))
    read = [*roots, *(value for node in readers for value in node.inputs)]
    return [value for value in dict.fromkeys(read) if value in inside]


def _at_rest(x: Array) -> Array:
    """Stop a derivative here, where the analysis does not take it for the model's own doing."""
    return lax.stop_gradient(x)


def _median(each: Input) -> Value:
    law = NOISES[each.source.noise]
    return graph.emit(lambda: jnp.full(each.value.shape, law().icdf(jnp.asarray(0.5))))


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

"""Turns a function of a key into a function of arrays of noise.

Each sampler whose keys are proved to be its own gets a *source*: an array of noise with a leading
axis for each loop around it. One with parameters becomes the inverse of its law's cdf, marked with
that law. All else stays on the key, which is made from one more source.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._common.trees import Array, Packed
from jaxgrad._ir import walker
from jaxgrad._ir.program import Node
from jaxgrad._transforms import graph, key_proof
from jaxgrad._transforms.blocks import Block
from jaxgrad._transforms.samplers import Noise, Sample

# An inner loop that draws from a law with parameters is unrolled up to so many rounds.
_MOST_UNROLLED = 8
Noises = dict[Sample, list[Array]]


class NoiseSource(NamedTuple):
    """An array of noise."""

    name: str
    noise: Noise
    shape: tuple[int, ...]
    loop: Node | None = None  # This is the outermost loop around the noise.


def endless_loops(block: Block) -> list[Node]:
    """Find the function's own `while` loops that draw, outside any other loop or branch."""
    loops = (node for node in block.nodes if node.name == "while" and node in block.inner)
    return [node for node in loops if any(map(graph.is_key, node.inputs))]


class NoiseFunction:
    """`self(theta, noises)` is the function's outputs, with one array for each of `sources`.

    A `while` loop in `endless` becomes a scan up to its limit, which is only meant to be lifted.
    Its test in each round is then one more output.
    """

    def __init__(self, block: Block, endless: dict[Node, int]) -> None:
        self._block, self._endless = block, endless
        self._twins = key_proof.prove(block, endless)
        self.sources = [NoiseSource("key", "digits", (4,))]
        self._places: dict[Sample, slice] = {}
        for node, loops in block.nested(endless):
            if node.name == "sample" and self._twins[sample := node.params["sample"]] is sample:
                self._add_sources(sample, loops)

    def _add_sources(self, sample: Sample, loops: tuple[Node, ...]) -> None:
        rounds = tuple(self._endless.get(loop) or loop.params["length"] for loop in loops)
        name, outermost = f"{sample.name} at {sample.node.location}", loops[0] if loops else None
        self._places[sample] = slice(len(self.sources), len(self.sources) + len(sample.noises))
        self.sources += [
            NoiseSource(name, kind, rounds + shape, outermost) for kind, shape in sample.noises
        ]

    def __call__(self, theta: Sequence[Array], noises: Sequence[Array]) -> list[Array]:
        high, low = noises[0].astype(jnp.uint32).reshape(2, 2)
        key = jax.random.wrap_key_data(high << 16 | low, impl="threefry2x32")
        own = {sample: list(noises[self._places[twin]]) for sample, twin in self._twins.items()}
        runner = _Runner(self._endless, [])
        return [*runner.run(self._block, [*theta, key], own, depth=0), *runner.tests]


class _Runner(NamedTuple):
    """Runs blocks on given noise. `tests` gains those of the endless loop."""

    endless: dict[Node, int]
    tests: list[Array]

    def run(self, block: Block, operands: Sequence[Any], noises: Noises, depth: int) -> list[Array]:
        def rule(node: Node, inputs: list[Array]) -> Sequence[Array]:
            if node.name == "sample":
                return [_drawn(node.params["sample"], noises[node.params["sample"]], inputs)]
            if node not in block.inner:
                return node.apply(*inputs)
            results, tests = graph.at_line(
                node.params["line"], functools.partial(enter, node), inputs
            )
            self.tests.extend(tests)
            return results

        def enter(node: Node, inputs: list[Array]) -> tuple[Sequence[Array], list[Array]]:
            inner = block.inner[node]
            own = {
                sample: noises[sample]
                for each in inner
                for nested, _ in each.nested()
                if (sample := nested.params.get("sample")) in noises
            }
            runs = [
                functools.partial(self.run, b, depth=depth + (node.name != "cond")) for b in inner
            ]
            if node.name == "cond":
                return lax.switch(
                    inputs[0], [functools.partial(r, inputs[1:], own) for r in runs]
                ), []
            if node.name == "scan":
                return _scan(node, runs[0], inputs, own, is_inner=depth > 0), []
            test, body = (functools.partial(self._on_keys, each) for each in inner)
            return self._while(node, test, runs[1] if node in self.endless else body, inputs, own)

        return block.run(operands, rule)

    def _on_keys(self, block: Block, operands: Sequence[Any], noises: Noises) -> list[Array]:
        """Run a block in which nothing has been proved."""
        while samples := [n.params["sample"] for n, _ in block.nested() if n.name == "sample"]:
            block.banned.update(samples)
        return self.run(block, operands, {}, depth=1)

    def _while(
        self, node: Node, test: Callable, body: Callable, inputs: list[Array], noises: Noises
    ) -> tuple[Sequence[Array], list[Array]]:
        split, consts = len(inputs) - len(node.outputs), node.params["cond_nconsts"]

        def goes_on(carry: list[Array]) -> Array:
            return test([*inputs[:consts], *carry], {})[0]

        def once(carry: list[Array], rows: Noises) -> list[Array]:
            return body([*inputs[consts:split], *carry], rows)

        if node not in self.endless:
            return lax.while_loop(goes_on, lambda carry: once(carry, {}), inputs[split:]), []
        last, tests = lax.scan(
            lambda carry, rows: (once(carry, dict(zip(noises, rows, strict=True))), goes_on(carry)),
            inputs[split:],
            list(noises.values()),
            self.endless[node],
        )
        return last, [tests]


def _drawn(sample: Sample, noises: list[Array], inputs: list[Array]) -> Array:
    arrays = [*noises, *inputs[len(sample.keys) :]]
    if not sample.operands:
        return sample.function(*arrays)
    return graph.at_line(sample.node.params["line"], sample.function, *arrays)


def _scan(
    node: Node, body: Callable, inputs: list[Array], noises: Noises, is_inner: bool
) -> list[Array]:
    """Run a scan on given noise.

    A short inner loop is unrolled, so that its draws can become inputs of the outer loop.
    """
    consts, carries = walker.scan_counts(node.params["equation"])
    length, reverse, unroll = (node.params[name] for name in ("length", "reverse", "unroll"))

    def once(carry: list[Array], rows: Packed) -> Packed:
        results = body(
            [*inputs[:consts], *carry, *rows[0]], dict(zip(noises, rows[1], strict=True))
        )
        return results[:carries], results[carries:]

    carry = inputs[consts : consts + carries]
    rows = inputs[consts + carries :], [*noises.values()]
    stacked: list[Array]
    if not (is_inner and 0 < length <= _MOST_UNROLLED and any(s.operands for s in noises)):
        carry, stacked = lax.scan(once, carry, rows, length, reverse, unroll)
        return [*carry, *stacked]
    results: list[list[Array]] = [[]] * length
    for t in range(length)[:: -1 if reverse else 1]:
        carry, results[t] = once(carry, jax.tree.map(lambda x, t=t: x[t], rows))
    return [*carry, *map(jnp.stack, zip(*results, strict=True))]

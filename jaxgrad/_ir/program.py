"""A model's operations as one flat list, with a guard for each decision, and how to run it.

A `Program` is a jaxpr with its calls and branches inlined, in static single assignment form. A
*site* in it is a decision that is made from floats, and its *guard* is a float whose sign settles
that decision. For `where(x > theta, 1.0, x)` the lines are:

    a = gt(x, theta)
    g = sub(x, theta)
    Site("threshold", guard=g, decision=a)
    b = select_n(a, x, 1.0)

A program is run only for its guards. The model's own functions compute every cost and state.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array
from jaxgrad._ir.location import Location

_SERIAL = itertools.count()
_MAY_FAIL = frozenset({"mul", "div", "pow", "integer_pow", "sqrt", "rsqrt", "log", "log1p", "exp"})


@dataclasses.dataclass(eq=False)
class Value:
    """An array in a program: an input, a constant, or the result of a node."""

    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None  # A constant is an array, or a tracer that the model closes over.
    node: "Node | None" = None
    serial: int = dataclasses.field(default_factory=_SERIAL.__next__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_real(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class Scope:
    """A scope says what the calls, loops and branches around an operation mean for it."""

    location: Location = Location()  # noqa: RUF009
    active: Value | None = None
    repeats: tuple[int, ...] = ()
    in_while: bool = False
    in_custom_rule: bool = False
    decides: bool = True  # This is false inside a guard, which is not the model's own work.
    is_literal: bool = False  # This tells whether derivatives stay just as JAX has them.


@dataclasses.dataclass(eq=False)
class Node:
    """An operation, named after its primitive or its library function."""

    name: str
    apply: Callable[..., Sequence[Array]]
    inputs: Sequence[Value]
    params: dict[str, Any]
    scope: Scope = Scope()
    outputs: Sequence[Value] = ()
    loop: "Loop | None" = None
    # This replaces `apply` in forward mode, if the two differ.
    in_forward_mode: Callable[..., Sequence[Array]] | None = None

    @property
    def location(self) -> Location:
        return self.scope.location


class Loop(NamedTuple):
    """The inside of a node that takes constants, then carries, then arrays that it scans."""

    body: "Program"
    consts: int
    carries: int
    length: int | None  # The length is None for a `while`, whose decisions cannot be listed.
    reverse: bool = False
    active: Value | None = None


Kind = Literal["threshold", "tie", "steps", "tied steps", "draw", "unknown"]


@dataclasses.dataclass(eq=False)
class Site:
    """An array of decisions, each of which changes only where its guard passes zero.

    For "steps", "tied steps" and a discrete "draw", that is any whole number. The outcome is
    `guard > 0`, or its ceiling, so a guard that rests on its level counts as below it. A "tie" and
    "tied steps" see the same level from the other side, and matter only where the guard rests on
    it. Of an "unknown" site, the guard is merely an operand.
    """

    kind: Kind
    guard: Value
    decision: Value  # This is the result that jumps.
    location: Location
    active: Value | None = None  # This tells whether the branch of `cond` that it lies in is taken.
    repeats: tuple[int, ...] = ()  # These are the lengths of the scans around it.
    in_while: bool = False
    in_custom_rule: bool = False
    # This tells whether only an unusual theta or a coincidence could make it jump.
    is_remote: bool = False
    # If the guard is a piece of another site's, this is that site. It takes its place in the order.
    whole: "Site | None" = None

    @property
    def is_stepped(self) -> bool:
        return self.kind in ("steps", "tied steps", "draw")

    @property
    def is_tie(self) -> bool:
        return self.kind in ("tie", "tied steps")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.repeats + self.guard.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class GuardValues(NamedTuple):
    """A site's guards in one run, flat."""

    guard: Array
    active: Array
    whole: Array | None = None  # For pieces, these are the guards that they are pieces of.


def outcome(site: Site, reading: GuardValues) -> Array:
    """Give a site's decisions. A piece's has two bits: its own sign, and that of the whole."""
    decided = jnp.nan_to_num(jnp.ceil(reading.guard)) if site.is_stepped else reading.guard > 0
    if reading.whole is not None:
        decided = decided + 2 * (reading.whole > 0).astype(jnp.int32)
    return jnp.where(reading.active, decided, jnp.zeros_like(decided))


def has_flipped(site: Site, first: Array, second: Array) -> Array:
    """Compare two outcomes of a site. A piece has flipped only if the whole has too."""
    return first ^ second == 0b11 if site.whole else first != second


@dataclasses.dataclass(eq=False)
class Program:
    """Nodes and sites in the order of their running. Only loops are nested."""

    inputs: Sequence[Value]
    lines: list[Node | Site] = dataclasses.field(default_factory=list)
    outputs: Sequence[Value] = ()

    @property
    def nodes(self) -> list[Node]:
        return [line for line in self.lines if isinstance(line, Node)]

    def nested(self) -> Iterator[tuple["Program", Node | Site]]:
        """List every line at any depth, with the program that it is in."""
        for line in self.lines:
            yield self, line
            if isinstance(line, Node) and line.loop:
                yield from line.loop.body.nested()

    @property
    def sites(self) -> list[Site]:
        return [line for _, line in self.nested() if isinstance(line, Site)]

    def positions(self, sites: Collection[Site]) -> tuple[dict[Site, np.ndarray], int]:
        """Give the place of these sites' decisions in the order of a run, and their number."""
        places: dict[Site, np.ndarray] = {}
        count = 0
        for line in self.lines:
            if isinstance(line, Site):
                for site in (site for site in sites if (site.whole or site) is line):
                    size = site.guard.size
                    places[site], count = count + np.arange(size), count + size
            elif line.loop and line.loop.length:
                inner, each = line.loop.body.positions(sites)
                rounds = np.arange(line.loop.length)[:: -1 if line.loop.reverse else 1, None]
                places |= {site: (count + each * rounds + p).ravel() for site, p in inner.items()}
                count += each * line.loop.length
        return places, count

    def run(
        self,
        given: dict[Value, Array],
        outputs: Sequence[Value],
        sites: Sequence[Site],
        nan_safe: bool = False,
    ) -> tuple[list[Array], list[GuardValues]]:
        """Work out `outputs` and the guards of `sites` from the values `given`, and nothing else.

        Derivatives pass through `stop_gradient`. With `nan_safe`, a NaN in a branch of `where` that
        is not taken stays out of reverse mode.
        """
        known, readings = dict(given), {}

        def read(value: Value) -> Array:
            return known.get(value, value.constant)

        for line in self.needed(given, outputs, sites):
            if isinstance(line, Site):
                guard = jnp.ravel(read(line.guard))
                active = True if line.active is None else read(line.active)
                reading = GuardValues(guard, jnp.broadcast_to(active, guard.shape))
                if line.whole:
                    whole = jnp.broadcast_to(read(line.whole.guard), line.guard.shape)
                    reading = reading._replace(whole=whole.ravel())
                readings[line] = reading
                continue
            operands = list(map(read, line.inputs))
            results: Sequence[Array]
            if line.loop and line.loop.length:
                inner = [site for site in sites if site in line.loop.body.sites]
                results, found = _scan(line.loop, operands, inner, nan_safe)
                active = True if line.loop.active is None else read(line.loop.active)
                for site, flat in zip(inner, jax.tree.map(jnp.ravel, found), strict=True):
                    readings[site] = flat._replace(active=flat.active & active)
            elif line.in_forward_mode and not nan_safe:
                results = line.in_forward_mode(*operands)
            else:
                results = line.apply(*operands)
                if nan_safe and line.name in _MAY_FAIL and line.outputs[0].is_real:
                    results = line.apply(*_shielded(line.name, operands, results[0]))
            known.update(zip(line.outputs, results, strict=True))
        return list(map(read, outputs)), [readings[site] for site in sites]

    def needed(
        self, given: Collection[Value], outputs: Sequence[Value], sites: Sequence[Site]
    ) -> list[Node | Site]:
        """List the lines that lead from the values `given` to these outputs and guards."""
        values: set[Value | None] = set(outputs)
        wanted, kept = set(sites), []
        for line in reversed(self.lines):
            if isinstance(line, Site):
                if line in wanted:
                    values |= {line.guard, line.active, (line.whole or line).guard}
                    kept.append(line)
                continue
            is_read = any(v in values and v not in given for v in line.outputs)
            if is_read or (line.loop and wanted.intersection(line.loop.body.sites)):
                values |= {*line.inputs, line.loop and line.loop.active}
                kept.append(line)  # type: ignore[arg-type]
        return kept[::-1]  # type: ignore[return-value]


def gated(x: Array, is_open: Array) -> Array:
    """Give `x`, with a derivative only where `is_open`."""
    return jnp.where(is_open, x, lax.stop_gradient(x))


def _shielded(name: str, operands: Sequence[Array], result: Array) -> list[Array]:
    sound = jnp.isfinite(result)
    if name in ("sqrt", "pow"):
        sound &= operands[0] != 0
    return [gated(x, sound) if jnp.issubdtype(x.dtype, jnp.inexact) else x for x in operands]


def _scan(
    loop: Loop, operands: list[Array], sites: list[Site], nan_safe: bool
) -> tuple[list[Array], list[GuardValues]]:
    body, split = loop.body, loop.consts + loop.carries

    def once(carry: list[Array], rows: list[Array]) -> tuple[list[Array], Any]:
        given = dict(zip(body.inputs, [*operands[: loop.consts], *carry, *rows], strict=True))
        results, readings = body.run(given, body.outputs, sites, nan_safe)
        return results[: loop.carries], (results[loop.carries :], readings)

    start, rows = operands[loop.consts : split], operands[split:]
    carry, (stacked, readings) = lax.scan(once, start, rows, loop.length, loop.reverse)
    return [*carry, *stacked], readings

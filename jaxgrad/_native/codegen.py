"""Writes a procedure as LLVM IR, with a vector for each varying value and a scalar for the rest.

A loop or a branch with a uniform test is a plain one. If the test varies, a *mask* tracks the lanes
that are active. The loop then goes on while any lane is, and each arm of the branch runs if any
lane takes it. The other lanes compute on stale values, and their results are discarded. So no lane
affects another, and the results do not depend on the packet's width.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from jaxgrad._native.instructions import conversion, instruction, literal, type_name
from jaxgrad._native.ir import BOOL, Branch, CodeBlock, Copy, Exit, Procedure, Scalar, Store, While
from jaxgrad._native.memory import BufferAccess
from jaxgrad._native.writer import Typed, Writer

ENTRY = "kernel"
# Without an aligned stack, every spilled register would straddle two cache lines.
_ATTRIBUTES = 'nounwind alignstack(64) "min-legal-vector-width"="512" "prefer-vector-width"="512"'


def generate(procedure: Procedure, width: int, has_mask_registers: bool) -> str:
    """Write the module of `void kernel(ptr pointers, i64 lanes)`. `width` must divide the lanes."""
    writer = Writer(width)
    generator = _Generator(writer, procedure, has_mask_registers)
    generator.block(procedure.prologue)
    with generator.counting(Typed("i64", "%lanes"), width, "%first"):
        generator.block(procedure.packet)
    head = f"define void @{ENTRY}(ptr %pointers, i64 %lanes) {_ATTRIBUTES} {{\nentry:"
    return "\n".join([*writer.declarations.values(), head, writer.text(), "ret void\n}"])


class _Phi:
    """A value that depends on the block from which control has come.

    Without mask registers, LLVM would pack a vector of booleans into narrow integers between
    blocks. So there it is carried as the 32-bit mask that a comparison gives.
    """

    def __init__(self, writer: Writer, type_: str, widens_flags: bool) -> None:
        self._writer, self._sources = writer, list[str]()
        self._is_widened = widens_flags and type_.endswith(" i1>")
        self._own = Typed(writer.vector("i32") if self._is_widened else type_, f"%{writer.fresh()}")
        self._gap: list[str] = []

    def offer(self, value: Typed) -> None:
        """Give the value that it has if control comes from the present block."""
        value = self._writer.cast("sext", value, "i32") if self._is_widened else value
        self._sources.append(f"[{value.name}, %{self._writer.label}]")
        self._gap[:] = [f"{self._own.name} = phi {self._own.type} {', '.join(self._sources)}"]

    def place(self) -> None:
        """Put it at the start of the present block."""
        written, self._gap = self._gap, self._writer.gap()
        self._gap += written

    def read(self) -> Typed:
        return self._writer.binary("icmp slt", self._own, 0) if self._is_widened else self._own


class _Generator:
    def __init__(self, writer: Writer, procedure: Procedure, has_mask_registers: bool) -> None:
        self._writer, self._widens_flags = writer, not has_mask_registers
        self._memory = BufferAccess(writer, procedure, "i8" if has_mask_registers else "i32")
        self._all_lanes = self._mask = writer.constant(writer.vector("i1"), 1)
        self._names: dict[Scalar, Typed] = {}
        # A gap is left for each, until the splat is first needed.
        self._splats: dict[Scalar, Typed | list[str]] = {}

    def block(self, block: CodeBlock, at_exit: Callable[[], None] | None = None) -> None:
        for statement in block.statements:
            if isinstance(statement, Scalar):
                self._define(statement, self._operation(statement))
            elif isinstance(statement, Store):
                value = self._read(statement.value, statement.target.is_varying)
                self._memory.store(statement.target, self._read(statement.offset), value)
            elif isinstance(statement, Copy):
                self._copy(statement)
            elif isinstance(statement, While):
                self._loop(statement)
            elif isinstance(statement, Branch):
                (self._masked_branch if statement.test.is_varying else self._branch)(statement)
            elif isinstance(statement, Exit) and at_exit:
                at_exit()

    # Values

    def _define(self, value: Scalar, name: Typed) -> None:
        self._names[value] = name
        if not value.is_varying:
            self._splats[value] = self._writer.gap()

    def _type(self, value: Scalar, as_vector: bool = False) -> str:
        element = type_name(value.dtype)
        return self._writer.vector(element) if as_vector or value.is_varying else element

    def _read(self, value: Scalar, as_vector: bool = False) -> Typed:
        if value.op == "constant":
            return self._writer.constant(self._type(value, as_vector), literal(value.detail))
        if value.is_varying or not as_vector:
            return self._names[value]
        if isinstance(splat := self._splats[value], list):
            splat = self._splats[value] = self._writer.splat(self._names[value], splat)
        return splat

    def _operation(self, value: Scalar) -> Typed:
        writer, op = self._writer, value.op
        if op == "load":
            return self._memory.load(value.args[0], self._read(value.args[1]))
        source, args = value.args[0].dtype, [self._read(x, value.is_varying) for x in value.args]
        if op == "select":
            return writer.select(*args)
        if op in ("convert", "bitcast"):
            how = conversion(source, value.dtype) if op == "convert" else op
            return writer.cast(how, args[0], type_name(value.dtype))
        if op == "most":
            return self._most(args[0], source) if value.args[0].is_varying else args[0]
        if op == "join":
            return writer.joined(*args)
        if op in ("high", "low"):
            return writer.half(args[0], is_high=op == "high")
        if op == "call":
            return self._call(value.detail, args)
        name, type_ = instruction(op, source), args[0].type
        if name[0] == "@":
            is_zero_undefined = [Typed("i1", "0")] * (op == "clz")
            return writer.intrinsic(type_, name[1:], [type_], *args, *is_zero_undefined)
        return writer.binary(name, *args) if args[1:] else writer.let(type_, f"{name} {args[0]}")

    def _most(self, x: Typed, dtype: np.dtype) -> Typed:
        """Find the largest of some booleans or integers, among the lanes that are active."""
        if self._mask != self._all_lanes:
            least = self._writer.constant(x.type, 0 if dtype == BOOL else np.iinfo(dtype).min)
            x = self._writer.select(self._mask, x, least)
        how = {"b": "or", "i": "smax", "u": "umax"}[dtype.kind]
        return self._writer.intrinsic(type_name(dtype), f"vector.reduce.{how}", [x.type], x)

    def _call(self, name: str, args: list[Typed]) -> Typed:
        """Call an external function.

        The last argument is for Cython's functions, and C's ignore it.
        """
        writer, symbol, unused = self._writer, f"jaxgrad.{name}", Typed("i32", "0")
        if args[0].type == "double":
            return writer.call("double", symbol, *args, unused)
        results = _Phi(writer, args[0].type, False)
        results.offer(args[0])
        with self.counting(Typed("i32", str(writer.width)), phi=results) as lane:
            own = [writer.let("double", f"extractelement {x}, {lane}") for x in args]
            found = writer.call("double", symbol, *own, unused)
            last = writer.let(args[0].type, f"insertelement {results.read()}, {found}, {lane}")
            results.offer(last)
        return last

    def _copy(self, copy: Copy) -> None:
        writer, source, target = self._writer, copy.source, copy.target
        is_merged = (source.home, source.place, source.is_varying) == (
            target.home,
            target.place,
            target.is_varying,
        )
        if is_merged or not source.size:
            return
        with self.counting(Typed("i32", str(source.size))) as offset:
            entry = self._memory.load(source, offset)
            entry = entry if source.is_varying == target.is_varying else writer.splat(entry)
            if copy.is_masked:
                entry = writer.select(self._mask, entry, self._memory.load(target, offset))
            self._memory.store(target, offset, entry)

    # Control flow

    @contextlib.contextmanager
    def counting(
        self, stop: Typed, step: int = 1, name: str = "", phi: _Phi | None = None
    ) -> Iterator[Typed]:
        """Repeat straight-line or nested code at least once, with a counter from 0 up to `stop`."""
        writer = self._writer
        before, head, end = writer.label, writer.fresh(), writer.fresh()
        self._go_to(head, [phi] if phi else [])
        counter, gap = Typed(stop.type, name or f"%{writer.fresh()}"), writer.gap()
        yield counter
        following = writer.binary("add", counter, step)
        gap.append(
            f"{counter.name} = phi {stop.type} [0, %{before}], [{following.name}, %{writer.label}]"
        )
        writer.do(f"br {writer.binary('icmp slt', following, stop)}, label %{head}, label %{end}")
        writer.start(end)

    def _go_to(self, label: str, phis: list[_Phi]) -> None:
        self._writer.do(f"br label %{label}")
        self._writer.start(label)
        for phi in phis:
            phi.place()

    def _phi(self, first: Typed) -> _Phi:
        phi = _Phi(self._writer, first.type, self._widens_flags)
        phi.offer(first)
        return phi

    def _narrowed(self, test: Typed) -> Typed:
        return (
            test if self._mask == self._all_lanes else self._writer.binary("and", self._mask, test)
        )

    def _enter_if(self, test: Typed, otherwise: str) -> None:
        """Go on in a new block if the test holds in any lane."""
        writer, label = self._writer, self._writer.fresh()
        if test.type != "i1":
            test = writer.intrinsic("i1", "vector.reduce.or", [test.type], test)
        writer.do(f"br {test}, label %{label}, label %{otherwise}")
        writer.start(label)

    def _loop(self, loop: While) -> None:
        """Emit a loop.

        If the lanes stop at different times, each keeps the results of its last test.
        """
        writer, test, outer_mask = self._writer, loop.body.test, self._mask
        assert test is not None
        head, end = writer.fresh(), writer.fresh()
        phis = {x: self._phi(self._read(x.args[0], x.is_varying)) for x in loop.phis}
        masks = [self._phi(outer_mask)] if test.is_varying else []
        zeros = (Typed(self._type(x), "zeroinitializer") for x in loop.results)
        kept = dict(zip(loop.results, map(self._phi, zeros), strict=True)) if masks else {}
        self._go_to(head, [*phis.values(), *masks, *kept.values()])
        for value, phi in phis.items():
            self._define(value, phi.read())
        self._mask = masks[0].read() if masks else outer_mask
        results = {x: self._read(x.args[0], x.is_varying) for x in loop.results}
        results |= {x: writer.select(self._mask, results[x], phi.read()) for x, phi in kept.items()}

        def at_exit() -> None:
            self._mask = self._narrowed(self._read(test)) if masks else self._mask
            self._enter_if(self._mask if masks else self._read(test), end)

        self.block(loop.body, at_exit)
        for value, phi in phis.items():
            phi.offer(self._read(value.args[1], value.is_varying))
        for phi, name in zip(
            [*masks, *kept.values()], [self._mask, *results.values()], strict=False
        ):
            phi.offer(name)
        writer.do(f"br label %{head}")
        writer.start(end)
        self._mask = outer_mask
        for value, name in results.items():
            self._define(value, name)

    def _branch(self, branch: Branch) -> None:
        writer = self._writer
        otherwise, end = writer.fresh(), writer.fresh()
        phis = {x: _Phi(writer, self._type(x), self._widens_flags) for x in branch.results}
        self._enter_if(self._read(branch.test), otherwise)
        for number, arm in enumerate(branch.arms, 1):
            self.block(arm)
            for value, phi in phis.items():
                phi.offer(self._read(value.args[number], value.is_varying))
            if number == 1:
                writer.do(f"br label %{end}")
                writer.start(otherwise)
        self._go_to(end, list(phis.values()))
        for value, phi in phis.items():
            self._define(value, phi.read())

    def _masked_branch(self, branch: Branch) -> None:
        test = self._read(branch.test)
        tests = test, self._writer.binary("xor", test, 1)
        given = [
            self._masked_arm(arm, own, [x.args[number] for x in branch.results])
            for number, (arm, own) in enumerate(zip(branch.arms, tests, strict=True), 1)
        ]
        for value, *choices in zip(branch.results, *given, strict=True):
            self._define(value, self._writer.select(test, *choices))

    def _masked_arm(self, arm: CodeBlock, test: Typed, results: list[Scalar]) -> list[Typed]:
        if not arm.statements:
            return [self._read(x, True) for x in results]
        outer_mask, self._mask, end = self._mask, self._narrowed(test), self._writer.fresh()
        phis = [self._phi(Typed(self._type(x, True), "zeroinitializer")) for x in results]
        self._enter_if(self._mask, end)
        self.block(arm)
        for phi, value in zip(phis, results, strict=True):
            phi.offer(self._read(value, True))
        self._go_to(end, phis)
        self._mask = outer_mask
        return [phi.read() for phi in phis]

"""Code for loads and stores.

A varying buffer has the lanes on its last axis. So at a uniform offset, a packet's numbers are one
contiguous vector. Only an offset that varies needs a gather or a scatter.
"""

from jaxgrad._native.instructions import type_name
from jaxgrad._native.ir import BOOL, Buffer, Procedure
from jaxgrad._native.writer import Typed, Writer

CACHE_LINE = 64  # The scratch space has so many bytes to spare, so that it can be aligned.


class BufferAccess:
    """The buffers of a kernel, whose argument `%pointers` lists the operands, results and scratch.

    Args:
        flag: The type that holds a boolean in the scratch space.
    """

    def __init__(self, writer: Writer, procedure: Procedure, flag: str) -> None:
        self._writer, self._flag = writer, flag
        outside = [*procedure.operands, *procedure.results]
        self._starts = {buffer: self._pointer(place) for place, buffer in enumerate(outside)}
        scratch = self._pointer(len(outside))
        address = writer.binary("mul", writer.cast("ptrtoint", scratch, "i64"), -1)
        self._scratch = self._moved(scratch, "i8", writer.binary("and", address, CACHE_LINE - 1))

    def load(self, buffer: Buffer, offset: Typed) -> Typed:
        writer, element = self._writer, self._element(buffer)
        address = self._address(buffer, offset)
        if address.type != "ptr":
            type_ = writer.vector(element)
            rest = *self._every_lane(), Typed(type_, "poison")
            found = writer.intrinsic(type_, "masked.gather", [type_, address.type], address, *rest)
        else:
            type_ = writer.vector(element) if buffer.is_varying else element
            found = writer.let(type_, f"load {type_}, {address}, align {self._alignment(buffer)}")
        if buffer.dtype != BOOL:
            return found
        return writer.binary("icmp slt" if buffer.home == "scratch" else "icmp ne", found, 0)

    def store(self, buffer: Buffer, offset: Typed, value: Typed) -> None:
        writer, address = self._writer, self._address(buffer, offset)
        if buffer.dtype == BOOL:
            how = "sext" if buffer.home == "scratch" else "zext"
            value = writer.cast(how, value, self._element(buffer))
        if address.type == "ptr":
            writer.do(f"store {value}, {address}, align {self._alignment(buffer)}")
        else:
            types = value.type, address.type
            writer.intrinsic("void", "masked.scatter", types, value, address, *self._every_lane())

    def _address(self, buffer: Buffer, offset: Typed) -> Typed:
        """Give a pointer for a uniform offset, and a vector of them for one that varies."""
        writer, element = self._writer, self._element(buffer)
        is_gather = offset.type[0] == "<"
        if buffer.home == "scratch":
            start = self._moved(self._scratch, "i8", Typed("i64", str(buffer.place * writer.width)))
            if buffer.is_varying and not is_gather:
                return self._moved(start, writer.vector(element), offset)
            offset = writer.binary("mul", offset, writer.width) if buffer.is_varying else offset
        else:
            start = self._starts[buffer]
            if buffer.is_varying:
                start = self._moved(start, element, Typed("i64", "%first"))
                lanes = Typed("i64", "%lanes")
                offset = writer.cast("sext", offset, "i64")
                offset = writer.binary("mul", offset, writer.splat(lanes) if is_gather else lanes)
        if buffer.is_varying and is_gather:
            integer = offset.type.split()[-1][:-1]
            numbers = ", ".join(f"{integer} {lane}" for lane in range(writer.width))
            offset = writer.binary("add", offset, Typed(offset.type, f"<{numbers}>"))
        return self._moved(start, element, offset)

    def _pointer(self, place: int) -> Typed:
        address = self._moved(Typed("ptr", "%pointers"), "ptr", Typed("i64", str(place)))
        return self._writer.let("ptr", f"load ptr, {address}")

    def _moved(self, pointer: Typed, unit: str, steps: Typed) -> Typed:
        type_ = self._writer.like(steps, "ptr")
        return self._writer.let(type_, f"getelementptr {unit}, {pointer}, {steps}")

    def _element(self, buffer: Buffer) -> str:
        if buffer.dtype != BOOL:
            return type_name(buffer.dtype)
        return self._flag if buffer.home == "scratch" else "i8"

    def _alignment(self, buffer: Buffer) -> int:
        is_aligned = buffer.home == "scratch" and buffer.is_varying
        return min(buffer.dtype.itemsize * self._writer.width, 16) if is_aligned else 1

    def _every_lane(self) -> tuple[Typed, Typed]:
        """Give the alignment and the mask of a gather or a scatter."""
        return Typed("i32", "1"), self._writer.constant(self._writer.vector("i1"), 1)

"""Modbus tags: where a value lives, how it is encoded, and how few requests fetch a set of them."""

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from controller_service.support.errors import InputError
from controller_service.support.files import Section

Table: TypeAlias = Literal["holding", "input"]
DataType: TypeAlias = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
ByteOrder: TypeAlias = Literal["ABCD", "CDAB", "BADC", "DCBA"]

MAX_READ, MAX_WRITE = 125, 122
_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f", "float64": ">d"}
_OPENPLC: dict[str, tuple[Table, int, int, DataType]] = {
    "IW": ("input", 0, 1, "uint16"),
    "QW": ("holding", 0, 1, "uint16"),
    "MW": ("holding", 1024, 1, "uint16"),
    "MD": ("holding", 2048, 2, "float32"),
    "ML": ("holding", 4096, 4, "float64"),
}
"""Table, first register, registers per index and usual type, as in OpenPLC v3's modbus.cpp."""


def locate(address: str) -> tuple[Table, int, DataType]:
    """The table, the zero-based register and the usual type of `holding:10`, `input:0` or `%MD3`."""
    if match := re.fullmatch(r"(holding|input):([0-9]{1,5})", address.strip().lower()):
        return "holding" if match[1] == "holding" else "input", int(match[2]), "float32"
    if match := re.fullmatch(r"%(IW|QW|MW|MD|ML)([0-9]{1,4})", address.strip().upper()):
        table, first, width, usual = _OPENPLC[match[1]]
        if int(match[2]) > 1023:
            raise InputError(f"{address}: OpenPLC's indices end at 1023")
        return table, first + width * int(match[2]), usual
    raise InputError(f"{address!r} is not a Modbus address such as holding:10, input:0, %QW2, %MW2 or %MD2")


def reorder(registers: Sequence[int], order: ByteOrder) -> list[int]:
    """Between a device's order and ABCD (high byte first, high word first); its own inverse."""
    words = list(registers) if order in ("ABCD", "BADC") else list(reversed(registers))
    return words if order in ("ABCD", "CDAB") else [(word & 0xFF) << 8 | word >> 8 for word in words]


@dataclass(frozen=True)
class Register:
    """One value: engineering value = raw · scale + offset."""

    table: Table
    address: int
    type: DataType = "float32"
    order: ByteOrder = "ABCD"
    scale: float = 1.0
    offset: float = 0.0

    @property
    def width(self) -> int:
        return struct.calcsize(_FORMATS[self.type]) // 2

    def decode(self, registers: Sequence[int]) -> float:
        raw = struct.pack(f">{len(registers)}H", *reorder(registers, self.order))
        return float(struct.unpack(_FORMATS[self.type], raw)[0] * self.scale + self.offset)

    def encode(self, value: float) -> list[int]:
        """Raises OverflowError for a value that the type cannot hold."""
        raw = (value - self.offset) / self.scale
        if not math.isfinite(raw):
            raise OverflowError(f"{value} is not finite")
        try:
            packed = struct.pack(_FORMATS[self.type], raw if self.type.startswith("float") else round(raw))
        except struct.error:
            raise OverflowError(f"{value:g} does not fit a register of type {self.type}") from None
        return reorder(struct.unpack(f">{self.width}H", packed), self.order)


def pack(values: Sequence[float], type: DataType = "float32", order: ByteOrder = "ABCD") -> list[int]:
    """Consecutive values as registers."""
    register = Register("holding", 0, type, order)
    return [word for value in values for word in register.encode(value)]


def unpack(registers: Sequence[int], type: DataType = "float32") -> list[Any]:
    """Consecutive values in the order ABCD."""
    raw = struct.pack(f">{len(registers)}H", *registers)
    return [value for (value,) in struct.iter_unpack(_FORMATS[type], raw)]


class Tag(Section):
    """A value, or `count` consecutive ones. In a file, a bare address stands for a table with that address."""

    address: str
    type: DataType | None = None
    order: ByteOrder | None = None
    scale: float = 1.0
    offset: float = 0.0
    count: Annotated[int, Field(ge=1, le=64)] = 1

    @model_validator(mode="before")
    @classmethod
    def _from_address(cls, given: object) -> object:
        return {"address": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0:
            raise InputError("scale cannot be 0")
        last = self.registers("ABCD")[-1]
        if last.address + last.width > 65536:
            raise InputError(f"{self.address} runs past the last register, 65535")
        return self

    def registers(self, order: ByteOrder, counter: bool = False) -> list[Register]:
        """`order` is the device's, unless the tag has its own. A counter is an unsigned integer by default."""
        table, address, usual = locate(self.address)
        kind = self.type or ("uint32" if counter and usual == "float32" else usual)
        width = Register(table, address, kind).width
        return [
            Register(table, address + i * width, kind, self.order or order, self.scale, self.offset)
            for i in range(self.count)
        ]


@dataclass
class Block:
    """One read request, and the positions of the wanted values that it brings."""

    table: Table
    address: int
    count: int
    members: list[int]


def plan_reads(registers: Sequence[Register]) -> list[Block]:
    """Joins adjacent values. A gap is never bridged, because a device may refuse the registers in it."""
    blocks: list[Block] = []
    for index, register in sorted(enumerate(registers), key=lambda item: (item[1].table, item[1].address)):
        last, end = blocks[-1] if blocks else None, register.address + register.width
        if (
            last
            and last.table == register.table
            and register.address <= last.address + last.count
            and end - last.address <= MAX_READ
        ):
            last.count = max(last.count, end - last.address)
            last.members.append(index)
        else:
            blocks.append(Block(register.table, register.address, register.width, [index]))
    return blocks

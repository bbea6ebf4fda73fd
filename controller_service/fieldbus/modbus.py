"""A Modbus TCP client that fails fast and never takes one request's reply for another's."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from controller_service.fieldbus.connection import Link, LinkError
from controller_service.fieldbus.registers import MAX_WRITE, Table
from controller_service.support.lifecycle import raise_if_cancelled

_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
_NO_SUCH_DEVICE = "the gateway has no such device id"


class ModbusLink(Link):
    """After any missing or broken reply it reconnects: some devices number every reply 0."""

    def __init__(self, host: str, port: int, timeout: float) -> None:
        super().__init__(f"Modbus {host}:{port}")
        self._host, self._port, self._timeout = host, port, timeout
        self._client: AsyncModbusTcpClient | None = None

    async def open(self) -> None:
        def give_up(problem: str) -> None:
            """At once: pymodbus would let a request wait out its time, and the next cycle find the loss."""
            if client is self._client:
                self.drop(problem)
                if not (reply := client.ctx.response_future).done():
                    reply.set_exception(ConnectionException(problem))
                    # Marks it as seen, in case no request is waiting.
                    reply.exception()

        def receive(data: bytes) -> None:
            try:
                client.ctx.datagram_received(data, None)
            except ModbusException:
                give_up("a reply could not be decoded")

        self._client = client = AsyncModbusTcpClient(
            self._host,
            port=self._port,
            timeout=max(self._timeout, 2.0),
            retries=0,
            reconnect_delay=0,
            trace_connect=lambda connected: None if connected else give_up("connection lost"),
        )
        client.ctx.data_received = receive  # type: ignore[method-assign]
        try:
            connected = await self._client.connect()
        except ValueError:
            connected = False
        if not connected:
            raise LinkError("no connection: refused, or the host is unknown or silent")
        # pymodbus has one limit for connecting and for replies.
        self._client.ctx.comm_params.timeout_connect = self._timeout

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()
            await asyncio.sleep(0)

    async def _request(self, what: str, send: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]) -> ModbusPDU:
        self.require_connection()
        assert self._client is not None
        try:
            reply = await send(self._client)
        except (ModbusException, OSError):
            raise_if_cancelled()
            raise self.drop(self.problem or f"no reply within {self._timeout:g} s") from None
        raise_if_cancelled()
        if reply.isError():
            code = reply.exception_code
            cause = _NO_SUCH_DEVICE if code in (10, 11) else _REFUSALS.get(code, f"exception {code}")
            raise LinkError(f"{self.name}: {what} was refused: {cause}")
        return reply

    async def read(self, device_id: int, table: Table, address: int, count: int) -> list[int]:
        def send(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            read = client.read_input_registers if table == "input" else client.read_holding_registers
            return read(address, count=count, device_id=device_id)

        registers = (await self._request(f"reading {table}:{address}", send)).registers
        if len(registers) != count:
            raise self.drop(f"asked for {count} registers and got {len(registers)}")
        return list(registers)

    async def write(self, device_id: int, address: int, registers: Sequence[int]) -> None:
        """Writes holding registers, in as many requests as that takes."""
        for start in range(0, len(registers), MAX_WRITE):
            part, at = list(registers[start : start + MAX_WRITE]), address + start
            await self._request(
                f"writing holding:{at}",
                lambda client, at=at, part=part: client.write_registers(at, part, device_id=device_id),  # type: ignore[misc]
            )

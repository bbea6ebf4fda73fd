"""The plant as the leader sees it: one batched read and one write a cycle."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from asyncua import Client, ua

from controller_service.fieldbus.connection import Link, LinkError
from controller_service.fieldbus.nodes import Variable, resolve
from controller_service.fieldbus.settings import OpcUa
from controller_service.support.arrays import Array
from controller_service.support.lifecycle import raise_if_cancelled

Reply = TypeVar("Reply")

_CONNECT_SECONDS = 3.0
_SILENCE_SECONDS = 2.0
"""Replies are matched to their requests, so one late reply is no reason to give up a session; this silence is."""
_SESSION_SECONDS = 10
"""Short, so that sessions left by a broken link do not fill a small server."""


@dataclass(slots=True)
class PlantReading:
    cycle: int | None
    """None where the counter moved while x was being read."""
    x: Array
    applied_u: Array | None


def describe(error: Exception) -> str:
    """asyncua's failures, in a few words."""
    if isinstance(error, ua.UaStatusCodeError):
        return f"the server answered {ua.StatusCode(error.code).name}"
    if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
        return "no reply"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return "connection lost" if isinstance(error, ConnectionError) else str(error) or type(error).__name__


class PlantLink(Link):
    def __init__(self, settings: OpcUa, sizes: tuple[int, int], timeout: float) -> None:
        super().__init__(f"OPC UA {settings.url}")
        self._settings, self._timeout = settings, timeout
        self._n, self._m1 = sizes
        self._client: Client | None = None
        self._heard_at = 0.0
        self._beats = 0
        self.variables: dict[str, list[Variable]] = {}

    @property
    def tags(self) -> dict[str, tuple[list[str], int]]:
        """For each configured key, its nodes and how many numbers they should hold."""
        counts = {"cycle": 1, "x": self._n, "applied_u": self._m1, "u": self._m1, "u_cycle": 1, "heartbeat": 1}
        given = {key: getattr(self._settings, key) for key in counts}
        return {
            key: ([names] if isinstance(names, str) else names, counts[key]) for key, names in given.items() if names
        }

    async def connect(self) -> Client:
        """A session, with no node looked up yet."""
        self._client = client = Client(
            self._settings.url, timeout=max(self._timeout, _CONNECT_SECONDS), watchdog_intervall=3.0
        )
        client.name = client.description = "controller-service"
        client.session_timeout = _SESSION_SECONDS * 1000
        await client.connect()
        return client

    async def open(self) -> None:
        try:
            client = await self.connect()
            for key, (names, count) in self.tags.items():
                self.variables[key] = found = [await resolve(client, name) for name in names]
                if (size := sum(variable.size for variable in found)) != count:
                    raise LinkError(f"opcua.{key} holds {size} numbers, but {count} are needed")
        except LinkError:
            raise
        except Exception as error:
            # asyncua raises anything from OSError to a bare Exception.
            raise LinkError(describe(error)) from None
        # The counter comes before and after x: a server need not answer a batch from one instant.
        self._read = [
            variable for key in ("cycle", "x", "applied_u", "cycle") for variable in self.variables.get(key, [])
        ]
        nodes = [ua.ReadValueId(NodeId=variable.node_id, AttributeId=ua.AttributeIds.Value) for variable in self._read]
        self._read_request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=nodes)
        self._heard_at = time.monotonic()

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            try:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(client.disconnect(), 1.0)
            finally:
                client.disconnect_socket()

    async def _answer(self, request: Awaitable[Reply]) -> Reply:
        try:
            async with asyncio.timeout(self._timeout):
                reply = await request
        except TimeoutError:
            if time.monotonic() - self._heard_at > _SILENCE_SECONDS:
                raise self.drop("no reply") from None
            raise LinkError(f"{self.name}: no reply within {self._timeout:g} s") from None
        except Exception as error:
            raise_if_cancelled()
            raise self.drop(describe(error)) from None
        self._heard_at = time.monotonic()
        return reply

    async def read_state(self) -> PlantReading:
        self.require_connection()
        assert self._client is not None
        values = await self._answer(self._client.uaclient.read(self._read_request))
        if len(values) != len(self._read):
            raise self.drop(f"asked for {len(self._read)} values and got {len(values)}")
        first, *numbers, last = (
            n for variable, value in zip(self._read, values, strict=True) for n in variable.numbers(value)
        )
        applied = np.array(numbers[self._n :], dtype=float)
        return PlantReading(
            int(first) if first == last and float(first).is_integer() else None,
            np.array(numbers[: self._n], dtype=float),
            applied if applied.size and np.isfinite(applied).all() else None,
        )

    async def write_input(self, u: Array, limits: tuple[Array, Array], cycle: int | None) -> None:
        """Writes u, then the cycle that it answers, then the heartbeat, in one request."""
        self.require_connection()
        entries, requests = iter(zip(u.tolist(), *(limit.tolist() for limit in limits), strict=True)), []
        for variable in self.variables["u"]:
            numbers = [variable.representable(*next(entries)) for _ in range(variable.size)]
            requests.append((variable, numbers))
        if cycle is not None:
            requests += [(variable, [variable.counted(cycle)]) for variable in self.variables.get("u_cycle", [])]
        await self._write(requests)

    async def beat(self) -> None:
        """The heartbeat alone."""
        self.require_connection()
        await self._write([])

    async def _write(self, requests: list[tuple[Variable, list[float]]]) -> None:
        assert self._client is not None
        self._beats += 1
        requests += [(variable, [variable.counted(self._beats)]) for variable in self.variables.get("heartbeat", [])]
        if not requests:
            return
        parameters = ua.WriteParameters(
            NodesToWrite=[variable.write_request(numbers) for variable, numbers in requests]
        )
        for (variable, _), status in zip(
            requests, await self._answer(self._client.uaclient.write(parameters)), strict=False
        ):
            if not status.is_good():
                raise LinkError(f"{self.name}: writing {variable.name} was refused: {status.name}")

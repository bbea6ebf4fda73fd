"""A link that reconnects by itself, in the background, so that a cycle never waits for a connection."""

import asyncio
import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from typing import Self

from controller_service.support.lifecycle import raise_if_cancelled, stop_task

_FIRST_RETRY, _SLOWEST_RETRY = 0.05, 1.0


class LinkError(Exception):
    """A request gave no usable answer. The message names the cause."""


class Link(ABC):
    """`problem` is None while connected. `on_change` is told of each new problem, and of each recovery."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.problem: str | None = "not connected yet"
        self.on_change: Callable[[Link], None] = lambda _: None
        self.last_failure: str | None = None
        """Why the latest read gave no usable answer, though the connection may stand."""
        self._broken = asyncio.Event()

    @property
    def trouble(self) -> str | None:
        return self.problem or self.last_failure

    @abstractmethod
    async def open(self) -> None:
        """Connects, or raises LinkError."""

    @abstractmethod
    async def close(self) -> None:
        """Lets go of everything, whatever state the connection is in."""

    def require_connection(self) -> None:
        if self.problem:
            raise LinkError(f"{self.name}: {self.problem}")

    def drop(self, problem: str) -> LinkError:
        """Gives the connection up, and returns the error to raise. The first cause is the one that is reported."""
        self._note(self.problem or problem)
        self._broken.set()
        return LinkError(f"{self.name}: {problem}")

    def _note(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self.on_change(self)

    async def _hold(self) -> None:
        """Returns when the connection has been given up."""
        await self._broken.wait()

    async def _keep_connected(self) -> None:
        """Only a connection that lasts ends the back-off: some devices accept every one and then serve none."""
        pause = _FIRST_RETRY
        while True:
            began = time.monotonic()
            try:
                await self.open()
                raise_if_cancelled()
                self._broken.clear()
                self._note(None)
                await self._hold()
            except LinkError as error:
                self._note(str(error))
            if time.monotonic() - began > _SLOWEST_RETRY:
                pause = _FIRST_RETRY
            await self.close()
            raise_if_cancelled()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _SLOWEST_RETRY)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Keeps the link connected while the block runs."""
        keeper = asyncio.create_task(self._keep_connected())
        try:
            yield self
        finally:
            await stop_task(keeper)
            await self.close()

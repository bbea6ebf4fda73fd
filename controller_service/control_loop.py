"""The control loop: fieldbus → supervisor → fieldbus."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from controller_service.config import Config
from controller_service.fieldbus.connection import Link, LinkError
from controller_service.fieldbus.field import Field
from controller_service.supervisor.core import Supervisor
from controller_service.support.exchange import Event, EventKind, Observation
from controller_service.worker import Worker

log = logging.getLogger(__name__)

_STARTUP_SECONDS = 40.0


class ControlLoop:
    """`on_event` and `on_cycle` are for those who watch, and must not block."""

    def __init__(self, config: Config, supervisor: Supervisor, beside: Path) -> None:
        self.config, self.supervisor = config, supervisor
        self._stepped = asyncio.Event()
        self.field = Field(config.loop, config.opcua, config.modbus, config.sizes, beside)
        self.worker = Worker(lambda message: self.report("worker", message, alarm=True))
        self.on_event: list[Callable[[Event], None]] = []
        self.on_cycle: list[Callable[[], None]] = []
        self.stepped_at = time.monotonic()
        for link in self.field.links.values():
            link.on_change = self._link_changed

    def report(self, kind: EventKind, message: str, *, alarm: bool = False, **data: object) -> None:
        self.supervisor.outbox.report(kind, message, alarm=alarm, **data)
        self.publish_events()

    @property
    def stalled(self) -> bool:
        timing = self.config.loop
        return time.monotonic() - self.stepped_at > _STARTUP_SECONDS + timing.period + 5 * timing.patience

    async def next_cycle(self) -> None:
        """Waits until a step that began after this call has ended; on a slow plant, for a second."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1.0):
                for _ in range(2):
                    self._stepped.clear()
                    await self._stepped.wait()

    def _link_changed(self, link: Link) -> None:
        self.report("link", f"{link.name}: {link.problem or 'connected'}.", alarm=link.problem is not None)

    def publish_events(self) -> None:
        events = self.supervisor.outbox.events
        while events:
            event = events.pop(0)
            log.log(logging.WARNING if event.alarm else logging.INFO, "cycle %d: %s", event.cycle, event.message)
            for listener in self.on_event:
                listener(event)

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """On the way out, the plant is left with the safe value and not with the last incentive or probe."""
        async with self.worker.running(), self.field.running():
            try:
                yield
            finally:
                await self._step(Observation(self.supervisor.outbox.cycle, fault="the daemon is stopping"))

    async def run(self) -> None:
        await self.field.wait_for_links()
        while True:
            if self.config.loop.clock == "lockstep":
                await self._wait_for_due_jobs()
            await self._step(await self.field.observe())

    async def _step(self, observation: Observation) -> None:
        supervisor = self.supervisor
        command = supervisor.step(observation)
        await self.field.act(observation, command, supervisor.actuator.limits)
        self.stepped_at = time.monotonic()
        while supervisor.outbox.jobs:
            self.worker.submit(supervisor.outbox.jobs.pop(0))
        self.publish_events()
        for listener in self.on_cycle:
            listener()
        self._stepped.set()

    async def _wait_for_due_jobs(self) -> None:
        """A lockstep plant is held meanwhile, so that each result is used in the same cycle in every run."""
        while any(job.overdue for job in self.worker.pending):
            self.worker.finished.clear()
            with contextlib.suppress(LinkError):
                await self.field.plant.beat()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.25):
                    await self.worker.finished.wait()
            self.stepped_at = time.monotonic()

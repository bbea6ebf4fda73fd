"""One cycle on the wire: wait for a new x, pair it with the same cycle's v, and write the answer."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from controller_service.fieldbus.connection import Link, LinkError
from controller_service.fieldbus.opcua import PlantLink, PlantReading
from controller_service.fieldbus.plc import PlcLink
from controller_service.fieldbus.settings import Loop, Modbus, OpcUa
from controller_service.support.arrays import Array
from controller_service.support.exchange import Command, Observation

_POLL_SECONDS = 0.001
_STARTUP_SECONDS = 30.0


@dataclass
class Timing:
    """Seconds and counts, for those who watch."""

    began: float = 0.0
    """When the x that turned out to be new was asked for."""
    latency: float = 0.0
    """From then until u was written."""
    lateness: float = 0.0
    """How long after it was due the loop woke."""
    overruns: int = 0
    """Cycles that went by without an answer. They are skipped, never made up for."""


class Field:
    """Both links. All times are monotonic, so a step of the wall clock changes nothing."""

    def __init__(self, loop: Loop, opcua: OpcUa, modbus: Modbus, sizes: tuple[int, int, int], beside: Path) -> None:
        self._loop, self._lockstep = loop, loop.clock == "lockstep"
        self.plant = PlantLink(opcua, sizes[:2], loop, beside)
        self.plc = PlcLink(modbus, loop.patience)
        self.timing = Timing()
        self._cycle: int | None = None
        self._read_at = self._edge = time.monotonic()
        self._write_fault: str | None = None
        self._last_x: list[float] = []
        self._unchanged = 0

    @property
    def links(self) -> dict[str, Link]:
        return {"plant": self.plant, "plc": self.plc}

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self.plant.running(), self.plc.running():
            yield

    async def wait_for_links(self) -> None:
        """A lockstep plant waits too, so a run begins the same way whichever process was up first."""
        deadline = time.monotonic() + (_STARTUP_SECONDS if self._lockstep else 1.0)
        while (self.plant.problem or self.plc.problem) and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        self._edge = time.monotonic() - self._loop.period

    async def observe(self) -> Observation:
        """The next cycle, or the reason why it did not come."""
        try:
            observation = await (self._sample() if self._loop.clock == "free" else self._follow_counters())
        except LinkError as error:
            self.plant.last_failure = str(error)
            return Observation(self._cycle or 0, fault=str(error))
        self.plant.last_failure = self._write_fault or self._frozen(observation)
        self.plc.last_failure = observation.fault
        if observation.fault is None and time.monotonic() - self._read_at > self._loop.patience:
            observation.fault = f"the readings took more than {self._loop.patience:g} s, so they are stale"
        observation.fault = observation.fault or self.plant.last_failure
        return observation

    def _frozen(self, observation: Observation) -> str | None:
        """A gateway that has lost its own link may go on serving its last values as Good."""
        if self._loop.frozen_after is None or observation.x is None:
            return None
        x = observation.x.tolist()
        self._last_x, self._unchanged = x, self._unchanged + 1 if x == self._last_x else 0
        return (
            f"x has not changed at all for {self._loop.frozen_after} cycles"
            if self._unchanged >= self._loop.frozen_after
            else None
        )

    async def _sample(self) -> Observation:
        """Free-running: the cycles are our own, on a fixed grid."""
        period = self._loop.period
        missed = max(0, int((time.monotonic() - self._edge) / period - 0.5))
        self.timing.overruns += missed
        self._edge, self._cycle = self._edge + (1 + missed) * period, (self._cycle or 0) + 1 + missed
        await asyncio.sleep(self._edge - time.monotonic())
        self._read_at = time.monotonic()
        self.timing.lateness = max(0.0, self._read_at - self._edge)
        reading = await self.plant.read_state()
        try:
            outputs = await self.plc.read_outputs()
        except LinkError as error:
            return Observation(self._cycle, reading.x, fault=str(error))
        return Observation(self._cycle, reading.x, outputs.v, reading.applied_u, outputs.has_gain)

    async def _follow_counters(self) -> Observation:
        try:
            reading = await self._next_state()
            deadline = self._read_at + self._loop.patience
            while (observation := await self._with_outputs(reading, deadline)) is None:
                reading = await self._next_state(pace=False)
        except LinkError:
            if self._lockstep:
                await asyncio.sleep(min(self._loop.period, 0.1))
            now = time.monotonic()
            self._edge = min(max(self._edge + self._loop.period, now - self._loop.period), now)
            raise
        return observation

    async def _next_state(self, pace: bool = True) -> PlantReading:
        """Sleeps until the plant's next cycle is due, then polls. A hit at once wakes it earlier next time."""
        period = self._loop.period
        due = time.monotonic() if self._lockstep or not pace else self._edge + period
        if (wait := due - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        self.timing.lateness = max(0.0, time.monotonic() - due)
        polls, edge = 0, due
        while True:
            asked_at = time.monotonic()
            reading = await self.plant.read_state()
            if reading.cycle is not None and reading.cycle != self._cycle:
                break
            if asked_at > max(due, self._read_at) + self._loop.patience:
                raise LinkError(f"the plant's cycle counter is frozen at {self._cycle}")
            polls += 1
            await asyncio.sleep(_POLL_SECONDS if self._lockstep else max(_POLL_SECONDS, period / 50))
        steps = reading.cycle - self._cycle if self._cycle is not None else 1
        if 1 < steps < 2**15:
            self.timing.overruns += steps - 1
            edge += (steps - 1) * period
        self._edge = asked_at if polls else min(edge - 0.002 * period, asked_at)
        self._edge = max(self._edge, asked_at - period / 2)
        self._cycle, self._read_at = reading.cycle, asked_at
        return reading

    async def _with_outputs(self, reading: PlantReading, deadline: float) -> Observation | None:
        """x with its own cycle's v. None where the PLC is already ahead, so that x has to be read again."""
        assert reading.cycle is not None
        observation = Observation(reading.cycle, reading.x, None, reading.applied_u)
        modulus = 2 ** min(self.plc.counter_bits, self.plant.variables["cycle"][0].counter_bits)
        try:
            while True:
                outputs = await self.plc.read_outputs()
                lead = -1 if outputs.cycle is None else (outputs.cycle - reading.cycle) % modulus
                if lead == 0:
                    break
                if time.monotonic() > deadline:
                    raise LinkError(f"the PLC's v is from cycle {outputs.cycle}, not from the plant's cycle")
                if 0 < lead < 100:
                    self.timing.overruns += 1
                    return None
                await asyncio.sleep(_POLL_SECONDS)
        except LinkError as error:
            observation.fault = str(error)
            return observation
        observation.v, observation.has_gain = outputs.v, outputs.has_gain
        observation.has_probe = outputs.probe_cycle is not None and (outputs.probe_cycle - reading.cycle) % modulus == 0
        return observation

    async def act(self, observation: Observation, command: Command, limits: tuple[Array, Array]) -> None:
        """In lockstep u ends the cycle, so the PLC is guided first. In real time u is the more urgent."""
        self.timing.began = self._read_at
        if self._loop.watch_only:
            self.timing.latency = time.monotonic() - self._read_at
            return
        if self._lockstep:
            await self._guide(observation, command)
        # The process may have been stopped, or swapped out, since the readings were judged fresh.
        stale = observation.fault is None and time.monotonic() - self._read_at > 1.2 * self._loop.patience
        if stale:
            self.timing.overruns += 1
        else:
            try:
                await self.plant.write_input(command.u, limits, None if observation.x is None else observation.cycle)
                self._write_fault = None
            except LinkError as error:
                self._write_fault = str(error)
        self.timing.latency = time.monotonic() - self._read_at
        if not self._lockstep:
            await self._guide(observation, command)

    async def _guide(self, observation: Observation, command: Command) -> None:
        # A failure shows in the next reading, as a lost link or a missing gain or probe.
        with contextlib.suppress(LinkError):
            await self.plc.guide(command, observation.cycle + 1, observation.has_gain)

"""What the daemon keeps: every cycle and event, the learned state, and what the operator has asked for."""

import asyncio
import contextlib
import hashlib
import json
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from controller_service.config import Config
from controller_service.config_edits import Edits
from controller_service.history.documents import Document
from controller_service.history.folder import claimed
from controller_service.history.historian import Historian
from controller_service.supervisor.core import Supervisor
from controller_service.supervisor.snapshot import restore, snapshot
from controller_service.support.arrays import as_vector
from controller_service.support.exchange import Event, Mode

_SAVED_ON = {"strategy", "defence", "rollback", "compromised", "false_reporting", "cleared", "learned", "relearn"}
_SAVE_SECONDS = 30.0


def plant_identity(config: Config) -> str:
    """A digest of what tells one plant from another: its signals, and its name or else where it is."""
    signals = [(group.names, group.units) for group in (config.x, config.u, config.v)]
    place = [config.opcua.url, config.opcua.x, config.opcua.u, config.modbus.host, config.loop.period]
    # What was learned without guiding the PLC, or without acting, is another kind of knowledge.
    limits = [name for name in ("guided", "acts") if not getattr(config.wiring, name)]
    return hashlib.sha256(json.dumps([signals, config.history.plant_id or place, *limits]).encode()).hexdigest()


def history_columns(config: Config) -> list[str]:
    derived = [f"{name} {suffix}" for suffix in ("target", "reconstructed") for name in config.v.names]
    return [*config.x.names, *config.u.names, *config.v.names, *derived, "cost"]


class Records:
    """Once opened, `edits` and `supervisor` are as the last run left them."""

    def __init__(self, from_file: Config, folder: Path) -> None:
        self._folder, plant = folder, plant_identity(from_file)
        self._state = Document(folder / "state.zip", plant)
        self._operator = Document(folder / "operator.zip", plant)
        limits = from_file.history
        self.historian = Historian(folder / "history.sqlite", history_columns(from_file), limits.samples, limits.events)
        self.edits = Edits(from_file)
        self.supervisor = Supervisor(from_file.control, from_file.wiring)
        self._saved_at, self._changed = time.monotonic(), False
        n, _, m2 = from_file.sizes
        self._unknown_x, self._unknown_v = np.full(n, np.nan), np.full(m2, np.nan)

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[Self]:
        with claimed(self._folder, "history.directory"):
            self._resume()
            with self.historian.running():
                try:
                    yield self
                finally:
                    self.save_state()

    def _resume(self) -> None:
        complaints: list[str] = []
        operator = self._operator.load(self._checked_operator, complaints.append)
        config, wiring = self.edits.config.control, self.edits.config.wiring
        resumed = self._state.load(lambda tree: restore(tree, config, wiring), complaints.append)
        self.supervisor = resumed or Supervisor(config, wiring)
        if operator:
            overrides = self.supervisor.overrides
            overrides.trip, overrides.operator, overrides.manual_u, outdated = operator
            complaints += outdated
        for complaint in complaints:
            self.supervisor.outbox.report("state", complaint, alarm=True)
        if resumed:
            self.supervisor.outbox.report(
                "state", f"Resumed from saved state, with {resumed.learner.store.total} samples seen."
            )

    def _checked_operator(self, tree: dict[str, Any]) -> tuple[str | None, Mode | None, list[float] | None, list[str]]:
        mode = Mode(tree["mode"]) if tree["mode"] else None
        manual_u = as_vector("u", tree["u"], self.edits.config.sizes[1]).tolist() if mode is Mode.MANUAL else None
        return tree["trip"], mode, manual_u, self.edits.resume(tree["edits"])

    def save_operator(self) -> None:
        overrides = self.supervisor.overrides
        tree = {
            "trip": overrides.trip,
            "mode": overrides.operator,
            "u": overrides.manual_u,
            "edits": self.edits.saved(),
        }
        self.historian.save(self._operator, tree)

    def save_state(self) -> None:
        self.historian.save(self._state, snapshot(self.supervisor))
        self._saved_at, self._changed = time.monotonic(), False

    async def stored(self) -> bool:
        """Waits until everything so far is on the disk; False where it cannot be."""
        return await asyncio.wrap_future(self.historian.flush())

    def note_event(self, event: Event) -> None:
        if event.kind == "trip":
            self.save_operator()
        self._changed |= event.kind in _SAVED_ON
        self.historian.add_event(event)

    def note_cycle(self) -> None:
        supervisor, last = self.supervisor, self.supervisor.last
        if last:
            parts = [last.signals, last.target_v, self._unknown_v if last.true_v is None else last.true_v, [last.cost]]
        else:
            parts = [self._unknown_x, supervisor.actuator.u, np.tile(self._unknown_v, 3), [np.nan]]
        numbers = np.concatenate(parts, dtype="<f8").tobytes()
        self.historian.add_sample(
            (time.time(), supervisor.outbox.cycle % 2**63, supervisor.mode.value, supervisor.compromised, numbers)
        )
        if self._changed or time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self.save_state()

"""Puts the control loop, its records and its API together."""

import asyncio
import contextlib
import logging
import sys
from collections.abc import AsyncIterator
from pathlib import Path

from controller_service.api.app import create_app
from controller_service.config import Config
from controller_service.control_loop import ControlLoop
from controller_service.recordings.warm_start import load_warm_start
from controller_service.records import Records
from controller_service.support.lifecycle import freeze_heap, listen, run_apart
from controller_service.support.web import serving, token_from_environment

log = logging.getLogger(__name__)

_SWITCH_SECONDS = 0.0002
"""How long the loop may have to wait for a thread that reads or writes the history; Python's default is 5 ms."""


def _start_warm(config: Config, beside: Path, records: Records) -> None:
    """Saved state is newer than any recording, so that comes first."""
    learner = records.supervisor.learner
    if config.learning.warm_start and learner.store.total == 0:
        period = None if config.loop.clock == "lockstep" else config.loop.period
        names = config.x.names, config.u.names, config.v.names
        learner.start_warm(load_warm_start(beside / config.learning.warm_start, names, period))


@contextlib.asynccontextmanager
async def assembled(config: Config, beside: Path) -> AsyncIterator[ControlLoop]:
    """The loop, ready to run. Relative paths in the configuration start from the folder `beside`."""
    with listen(config.api.host, config.api.port, "the controller's HTTP API") as listener:
        token, event_loop = token_from_environment("CONTROLLER_TOKEN"), asyncio.get_running_loop()
        records = Records(config, beside / config.history.directory)

        def notify(message: str, alarm: bool) -> None:
            event_loop.call_soon_threadsafe(lambda: loop.report("history", message, alarm=alarm))

        records.historian.notify = notify
        async with records.opened():
            _start_warm(config, beside, records)
            loop = ControlLoop(config, records.supervisor, beside)
            loop.on_event.append(records.note_event)
            loop.on_cycle.append(records.note_cycle)
            loop.report("start", f"Started; the dashboard and the API are on port {config.api.port}.")
            await records.stored()
            async with serving(create_app(loop, records, token), listener), loop.connected():
                freeze_heap()
                sys.setswitchinterval(_SWITCH_SECONDS)
                yield loop


async def serve(config: Config, beside: Path) -> None:
    """Runs until cancelled."""
    async with assembled(config, beside) as loop:
        await run_apart(loop.run())
    log.info("Stopped.")

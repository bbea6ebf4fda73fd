"""Puts the control loop and its API together."""

import logging

from controller_service.api.app import create_app
from controller_service.config import Config
from controller_service.control_loop import ControlLoop
from controller_service.support.lifecycle import freeze_heap, listen, run_apart
from controller_service.support.web import serving, token_from_environment

log = logging.getLogger(__name__)


async def serve(config: Config) -> None:
    """Runs until cancelled."""
    with listen(config.api.host, config.api.port, "the controller's HTTP API") as listener:
        loop = ControlLoop(config)
        app = create_app(loop, token_from_environment("CONTROLLER_TOKEN"))
        async with serving(app, listener), loop.connected():
            log.info("Serving on http://%s:%d", config.api.host, config.api.port)
            freeze_heap()
            await run_apart(loop.run())
    log.info("Stopped.")

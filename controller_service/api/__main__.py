"""The HTTP process: `python -m controller_service.api CALLS LISTENER`, with its settings on standard input."""

import asyncio
import json
import os
import socket
import sys
import threading
from pathlib import Path
from typing import Any


def _follow_daemon() -> None:
    """At once, so that a daemon that is started anew finds the port free."""
    sys.stdin.buffer.read()
    os._exit(0)


async def _serve(calls: socket.socket, listener: socket.socket, settings: dict[str, Any]) -> None:
    from controller_service.api.app import create_app
    from controller_service.support.calls import Caller
    from controller_service.support.guard import Access
    from controller_service.support.lifecycle import configure_logging
    from controller_service.support.scheduling import yield_processor
    from controller_service.support.web import serving

    configure_logging()
    daemon, replies = await Caller.on(calls)
    app = create_app(daemon, Path(settings["history"]), Access(**settings["access"]))
    yield_processor(5)
    async with serving(app, listener, settings["tls"]):
        await replies


if __name__ == "__main__":
    if line := sys.stdin.buffer.readline():
        threading.Thread(target=_follow_daemon, daemon=True).start()
        asyncio.run(
            _serve(socket.socket(fileno=int(sys.argv[1])), socket.socket(fileno=int(sys.argv[2])), json.loads(line))
        )
    os._exit(0)

"""The controller's routes."""

import time
from collections import deque
from dataclasses import asdict
from typing import Any

from fastapi import FastAPI, HTTPException

from controller_service.control_loop import ControlLoop
from controller_service.supervisor import reports
from controller_service.support.exchange import Event
from controller_service.support.web import new_api


def create_app(loop: ControlLoop, token: str) -> FastAPI:
    app = new_api("controller-service", token)
    events: deque[Event] = deque(maxlen=1000)
    loop.on_event.append(events.append)

    @app.get("/status")
    async def status() -> dict[str, Any]:
        return reports.status(loop.supervisor)

    @app.get("/strategy")
    async def strategy() -> dict[str, Any]:
        return reports.announcement(loop.supervisor)

    @app.get("/events")
    async def recent_events() -> dict[str, Any]:
        return {"events": [asdict(event) for event in events]}

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        if time.monotonic() - loop.stepped_at > 35 + loop.config.loop.period + 5 * loop.config.loop.patience:
            raise HTTPException(503, "the control loop has stopped")
        return {"detail": "the control loop is running"}

    @app.get("/readyz")
    async def readyz() -> dict[str, str]:
        if fault := loop.supervisor.overrides.fault:
            raise HTTPException(503, fault)
        return {"detail": "both links give good data"}

    return app

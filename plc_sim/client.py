"""Changes the program of our own running simulated PLC."""

import os
from typing import Any

import httpx

from controller_service.support.errors import InputError


def request(url: str, method: str, route: str, subject: str, **content: Any) -> str:
    """Sends one change, and says what the PLC runs now. `subject` is what an error is about."""
    token = os.environ.get("PLC_SIM_TOKEN", "").strip()
    if not (token and token.isascii()):
        raise InputError("set PLC_SIM_TOKEN to the token that the simulator was given, or showed when it started")
    try:
        with httpx.Client(base_url=url, timeout=30.0, trust_env=False) as client:
            reply = client.request(method, route, headers={"Authorization": f"Bearer {token}"}, **content)
        answer = reply.json()
        if reply.is_success:
            return f"The PLC's program is now: {answer['program']}."
        detail = "PLC_SIM_TOKEN is not the simulator's token" if reply.status_code == 401 else answer["detail"]
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, KeyError, TypeError) as error:
        raise InputError(f"no simulated PLC answers at {url} ({error}); start one with `plc-sim up`") from None
    raise InputError(f"{subject}: {detail}")

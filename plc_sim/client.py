"""Changes the program of our own running simulated PLC."""

import os
import time
from typing import Any

import httpx

from controller_service.support.errors import InputError


def request(url: str, method: str, route: str, subject: str, **content: Any) -> str:
    """Sends one change, and says what the PLC runs now. `subject` names the program."""
    token = os.environ.get("PLC_SIM_TOKEN", "").strip()
    if not (token and token.isascii()):
        raise InputError("set PLC_SIM_TOKEN to the token that the simulator was given, or showed when it started")
    try:
        with httpx.Client(base_url=url, timeout=30.0, trust_env=False) as client:
            reply = client.request(method, route, headers={"Authorization": f"Bearer {token}"}, **content)
            if reply.is_success:
                fault = _first_fault(client, reply.json()["cycle"])
                trouble = f" It has faulted at {fault}, so the outputs are held." if fault else ""
                return f"The PLC has loaded {subject}.{trouble}"
        detail = "PLC_SIM_TOKEN is not the simulator's token" if reply.status_code == 401 else reply.json()["detail"]
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, KeyError, TypeError) as error:
        raise InputError(f"no simulated PLC answers at {url} ({error}); start one with `plc-sim up`") from None
    raise InputError(f"{subject}: {detail}")


def _first_fault(client: httpx.Client, loaded_at: int | None) -> Any:
    """Waits for the first scan, for up to a second."""
    for _ in range(20):
        if (status := client.get("/status").json())["cycle"] != loaded_at:
            break
        time.sleep(0.05)
    return status["fault"]

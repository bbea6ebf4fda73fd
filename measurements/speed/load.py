"""Ten dashboards and a history export, from a process of their own. Each line of input switches them on or off."""

import contextlib
import http.client
import json
import os
import sys
import threading
import time

DASHBOARDS = 10


def _get(connection: http.client.HTTPConnection, route: str) -> bytes:
    connection.request("GET", route)
    return connection.getresponse().read()


def _dashboard(port: int, working: threading.Event, delay: float) -> None:
    """The requests that the page makes, once a second."""
    sample = event = 0
    while working.wait():
        time.sleep(delay)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            while working.is_set():
                _get(connection, "/status")
                rows = json.loads(_get(connection, f"/history?after={sample}" if sample else "/history"))["rows"]
                events = json.loads(_get(connection, f"/events?after={event}"))["events"]
                sample, event = rows[-1][0] if rows else sample, events[-1]["id"] if events else event
                time.sleep(1.0)


def _export(port: int, working: threading.Event) -> None:
    while working.wait():
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            _get(connection, "/history.csv")


def main(port: int, loads: list[str]) -> None:
    # Browsers run on other machines, so their own work should take as little as possible from this one.
    os.nice(19)
    working = threading.Event()
    for number in range(DASHBOARDS if "dashboards" in loads else 0):
        threading.Thread(target=_dashboard, args=(port, working, number / DASHBOARDS), daemon=True).start()
    if "export" in loads:
        threading.Thread(target=_export, args=(port, working), daemon=True).start()
    for line in sys.stdin:
        (working.set if line.strip() == "on" else working.clear)()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])

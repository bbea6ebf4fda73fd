"""Usage: follow.py FILE COMMAND...

Runs `COMMAND... FILE` once the file exists, and starts it anew whenever the file's content changes. The plant's
container writes the controller's configuration, and may start before or after this one, with another scenario.
"""

import signal
import subprocess
import sys
import time
from pathlib import Path

POLL_SECONDS = 0.1


def content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None


def follow(path: Path, command: list[str]) -> int:
    """Gives the command's status if it ends by itself or on a signal, so that the restart policy applies."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    if content(path) is None:
        print(f"Waiting for the plant's container to write {path}.", flush=True)
    while not signals:
        if (started_with := content(path)) is None:
            time.sleep(POLL_SECONDS)
            continue
        with subprocess.Popen([*command, str(path)]) as child:
            while child.poll() is None and not signals and content(path) == started_with:
                time.sleep(POLL_SECONDS)
            child.terminate()
        if signals or content(path) == started_with:
            return child.returncode if child.returncode >= 0 else 128 - child.returncode
        print(f"{path} has changed; starting again.", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(follow(Path(sys.argv[1]), sys.argv[2:]))

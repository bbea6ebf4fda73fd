"""The daemon, unchanged but for two signals: SIGUSR1 counts its tasks, and SIGUSR2 steps its own wall clock."""

import asyncio
import signal
import time
from pathlib import Path

TASKS, CLOCK_OFFSET = "tasks.txt", "clock-offset.txt"


def main() -> None:
    true_ns, offset = time.time_ns, 0

    def step_clock(*_: object) -> None:
        nonlocal offset
        offset = int(Path(CLOCK_OFFSET).read_text()) * 10**9

    time.time_ns = lambda: true_ns() + offset
    time.time = lambda: time.time_ns() / 1e9
    signal.signal(signal.SIGUSR1, lambda *_: Path(TASKS).write_text(f"{len(asyncio.all_tasks())}\n"))
    signal.signal(signal.SIGUSR2, step_clock)

    # Only now, so that `from time import time` gets the stepped clock too.
    from controller_service import cli

    cli.main()


if __name__ == "__main__":
    main()

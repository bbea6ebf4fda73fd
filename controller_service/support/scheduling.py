"""Who gets a processor first: the loop, and then the processes beside it."""

import contextlib
import os
import sys
from collections.abc import Iterator


def yield_processor(niceness: int) -> None:
    """For a process beside the loop. A batch job, not an idle one, so that a busy machine cannot starve it."""
    os.nice(niceness)
    with contextlib.suppress(OSError, AttributeError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _schedule(policy: int) -> None:
    """This thread alone: the threads and processes that it starts are ordinary ones."""
    os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, os.sched_param(os.sched_get_priority_min(policy)))


def _claim() -> str | None:
    """Why this thread does not get real-time priority, or None once it has it."""
    if sys.platform != "linux":
        return "it needs Linux"
    if os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK != os.SCHED_OTHER:
        return "it was started with a scheduling policy of its own"
    if len(os.sched_getaffinity(0)) < 2:
        return "on a single processor, a device that floods it would stall everything else"
    try:
        _schedule(os.SCHED_FIFO)
    except OSError:
        return "the system does not allow it (see `ulimit -r`)"
    return None


@contextlib.contextmanager
def real_time_priority() -> Iterator[str | None]:
    """The lowest one, where it can be had; else gives the reason.

    Niceness is not enough: a thread that wakes may wait for the kernel's next tick, however nice the one that runs.
    """
    obstacle = _claim()
    try:
        yield obstacle
    finally:
        if obstacle is None:
            _schedule(os.SCHED_OTHER)

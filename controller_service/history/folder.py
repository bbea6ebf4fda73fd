"""The folder that one daemon keeps its files in."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from controller_service.support.errors import InputError


@contextlib.contextmanager
def claimed(folder: Path, key: str) -> Iterator[None]:
    """Two processes in one folder would overwrite each other's state. The lock ends with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(f"{key}: {folder} cannot be used: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{key}: another process is using {folder}") from None
        yield
    finally:
        os.close(descriptor)


def set_aside(path: Path, cause: str, companions: tuple[str, ...] = ()) -> str:
    """Renames a file that must be neither used nor overwritten, and says so."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    names = (path.with_name(f"{path.stem}.set-aside-{stamp}-{n}{path.suffix}") for n in range(1, 10**6))
    target = next(name for name in names if not name.exists())
    try:
        for ending in (*companions, ""):
            with contextlib.suppress(FileNotFoundError):
                os.rename(f"{path}{ending}", f"{target}{ending}")
    except OSError as error:
        raise InputError(f"{path} {cause}, and cannot be set aside: {error.strerror}") from None
    return f"{path.name} {cause}, so it was set aside as {target.name}."

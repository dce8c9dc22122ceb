"""One job at a time in a folder."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from etcphd.errors import InputError


@contextlib.contextmanager
def locked(folder: Path, warn: Callable[[str], object]) -> Iterator[None]:
    """Hold the folder, or refuse if another job does. The system frees a killed job's lock."""
    import filelock

    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another job is writing into {folder}, which is locked: wait for it to end, or name "
            "another folder"
        ) from None
    except (NotImplementedError, OSError) as error:  # some clusters' disks have no locks
        warn(f"cannot lock {folder} ({error}): see that no other job writes into it")
    try:
        yield
    finally:
        lock.release()

"""A folder of compiled code. It may cost time and nothing else: any doubt is a miss."""

import contextlib
import functools
import hashlib
import itertools
import os
import platform
import tempfile
from pathlib import Path

import jaxlib

_MOST_KEPT = 128  # entries, at a few megabytes each
_SUFFIX = ".program"
_SEAL = hashlib.sha256().digest_size


def is_private(status: os.stat_result) -> bool:
    """Whether no other user can change a file or folder."""
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


class CacheFolder:
    """Bytes by key, for this kind of machine alone. The least recently used go first.

    An entry is machine code, in which one changed bit can crash the process. So each appears
    whole, and bears a digest of its key and its content.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    def get(self, key: str) -> bytes | None:
        """What was put under this key, if it is still there and sound."""
        entry = self._entry(key)
        try:
            if not is_private(entry.stat()):
                return None
            sealed = entry.read_bytes()
        except OSError:
            return None
        if sealed[:_SEAL] != _seal(entry, sealed[_SEAL:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)
        return sealed[_SEAL:]

    def put(self, key: str, value: bytes) -> None:
        """Keep the bytes, if the disk will."""
        entry = self._entry(key)
        with contextlib.suppress(OSError):
            # It has an entry's suffix, so that one left by a killed process is pruned in its turn.
            handle, temporary = tempfile.mkstemp(_SUFFIX, dir=self.path)
            try:
                with open(handle, "wb") as file:
                    file.write(_seal(entry, value) + value)
                os.replace(temporary, entry)
            finally:
                Path(temporary).unlink(missing_ok=True)
            for old in sorted(self.path.glob(f"*{_SUFFIX}"), key=os.path.getmtime)[:-_MOST_KEPT]:
                old.unlink()

    def _entry(self, key: str) -> Path:
        return self.path / (hashlib.sha256(f"{key}{_machine()}".encode()).hexdigest() + _SUFFIX)


def _seal(entry: Path, value: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + value).digest()


def _machine() -> str:
    return f"{jaxlib.__version__}{platform.system()}{platform.machine()}{processor()}"


@functools.cache
def processor() -> str:
    """The processor's model and instructions; where the system does not list them, the host."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = itertools.takewhile(str.strip, file)
        names = ("model name", "flags", "Features", "CPU part")
        if found := [line for line in first if line.startswith(names)]:
            return "".join(found)
    return f"{platform.node()}{platform.processor()}"

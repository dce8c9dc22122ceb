"""Outputs that cannot be replaced: pipes, terminals, and files that the shell has opened."""

import os
import shutil
import stat
import sys
from typing import IO

_MOST_LINKS = 40


def descriptor(path: str | os.PathLike[str]) -> int | None:
    """The open file of this process that a name such as /dev/stdout or /dev/fd/3 stands for."""
    path = os.fspath(path)
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        if name.isdecimal() and os.path.realpath(folder) == os.path.realpath("/dev/fd"):
            return int(name)
        if not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return None


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether output to this name must be sent, and cannot be put in its place."""
    if descriptor(path) is not None:
        return True
    mode = os.stat(path).st_mode if os.path.exists(path) else 0
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def send(content: IO[bytes], path: str | os.PathLike[str]) -> None:
    """Write to a stream, after whatever it has had."""
    number = descriptor(path)
    sys.stdout.flush()
    # Opened again by its name, a log would be emptied.
    with open(path if number is None else os.dup(number), "wb") as stream:
        shutil.copyfileobj(content, stream)

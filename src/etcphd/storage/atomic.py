"""Output that appears whole or not at all, and never in place of an input."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from etcphd.errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the suffix of `path`, which replaces `path` on success.

    Raises:
        InputError: The folder is missing or unwritable, or `path` is not an ordinary file.
    """
    target = Path(os.path.realpath(path))  # write through a link instead of replacing it
    temporary = target.parent / f".etcphd-{secrets.token_hex(6)}{Path(path).suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device; name a file")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        temporary.touch(exist_ok=False)  # unlike mkstemp, this follows the umask
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    try:
        yield temporary
        try:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error
    finally:
        temporary.unlink(missing_ok=True)


def make_folder(path: PathLike) -> Path:
    """The folder for a simulation's or a study's files, made if need be."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"cannot write into {path}: it is a file; name a folder") from None
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
    return Path(path)


def refuse_overwrite(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Raise InputError if an output is an input or another output; None is skipped."""
    taken = [(path, "input") for path in inputs if path is not None]
    for output in outputs:
        if output is None:
            continue
        for other, role in taken:
            if _same_file(output, other):
                raise InputError(f"writing {output} would replace the {role} {other}: rename it")
        taken.append((output, "output"))


def _same_file(first: PathLike, second: PathLike) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)

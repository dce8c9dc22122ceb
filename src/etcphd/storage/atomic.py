"""Output that appears whole or not at all, and never in place of an input."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from etcphd.errors import InputError
from etcphd.storage.streams import is_stream, send

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a private temporary path with the suffix of `path`, which replaces it on success.

    A stream, such as a pipe or /dev/stdout, is not replaced: it is sent the finished content.

    Raises:
        InputError: The folder is missing or unwritable, or `path` is a folder.
    """
    with _in_words(path):
        temporary = _staging_folder(path) / f".etcphd-{secrets.token_hex(6)}{Path(path).suffix}"
        mode = _new_files_mode(temporary)
        temporary.touch(0o600, exist_ok=False)
    try:
        yield temporary
        with _in_words(path), temporary.open("rb+") as file:
            if is_stream(path):
                send(file, path)
                return
            os.fsync(file.fileno())
        with _in_words(path):
            target = Path(os.path.realpath(path))  # write through a link instead of replacing it
            with contextlib.suppress(PermissionError):  # a disk may have no permissions
                temporary.chmod(target.stat().st_mode if target.exists() else mode)
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Like `atomic_path`, for long work: the file has no name, so a killed process leaves none."""
    with contextlib.ExitStack() as stack:
        with _in_words(path):
            file = stack.enter_context(tempfile.TemporaryFile(dir=_staging_folder(path)))
        yield file
        file.seek(0)
        if is_stream(path):
            with _in_words(path):
                send(file, path)
        else:
            with atomic_path(path) as temporary, _in_words(path), temporary.open("wb") as copy:
                shutil.copyfileobj(file, copy)


@contextlib.contextmanager
def _in_words(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _staging_folder(path: PathLike) -> Path:
    if is_stream(path):
        return Path(tempfile.gettempdir())
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; name a file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    return target.parent


def _new_files_mode(unused: Path) -> int:
    """Found by making a file, since the umask cannot be read without changing it."""
    unused.touch(exist_ok=False)
    try:
        return unused.stat().st_mode
    finally:
        unused.unlink()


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
        if output is None or _same_file(output, os.devnull):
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

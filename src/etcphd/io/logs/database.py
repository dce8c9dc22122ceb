"""Opening an SQLite file that may have been cut short, without changing it."""

import functools
from pathlib import Path
from typing import Any

import apsw


def _page_size(header: bytes) -> int:
    size = int.from_bytes(header[16:18], "big")
    return size if size > 1 else 1 << 16


class _File(apsw.VFSFile):
    def xFileSize(self) -> int:
        size = super().xFileSize()
        return size - size % _page_size(self.xRead(18, 0))


class _WholePages(apsw.VFS):
    """Hides a last page that is not whole, which SQLite would fill with zeros in silence."""

    def xOpen(self, name: Any, flags: list[int]) -> apsw.VFSFile:
        return _File("", name, flags)


@functools.cache
def _whole_pages() -> apsw.VFS:
    return _WholePages("etcphd-whole-pages", "")


def is_cut(path: Path) -> bool:
    """Whether a database ends within a page."""
    with path.open("rb") as file:
        return path.stat().st_size % _page_size(file.read(18)) > 0


def open_database(path: Path) -> apsw.Connection:
    """A connection that reads as far as the file goes."""
    # Only a database with a write-ahead log needs locks, and so a folder that can be written.
    is_live = Path(f"{path}-wal").exists()
    _whole_pages()
    database = apsw.Connection(
        f"{path.resolve().as_uri()}?{'mode=ro' if is_live else 'immutable=1'}",
        flags=apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI,
        vfs=None if is_live else "etcphd-whole-pages",
    )
    database.execute(
        "PRAGMA writable_schema = ON"
    )  # else a file that is too short is refused whole
    return database

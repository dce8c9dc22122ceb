"""A list that keeps its arrays on disk, so that a fit's memory does not follow its data."""

import dataclasses
import mmap
import tempfile
import weakref
from collections.abc import Iterable, Sequence
from typing import IO, Any, TypeVar

import jax
import numpy as np

from etcphd.errors import InputError
from etcphd.tracking.recording import Recording

IN_MEMORY = 2**24  # bytes of a shelf's first items, so that a small fit needs no disk
_ALIGNMENT = 64

Item = TypeVar("Item", Recording, np.ndarray)


@dataclasses.dataclass(frozen=True, slots=True)
class _Place:
    """Where an array lies among its item's bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int


@dataclasses.dataclass(frozen=True, slots=True)
class _Stored:
    """An item's stretch of the file, and its fields with a `_Place` for each array."""

    start: int
    size: int
    fields: Any


class Shelf(Sequence[Item]):
    """Recordings or arrays in a temporary file that has no name, and goes with the process.

    An item comes back read-only, as a map of the file. Only the parts that are read take memory,
    and only while it is held, so hold few at a time.
    """

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self._items: list[Any] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        for item in items:
            self.append(item)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Item:  # type: ignore[override]
        item = self._items[index]
        if not isinstance(item, _Stored):
            return item
        assert self._file is not None
        mapped = mmap.mmap(
            self._file.fileno(), item.size, access=mmap.ACCESS_READ, offset=item.start
        )

        def read(leaf: Any) -> Any:
            if not isinstance(leaf, _Place):
                return leaf
            return np.ndarray(leaf.shape, leaf.dtype, mapped, leaf.offset)

        fields = jax.tree.map(read, item.fields)
        return Recording(**fields) if isinstance(fields, dict) else fields  # type: ignore[return-value]

    def append(self, item: Item) -> None:
        """Add an item at the end."""
        fields = vars(item) if isinstance(item, Recording) else item
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(fields) if _is_plain(leaf))
        self._bytes += size
        try:
            self._items.append(self._store(fields) if size and self._bytes > IN_MEMORY else item)
        except OSError as error:
            raise InputError(
                f"cannot keep the fit's data in the temporary folder ({error}): set TMPDIR to "
                "one with room for a few copies of the detections"
            ) from None

    def _store(self, fields: Any) -> _Stored:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115  it lives as long as the shelf
            weakref.finalize(self, self._file.close)
        file = self._file
        start = file.seek(-file.tell() % mmap.ALLOCATIONGRANULARITY, 1)

        def write(leaf: Any) -> Any:
            if not _is_plain(leaf):
                return leaf
            offset = file.seek(-file.tell() % _ALIGNMENT, 1) - start
            file.write(np.ascontiguousarray(leaf).view(np.uint8).data)
            return _Place(leaf.shape, leaf.dtype, offset)

        fields = jax.tree.map(write, fields)
        file.flush()
        return _Stored(start, file.tell() - start, fields)


def _is_plain(leaf: Any) -> bool:
    """Whether it is an array whose bytes are its values."""
    return isinstance(leaf, np.ndarray) and leaf.size > 0 and not leaf.dtype.hasobject

"""Sorting more rows than fit in memory."""

import itertools
from collections.abc import Iterator
from typing import IO

import numpy as np

BUCKET_ROWS = 1 << 16
_STRIDE = 64


def join(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate records as bytes, several times faster than field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


class Spool:
    """Records in a file, which come back in buckets of rising `key`.

    Each block is stored sorted, and every 64th key stays in memory. These fences choose the
    buckets and show which part of each block to read, so each record is read about once.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._runs: list[tuple[int, int, np.dtype, np.ndarray, float]] = []

    def add(self, records: np.ndarray) -> None:
        """Store a block, which must not be empty."""
        if (np.diff(records["key"]) < 0).any():
            records = records.take(np.argsort(records["key"], kind="stable"))
        keys = records["key"]
        fences = keys[::_STRIDE].copy()
        self._runs.append((self._file.tell(), len(keys), records.dtype, fences, keys[-1]))
        self._file.write(records.view(np.uint8).data)

    def commonest(self) -> tuple[float, int]:
        """The key with the most records, and a lower bound on their number."""
        keys, counts = np.unique(self._fences(), return_counts=True)
        if not len(keys):
            return 0.0, 0
        return keys[counts.argmax()], (counts.max() - len(self._runs)) * _STRIDE

    def _fences(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(run[3] for run in self._runs)])

    def buckets(self) -> Iterator[np.ndarray]:
        """All records; equal keys share a bucket and keep their order."""
        step = max(BUCKET_ROWS // _STRIDE, 1)
        edges = [-np.inf, *np.unique(np.sort(self._fences())[step::step]), np.inf]
        spans = np.array([(run[3][0], run[4]) for run in self._runs]).reshape(-1, 2)
        for low, high in itertools.pairwise(edges):
            parts = []
            for at in np.flatnonzero((spans[:, 0] < high) & (spans[:, 1] >= low)):
                offset, length, dtype, fences, _ = self._runs[at]
                start = max(int(fences.searchsorted(low)) - 1, 0) * _STRIDE
                stop = min(int(fences.searchsorted(high)) * _STRIDE, length)
                self._file.seek(offset + start * dtype.itemsize)
                part = np.frombuffer(self._file.read((stop - start) * dtype.itemsize), dtype)
                parts.append(part[slice(*part["key"].searchsorted((low, high)))])
            if any(map(len, parts)):
                yield join(parts)

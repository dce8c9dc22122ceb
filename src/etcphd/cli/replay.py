"""A source of scans that is gone through several times, and read once if it fits in memory."""

from collections.abc import Iterator
from typing import Any

import jax

from etcphd.cli.common import say
from etcphd.io.scans import stream_scans
from etcphd.tracking.recording import Recording

_MOST_BYTES = 1 << 28


class Replay:
    """The stretches of `stream_scans`, afresh at each iteration. Notes are given only once."""

    def __init__(self, source: str, options: dict[str, Any], *, is_reused: bool) -> None:
        self._source, self._options = source, options
        self._room = _MOST_BYTES if is_reused else 0
        self._kept: list[Recording] | None = None
        self._said: set[str] = set()

    def __iter__(self) -> Iterator[Recording]:
        return self._read() if self._kept is None else iter(self._kept)

    def _read(self) -> Iterator[Recording]:
        kept, room = [], self._room
        for stretch in stream_scans(self._source, report=self._say_once, **self._options):
            room -= sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(vars(stretch)))
            kept = [*kept, stretch] if room > 0 else []
            yield stretch
        if room > 0:
            self._kept = kept

    def _say_once(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            say(note)

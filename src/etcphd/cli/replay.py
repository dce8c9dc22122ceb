"""A source of scans that is gone through several times, and read only once."""

import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator

from etcphd.errors import InputError
from etcphd.tracking.recording import Recording

_IN_MEMORY = 1 << 26  # bytes


class Replay:
    """Stretches of a recording, which wait in a temporary file that has no name."""

    def __init__(self, stretches: Iterable[Recording]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._offsets = []
        for stretch in stretches:
            self._offsets.append(self._file.tell())
            try:
                pickle.dump(stretch, self._file, pickle.HIGHEST_PROTOCOL)
            except OSError as error:
                raise InputError(
                    f"cannot keep the scans in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to a folder with room"
                ) from error

    def __iter__(self) -> Iterator[Recording]:
        for offset in self._offsets:
            self._file.seek(offset)
            yield pickle.load(self._file)

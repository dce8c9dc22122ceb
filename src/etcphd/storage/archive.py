"""Named arrays in a NumPy archive, with no pickle: the form of saved states and checkpoints."""

import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from etcphd.storage.atomic import PathLike, atomic_path

# What a damaged archive raises, or one whose arrays are not those expected. A changed byte can
# ask for a password or an unknown compression, or break an array's header, which is Python text.
DAMAGE = (
    OSError,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Replace the file atomically."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_archive(path: PathLike) -> dict[str, np.ndarray]:
    """All the arrays. The caller puts `DAMAGE` into words, since the remedy depends on the file."""
    with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
        return dict(archive)

"""Compiled programs, kept in memory and, for a command's second start, on disk.

JAX's own cache spares the compiler, but finds a program only by tracing it, which takes as long
as all the rest of a start. Only the command line uses the disk: its trackers come from files,
so their structure and this package's source say all there is to say about the program.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from etcphd.runtime.compiling import jit
from etcphd.runtime.packing import Packing

_MOST_KEPT = 64  # programs on disk, at a few megabytes each
_folder: Path | None = None


def keep_programs_in(folder: Path | None) -> None:
    """Use `folder` from now on. It holds code that will be run, so it must be the user's own."""
    global _folder
    is_private = folder is not None and (
        os.name != "posix"
        or (folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022)
    )
    _folder = folder if is_private else None


@dataclasses.dataclass(frozen=True)
class Program:
    """A function compiled to take and give packed pytrees, which are cheap to pass.

    Attributes:
        call: From the words of each argument to those of each result.
        results: The packing of each result.
    """

    call: Callable[..., list]
    results: tuple[Packing, ...]


def prepare(function: Callable[..., tuple], *arguments: Packing) -> Program:
    """The program for arguments packed so: from memory, from the folder, or compiled now."""
    return _program(function, arguments, _folder if jax.default_backend() == "cpu" else None)


@functools.lru_cache(maxsize=64)
def _program(function: Callable, arguments: tuple[Packing, ...], folder: Path | None) -> Program:
    if folder is None:
        return _compile(None, function, arguments)
    name = hashlib.sha256(f"{function.__name__}{arguments}{_setting()}".encode())
    path = folder / f"{name.hexdigest()}.program"
    return _load(path) or _compile(path, function, arguments)


@functools.cache
def _setting() -> str:
    """Everything but the arguments that decides what is compiled."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    machine = platform.uname(), jax.local_device_count(), os.environ.get("XLA_FLAGS")
    return f"{source.hexdigest()}{jax.__version__}{platform.python_version()}{machine}"


def _load(path: Path) -> Program | None:
    try:
        code, takes, gives, examples = pickle.loads(path.read_bytes())
        devices = jax.local_devices()[:1]
        program = deserialize_and_load(code, takes, gives, execution_devices=devices)
    except Exception:  # absent or damaged; either way it is compiled again
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the least recently used go first
    return Program(program, tuple(map(Packing.of, examples)))


def _compile(path: Path | None, function: Callable, arguments: tuple[Packing, ...]) -> Program:
    # The structure of a module does not survive pickling, but a module does. So an example of
    # each result is stored beside the program.
    examples: list = []

    def packed(*words: jax.Array) -> list[jax.Array]:
        results = function(*map(Packing.unpack, arguments, words))
        examples[:] = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), results)
        return [Packing.of(result).pack(result) for result in results]

    shapes = (jax.ShapeDtypeStruct(each.bounds[-1:], each.word) for each in arguments)
    program = jit(packed).lower(*shapes).compile()
    if path is not None:
        with contextlib.suppress(OSError):  # a full disk only costs time
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                pickle.dump((*serialize(program), examples), file)
            os.replace(file.name, path)
            for old in sorted(path.parent.glob("*.program"), key=os.path.getmtime)[:-_MOST_KEPT]:
                old.unlink()
    return Program(program, tuple(map(Packing.of, examples)))

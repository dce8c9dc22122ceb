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
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from etcphd.compiling import jit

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
    """A function compiled to take and give flat lists of arrays, which are cheap to pass.

    Attributes:
        call: From the leaves of the arguments to those of the result.
        results: The structure of the result.
    """

    call: Callable[[list], list]
    results: Any


def prepare(function: Callable, *arguments: Any) -> Program:
    """The program for arguments like these: from memory, from the folder, or compiled now."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = structure, tuple(map(jax.typeof, leaves)), jax.dtypes.canonicalize_dtype(float)
    return _program(function, signature, _folder if jax.default_backend() == "cpu" else None)


@functools.lru_cache(maxsize=64)
def _program(function: Callable, signature: tuple, folder: Path | None) -> Program:
    if folder is None:
        return _compile(None, function, *signature[:2])
    name = hashlib.sha256(f"{function.__name__}{signature}{_setting()}".encode())
    path = folder / f"{name.hexdigest()}.program"
    return _load(path) or _compile(path, function, *signature[:2])


@functools.cache
def _setting() -> str:
    """Everything but the arguments that decides what is compiled."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    machine = platform.uname(), jax.local_device_count(), os.environ.get("XLA_FLAGS")
    return f"{source.hexdigest()}{jax.__version__}{platform.python_version()}{machine}"


def _load(path: Path) -> Program | None:
    try:
        code, takes, gives, example = pickle.loads(path.read_bytes())
        devices = jax.local_devices()[:1]
        program = deserialize_and_load(code, takes, gives, execution_devices=devices)
    except Exception:  # absent or damaged; either way it is compiled again
        return None
    return Program(program, jax.tree.structure(example))


def _compile(path: Path | None, function: Callable, structure: Any, types: tuple) -> Program:
    # The structure of a module does not survive pickling, but a module does. So an example of
    # the result is stored beside the program.
    examples = []

    def flat(leaves: list) -> list:
        result = function(*jax.tree.unflatten(structure, leaves))
        examples.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    program = jit(flat).lower(shapes).compile()
    if path is not None:
        with contextlib.suppress(OSError):  # a full disk only costs time
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                pickle.dump((*serialize(program), examples[0]), file)
            os.replace(file.name, path)
    return Program(program, jax.tree.structure(examples[0]))

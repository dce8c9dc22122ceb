"""Compiled programs kept on disk, so that a command's second start skips tracing as well.

JAX's own cache spares the compiler, but finds a program only by tracing it, which takes as long
as all the rest of a start. Only the command line switches this on: its trackers come from files,
so their structure and this package's source say all there is to say about the program.
"""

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

_folder: Path | None = None


def keep_programs_in(folder: Path | None) -> None:
    """Use `folder` from now on. It holds code that will be run, so it must be the user's own."""
    global _folder
    is_private = folder is not None and (
        os.name != "posix"
        or (folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022)
    )
    _folder = folder if is_private else None


def stored(function: Any) -> Callable:
    """A jitted function whose programs are looked up in the folder, if there is one."""
    loaded: dict[Any, Callable] = {}

    def call(*arguments: Any) -> Any:
        if _folder is None or jax.default_backend() != "cpu":
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves)), jax.config.jax_enable_x64
        if signature not in loaded:
            name = hashlib.sha256(
                f"{function.__name__}{signature}{_setting()}".encode()
            ).hexdigest()
            loaded[signature] = _load_or_compile(_folder / f"{name}.program", function, arguments)
        return loaded[signature](*arguments)

    return call


@functools.cache
def _setting() -> str:
    """Everything but the arguments that decides what is compiled."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    machine = platform.uname(), jax.local_device_count(), os.environ.get("XLA_FLAGS")
    return f"{source.hexdigest()}{jax.__version__}{platform.python_version()}{machine}"


def _load_or_compile(path: Path, function: Any, arguments: tuple) -> Callable:
    from jax.experimental import serialize_executable

    try:
        parts = pickle.loads(path.read_bytes())
        return serialize_executable.deserialize_and_load(
            *parts, execution_devices=jax.local_devices()[:1]
        )
    except Exception:  # absent or damaged; either way it is compiled again
        pass
    program = function.lower(*arguments).compile()
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            pickle.dump(serialize_executable.serialize(program), file)
        os.replace(file.name, path)
    except OSError:
        pass  # a full disk only costs time
    return program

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


def stored(function: Callable) -> Callable:
    """`jit(function)`, with its programs looked up in the folder if there is one."""
    plain = function if hasattr(function, "lower") else jit(function)
    loaded: dict[Any, tuple[Callable, Any]] = {}

    def call(*arguments: Any) -> Any:
        if _folder is None or jax.default_backend() != "cpu":
            return plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves)), jax.dtypes.canonicalize_dtype(float)
        if signature not in loaded:
            name = hashlib.sha256(f"{function.__name__}{signature}{_setting()}".encode())
            path = _folder / f"{name.hexdigest()}.program"
            loaded[signature] = _load(path) or _compile(path, function, structure, leaves)
        program, results = loaded[signature]
        return jax.tree.unflatten(results, program(leaves))

    return call


@functools.cache
def _setting() -> str:
    """Everything but the arguments that decides what is compiled."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    machine = platform.uname(), jax.local_device_count(), os.environ.get("XLA_FLAGS")
    return f"{source.hexdigest()}{jax.__version__}{platform.python_version()}{machine}"


def _load(path: Path) -> tuple[Callable, Any] | None:
    try:
        code, takes, gives, example = pickle.loads(path.read_bytes())
        devices = jax.local_devices()[:1]
        program = deserialize_and_load(code, takes, gives, execution_devices=devices)
    except Exception:  # absent or damaged; either way it is compiled again
        return None
    return program, jax.tree.structure(example)


def _compile(path: Path, function: Callable, structure: Any, leaves: list) -> tuple[Callable, Any]:
    # The structure of a module does not survive pickling, but a module does. So the program takes
    # and gives flat lists, and an example of its result is stored beside it.
    examples = []

    def flat(leaves: list) -> list:
        result = function(*jax.tree.unflatten(structure, leaves))
        examples.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    program = jit(flat).lower(leaves).compile()  # type: ignore[attr-defined]
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            pickle.dump((*serialize(program), examples[0]), file)
        os.replace(file.name, path)
    except OSError:
        pass  # a full disk only costs time
    return program, jax.tree.structure(examples[0])

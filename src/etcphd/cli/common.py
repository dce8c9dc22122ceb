"""What several commands share: overrides, the device, the compilation cache and progress."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

import jax

from etcphd.errors import InputError
from etcphd.runtime.program_store import keep_programs_in


def add_set_option(parser: argparse.ArgumentParser) -> None:
    """Add `--set KEY=VALUE`."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a configuration key, such as clutter.rate=20; may be repeated",
    )


def add_device_options(parser: argparse.ArgumentParser) -> None:
    """Add `--device` and `--precision`."""
    parser.add_argument(
        "--device", choices=("cpu", "gpu"), help="by default, a GPU if there is one"
    )
    parser.add_argument("--precision", choices=("float32", "float64"), help="by default, float32")


def start_jax(arguments: argparse.Namespace, *, only_tracks: bool = False) -> None:
    """Apply the device options, switch the compilation cache on, and say which device is in use.

    Call it before anything makes a JAX array. A command that `only_tracks` finds all its programs
    in the program store, so JAX need not write a second copy.
    """
    if arguments.precision is not None:
        jax.config.update("jax_enable_x64", arguments.precision == "float64")
    if arguments.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    folder = cache_folder()
    keep_programs_in(folder)
    is_stored = only_tracks and jax.default_backend() == "cpu"
    if jax.config.values["jax_compilation_cache_dir"] is None and folder and not is_stored:
        jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    if arguments.device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "--device gpu was asked for, and JAX finds no GPU: install the cuda extra and check "
            "nvidia-smi, or use --device cpu"
        )
    precision = jax.dtypes.canonicalize_dtype(float)
    say(f"device: {jax.local_devices()[0].device_kind}, {precision}")


def cache_folder() -> Path | None:
    """Where compiled programs are kept: ETCPHD_CACHE, where empty means nowhere."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "etcphd"
    folder = os.environ.get("ETCPHD_CACHE", str(default))
    try:
        Path(folder).mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
        return None  # a read-only home only costs time
    return Path(folder) if folder else None


def say(message: str) -> None:
    """Tell the user something that is not a result."""
    print(message, file=sys.stderr)


def progress_bar(total: int | None, unit: str) -> Any:
    """A bar that shows on a terminal once the work has taken a second."""
    from tqdm import tqdm

    return tqdm(total=total, unit=f" {unit}", delay=1.0, disable=None, leave=False)

"""Running a study, and keeping it in a folder from which it can resume."""

import importlib
import json
import platform
import time
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from etcphd.errors import InputError
from etcphd.storage.atomic import atomic_path, make_folder
from etcphd.studies.checkpoint import (
    Settings,
    describe,
    difference,
    read_checkpoint,
    write_checkpoint,
)
from etcphd.studies.design import Study
from etcphd.studies.runner import Runner
from etcphd.studies.study_result import StudyResult

CHECKPOINT = "checkpoint.npz"
OUTPUTS = (CHECKPOINT, "runs.csv", "summary.csv", "curves.csv", "study.json")
_SAVING_SHARE = 0.02  # of the time, so a small checkpoint is saved often and a large one seldom
_SAVE_SECONDS = 1.0


def run_study(
    study: Study,
    runs: int,
    *,
    out: str | PathLike | None = None,
    devices: int | Sequence[Any] | None = None,
    chunk: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> StudyResult:
    """Simulate, filter and score every run. No option but `study` changes a run's result.

    After `jax.distributed.initialize`, call it in every process. All get the whole result, and
    the first alone reads and writes `out`.

    Args:
        study: The scene, the filters and the grid.
        runs: How many runs at each point of the grid.
        out: A folder for the tables, the settings and a checkpoint. The same study resumes from
            it, or extends to more runs; another study is refused.
        devices: How many devices of each process to use, or a list of them; all by default.
        chunk: How many runs a device takes at once, vmapped; by default, what suits the device.
        progress: Called with the runs done and the runs in all, counted over the whole grid, at
            the start and after each chunk.
    """
    runner, settings = Runner(study, runs, devices, chunk), describe(study)
    folder = _open_everywhere(out, runner, settings)
    report = progress or (lambda done, total: None)
    report(runner.done, runner.trials)
    due = 0.0
    try:
        for done in runner.chunks():
            if folder is not None and (start := time.monotonic()) >= due:
                write_checkpoint(folder / CHECKPOINT, settings, runner.result())
                due = start + max(_SAVE_SECONDS, (time.monotonic() - start) / _SAVING_SHARE)
            report(done, runner.trials)
    finally:
        if folder is not None:
            write_checkpoint(folder / CHECKPOINT, settings, runner.result())
    result = runner.result()
    if folder is not None:
        _write_outputs(folder, result, {"runs": int(runs), **_machine(runner)}, settings)
    return result


def _open(out: str | PathLike, runner: Runner, settings: Settings) -> Path:
    """Take over what the folder holds of this study, or claim it for a new one."""
    folder = make_folder(out)
    if (folder / CHECKPOINT).exists():
        stored, earlier = read_checkpoint(folder / CHECKPOINT)
        if len(earlier.status):
            if changed := difference(stored, settings):
                raise InputError(
                    f"{out} holds a different study, in which {changed}: name another folder, "
                    "or delete this one"
                )
            try:
                runner.resume(earlier)
            except InputError as error:
                raise InputError(f"cannot resume in {out}: {error}") from None
    elif found := [name for name in OUTPUTS if (folder / name).exists()]:
        raise InputError(f"{out} holds {found[0]} but no checkpoint: name another folder")
    write_checkpoint(folder / CHECKPOINT, settings, runner.result())  # fail now if it cannot be
    return folder


def _open_everywhere(out: str | PathLike | None, runner: Runner, settings: Settings) -> Path | None:
    """The folder in the first process, and None in the others, which learn what it holds."""
    if jax.process_count() == 1:
        return None if out is None else _open(out, runner, settings)
    folder, refusal, message = None, None, b""
    if jax.process_index() == 0:
        try:
            folder = None if out is None else _open(out, runner, settings)
        except InputError as error:
            refusal = str(error)
        message = json.dumps([refusal, settings | {"runs": runner.trials}]).encode()
    refusal, first = json.loads(_broadcast(message))
    changed = difference(first, settings | {"runs": runner.trials})
    if _anywhere(refusal is not None or changed is not None):
        raise InputError(
            refusal or f"the processes run different studies: {changed or 'see theirs'}"
        )
    # As bytes, which keep float64 whatever JAX's precision.
    own = runner.result()
    arrays = [
        np.frombuffer(_broadcast(array.tobytes()), array.dtype).reshape(-1, *array.shape[1:])
        for array in (own.values, own.status, own.failed_scan, own.totals)
    ]
    runner.resume(StudyResult(own.filters, own.points, *arrays))
    return folder


def _broadcast(data: bytes) -> bytes:
    """The first process's `data`."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    size = int(broadcast_one_to_all(np.int32(len(data))))
    if not size:
        return b""
    shared = broadcast_one_to_all(np.frombuffer(data[:size].ljust(size), np.uint8))
    return np.asarray(shared, np.uint8).tobytes()


def _anywhere(condition: bool) -> bool:
    from jax.experimental.multihost_utils import process_allgather

    return bool(process_allgather(np.int32(condition)).any())


def _machine(runner: Runner) -> dict[str, Any]:
    packages = ("etcphd", "jax", "jaxlib", "equinox", "numpy")
    versions = {"python": platform.python_version()}
    for name in packages:
        versions[name] = importlib.import_module(name).__version__
    devices = [device.device_kind for device in runner.mesh.devices]
    return {"versions": versions, "devices": devices, "processes": jax.process_count()}


def _write_outputs(folder: Path, result: StudyResult, facts: dict, settings: Settings) -> None:
    from etcphd.storage.writer import TableWriter

    for name in ("runs", "summary", "curves"):
        with TableWriter(folder / f"{name}.csv") as writer:
            writer.write(getattr(result, name)())
    record = {"seed": settings["seed"], **facts, "settings": settings}
    with atomic_path(folder / "study.json") as temporary:
        temporary.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", "utf-8")

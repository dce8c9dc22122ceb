"""The pictures that `track` and `demo` write."""

import dataclasses
from pathlib import Path

import numpy as np

from etcphd.cli.common import progress_bar
from etcphd.errors import InputError
from etcphd.filtering.tracker import Tracker
from etcphd.plotting.animation import animate
from etcphd.plotting.overview import is_background, plot
from etcphd.storage.atomic import atomic_path
from etcphd.tracking.recording import Recording
from etcphd.tracking.result import Result
from etcphd.tracking.track_table import Tracks

_MOST_A_SCAN = 2000


def check_outputs(outputs: list[str | None], picture: str | None, animation: str | None) -> None:
    """Refuse an output that cannot be written now, and not after the work."""
    for path in filter(None, outputs):
        if Path(path).is_dir() or not Path(path).parent.is_dir():
            raise InputError(f"cannot write {path}: name a file in a folder that exists")
    if picture and Path(picture).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"cannot draw {picture}: end its name with .png, .jpg, .pdf or .svg")
    if animation and Path(animation).suffix.lower() != ".gif":
        raise InputError(f"cannot animate into {animation}: end its name with .gif")


def lightened(recording: Recording, result: Result) -> tuple[Recording, Result]:
    """A tracked stretch with no more detections than a picture can show."""
    background = is_background(result, recording)
    keep = np.ones(len(background), bool)
    for rows in map(np.flatnonzero, (background, ~background)):
        keep[rows] = np.arange(len(rows)) % (len(rows) // (_MOST_A_SCAN * len(recording)) + 1) == 0
    evidence = None if result.evidence is None else result.evidence[keep]
    return recording.select(keep), dataclasses.replace(result, evidence=evidence, used=None)


def draw(
    result: Result,
    recording: Recording,
    tracker: Tracker,
    picture: str | None,
    animation: str | None,
    truth: Tracks | None = None,
) -> None:
    """Write the picture and the animation, where they are named."""
    if picture:
        with atomic_path(picture) as temporary:
            plot(result, recording, tracker=tracker, truth=truth).savefig(temporary)
        print(f"wrote {picture}")
    if animation:
        with progress_bar(len(recording), "scans") as bar:
            animate(animation, result, recording, tracker=tracker, progress=bar.update)
        print(f"wrote {animation}")

"""A bounded sample of a recording of any length."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from etcphd.errors import InputError
from etcphd.tracking.recording import Recording

_WINDOW = 100  # consecutive scans, so that objects can be followed
_MAX_SCANS, _MAX_POINTS = 1600, 200_000
_BREAK = 10  # scans of separation between windows, which no chain bridges


@dataclasses.dataclass(frozen=True)
class Sample:
    """Windows spread evenly over the first sensor's scans, and facts about all scans.

    Attributes:
        points: The distinct detections of each sampled scan.
        scan: The scan of each; windows are numbered apart.
        scans: How many scans were sampled.
        period: The usual seconds from scan to scan.
        repeats: The share of the sampled detections that repeated another in their scan.
        low: The smallest coordinates in the whole recording.
        high: The largest.
        sensors: How many sensors it has.
    """

    points: np.ndarray
    scan: np.ndarray
    scans: int
    period: float
    repeats: float
    low: np.ndarray
    high: np.ndarray
    sensors: int


def take_sample(stretches: Iterable[Recording]) -> Sample:
    """Sample consecutive stretches of a recording."""
    windows: dict[int, list[tuple[int, float, np.ndarray]]] = {}
    bounds: list[np.ndarray] = []
    seen, stride, sensors, held = 0, 1, 1, 0
    for stretch in stretches:
        _check(stretch)
        if len(stretch.points):
            both = np.concatenate([*bounds, stretch.points])
            bounds = [both.min(axis=0, keepdims=True), both.max(axis=0, keepdims=True)]
        taken_by = np.zeros(len(stretch), int) if stretch.sensors is None else stretch.sensors
        sensors = max(sensors, int(taken_by.max(initial=0)) + 1)
        for points, time, sensor in zip(stretch.scans(), stretch.times, taken_by, strict=True):
            if sensor != 0:
                continue
            window, seen = seen // _WINDOW, seen + 1
            is_full = held > _MAX_POINTS and len(windows.get(window, ())) >= _BREAK
            if window % stride == 0 and not is_full:
                windows.setdefault(window, []).append((seen, time, points.copy()))
                held += len(points)
            if len(windows) > 2 and (len(windows) * _WINDOW > _MAX_SCANS or held > _MAX_POINTS):
                stride *= 2
                windows = {index: scans for index, scans in windows.items() if index % stride == 0}
                held = sum(len(scan[2]) for scans in windows.values() for scan in scans)
    if not held:
        raise InputError("the recording has no detections to choose settings from")

    kept = [scan for scans in windows.values() for scan in scans]
    steps = np.concatenate([np.diff([scan[1] for scan in scans]) for scans in windows.values()])
    numbers = np.cumsum(np.minimum(np.diff([scan[0] for scan in kept], prepend=0), _BREAK))
    scan = np.repeat(numbers, [len(scan[2]) for scan in kept])
    rows = np.unique(np.column_stack([scan, np.concatenate([scan[2] for scan in kept])]), axis=0)
    return Sample(
        points=rows[:, 1:],
        scan=rows[:, 0].astype(int),
        scans=len(kept),
        period=float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0,
        repeats=1 - len(rows) / held,
        low=bounds[0][0],
        high=bounds[1][0],
        sensors=sensors,
    )


def _check(stretch: Recording) -> None:
    if stretch.poses is not None:
        raise InputError("settings cannot be chosen for a moving sensor: write a configuration")
    if stretch.points.shape[1] not in (2, 3):
        raise InputError("settings are chosen from positions: give the points as x, y or x, y, z")
    if not np.isfinite(stretch.points).all():
        raise InputError("some detections are NaN or infinite: remove them")

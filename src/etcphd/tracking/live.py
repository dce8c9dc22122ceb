"""The convenience layer: NumPy in, labelled tracks out, and faults as exceptions."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from etcphd.errors import InputError, ScanError
from etcphd.filtering.estimate import Estimate
from etcphd.filtering.intensity import FULL, LIMITS
from etcphd.filtering.predictor import State
from etcphd.filtering.tracker import Tracker
from etcphd.parameters import set_parameters
from etcphd.runtime.packing import Packed
from etcphd.status import Status
from etcphd.tracking.origin import choose_origin
from etcphd.tracking.placed import PlacedTracker
from etcphd.tracking.recording import MAX_POINTS_PER_SCAN, Recording
from etcphd.tracking.result import EstimateReader, Result
from etcphd.tracking.track_table import Tracks

_SCANS_AT_ONCE = 50
_MAX_PAIRS = 2**28  # of detections and components in a scan: about 1 GB for each table of them


class LiveTracker:
    """A running filter that takes scans as they come.

    It pads them, subtracts the origin of time and of a map, and raises `ScanError` for a scan
    that it cannot use, leaving its state as it was.

    Args:
        tracker: The filter's models.
        grow: Whether to enlarge a full capacity and carry on, at the cost of compiling again.
        points: Room for this many detections a scan from the start, to spare compiling again.
        seed: The seed of the particles.

    Attributes:
        tracker: The models, with the capacities now in use.
        time: The time of the last scan, or None before the first.
        scans: How many scans it has taken in.
        origin: What is subtracted from positions on a map; zero for a scene near zero.
    """

    def __init__(self, tracker: Tracker, *, grow: bool = True, points: int = 0, seed: int = 0):
        self.tracker, self.grow, self.points, self.seed = tracker, grow, points, seed
        self.time: float | None = None
        self.scans = 0
        self.origin: np.ndarray | None = None
        self._state: Packed | None = None
        self._estimate: Packed | None = None
        self._placed: PlacedTracker | None = None

    @property
    def state(self) -> State | None:
        """The filter's state, or None before the first scan."""
        return None if self._state is None else self._state.tree()

    @state.setter
    def state(self, state: State) -> None:
        self._state, self._placed = Packed.of(state), None

    @property
    def estimate(self) -> Estimate | None:
        """The filter's full output for the last scans taken in, with positions less `origin`."""
        return None if self._estimate is None else self._estimate.tree()

    def update(
        self,
        points: ArrayLike,
        time: float,
        *,
        sensor: int | None = None,
        pose: ArrayLike | None = None,
        evidence: ArrayLike | None = None,
    ) -> Tracks:
        """Take in one scan's detections, a row each, and return the tracks to report."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 and points.size:
            raise InputError(
                f"points must have a row for each detection, not the shape {points.shape}"
            )
        points = points if points.size else np.empty((0, 0))
        scan = Recording(
            points=points,
            counts=np.array([len(points)]),
            times=np.array([time], dtype=np.float64),
            numbers=np.array([self.scans]),
            sensors=None if sensor is None else np.array([sensor], np.int32),
            poses=None if pose is None else np.asarray(pose, np.float64)[None],
            evidence=None if evidence is None else np.asarray(evidence, np.float64),
        )
        reader, words = self._advance(scan, None)
        return reader.tracks(words, scan)

    def extend(self, recording: Recording) -> Iterator[Result]:
        """Take in many scans, yielding the results a stretch at a time."""
        self._make_room(recording)
        for start in range(0, len(recording), _SCANS_AT_ONCE):
            stretch = recording[start : start + _SCANS_AT_ONCE]
            reader, words = self._advance(stretch, _SCANS_AT_ONCE)
            yield reader.result(words, stretch)

    def _make_room(self, recording: Recording) -> None:
        most = max([1, *recording.counts.tolist()])
        if most <= self.points:
            return
        limit = self.tracker.method.max_points
        scan = f"scan {recording.numbers[recording.counts.argmax()]} has {most} detections"
        if limit is not None and most > limit:
            name = type(self.tracker.method).__name__.lower()
            raise InputError(f"{scan}, and the {name} method takes at most {limit}: use segments")
        if most * self.tracker.capacity.components > _MAX_PAIRS:
            raise InputError(
                f"{scan}, and detections × capacity.components may not exceed {_MAX_PAIRS}: "
                "thin the points or lower the capacity"
            )
        # Few sizes, so that few programs are compiled and cached.
        unit = max(2 ** (most.bit_length() - 2), 32) if limit is None else 4
        self.points = min(-(-most // unit) * unit, limit or MAX_POINTS_PER_SCAN)

    def _advance(
        self, recording: Recording, length: int | None
    ) -> tuple[EstimateReader, np.ndarray]:
        """Take in the scans, padded to `length`, and return the words of their `Estimate`."""
        self._make_room(recording)
        if self.origin is None:
            self.origin = choose_origin(self.tracker, recording)
        while True:
            if self._placed is None or self._placed.source is not self.tracker:
                placed = PlacedTracker(self.tracker, self.origin)
                self._state, self._placed = placed.enlarged(self.state, self.seed), placed
            assert self._state is not None
            state, estimate, reader = self._placed.run(
                recording, self.points, length, self.time, self._state
            )
            words = np.asarray(estimate.words)
            faults = reader.status(words)
            if not any(faults):
                break
            faulty = np.flatnonzero(faults)
            first = faulty[0]
            # Time follows the capacity. Where most later scans fit, it is nearly enough already.
            factor = 1.5 if 4 * len(faulty) <= len(recording) - first else 2.0
            self._grow_or_raise(Status(faults[first]), int(recording.numbers[first]), factor)
        self._state, self._estimate = state, estimate
        self.time, self.scans = float(recording.times[-1]), self.scans + len(recording)
        return reader, words

    def _grow_or_raise(self, status: Status, scan: int, factor: float) -> None:
        capacity = self.tracker.capacity
        full = {name: getattr(capacity, name) for fault, name in FULL.items() if fault in status}
        if not (self.grow and full and all(size < LIMITS[name] for name, size in full.items())):
            raise ScanError(f"scan {scan}: {status.explain()}", scan, status)
        larger = {
            name: min(max(int(factor * size), 16), LIMITS[name]) for name, size in full.items()
        }
        self.tracker = set_parameters(
            self.tracker, {"capacity": dataclasses.replace(capacity, **larger)}
        )


def track(
    tracker: Tracker,
    recording: Recording,
    *,
    grow: bool = True,
    seed: int = 0,
    progress: Callable[[int], object] | None = None,
) -> Result:
    """Track a whole recording.

    Args:
        tracker: The filter's models.
        recording: The scans.
        grow: Whether to enlarge a full capacity and carry on, or to raise `ScanError`.
        seed: The seed of the particles.
        progress: Called with the number of scans in each finished stretch.

    Raises:
        ScanError: A scan is impossible, not finite, out of order or too crowded.
    """
    if not len(recording):
        raise InputError("the recording has no scans")
    parts = []
    for part in LiveTracker(tracker, grow=grow, seed=seed).extend(recording):
        parts.append(part)
        if progress is not None:
            progress(len(part.log_likelihood))
    return Result.join(parts)

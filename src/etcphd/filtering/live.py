"""The convenience layer: NumPy in, labelled tracks out, and faults as exceptions."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np
from numpy.typing import ArrayLike

from etcphd.errors import InputError, ScanError
from etcphd.filtering.estimate import Estimate
from etcphd.filtering.intensity import LIMITS
from etcphd.filtering.origin import choose_origin, move_recording, move_tracker
from etcphd.filtering.predictor import State, init
from etcphd.filtering.recording import MAX_POINTS_PER_SCAN, Recording
from etcphd.filtering.recursion import run
from etcphd.filtering.scan import pad
from etcphd.filtering.tracker import Tracker
from etcphd.filtering.tracks import Tracks
from etcphd.parameters import set_parameters
from etcphd.program_store import stored
from etcphd.status import Status

_SCANS_AT_ONCE = 50
_MAX_PAIRS = 2**28  # of detections and components in a scan: about 1 GB for each table of them
_FULL = {
    Status.OBJECTS_FULL: "objects",
    Status.COMPONENTS_FULL: "components",
    Status.CLUSTERS_FULL: "clusters",
}


_init, _run = stored(init), stored(run)


@dataclasses.dataclass(frozen=True)
class Result:
    """A tracked recording.

    Attributes:
        tracks: The reported tracks of every scan.
        cardinality: The distribution of the number of objects, a row for each scan.
        log_likelihood: The log density of each scan given those before.
        dropped_mass: The mean number of objects in the components pruned after each scan.
    """

    tracks: Tracks
    cardinality: np.ndarray
    log_likelihood: np.ndarray
    dropped_mass: np.ndarray

    @classmethod
    def join(cls, parts: list["Result"]) -> "Result":
        """Consecutive results as one."""
        width = max(part.cardinality.shape[1] for part in parts)
        tables = [
            np.pad(p.cardinality, ((0, 0), (0, width - p.cardinality.shape[1]))) for p in parts
        ]
        columns = zip(*(vars(part.tracks).values() for part in parts), strict=True)
        return cls(
            tracks=Tracks(*map(np.concatenate, columns)),
            cardinality=np.concatenate(tables),
            log_likelihood=np.concatenate([part.log_likelihood for part in parts]),
            dropped_mass=np.concatenate([part.dropped_mass for part in parts]),
        )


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
        estimate: The filter's full output for the last scans, with positions less `origin`.
        origin: What is subtracted from positions on a map; zero for a scene near zero.
    """

    def __init__(self, tracker: Tracker, *, grow: bool = True, points: int = 0, seed: int = 0):
        self.tracker, self.grow, self.points, self.seed = tracker, grow, points, seed
        self.time: float | None = None
        self.scans = 0
        self.origin: np.ndarray | None = None
        self.state: State | None = None
        self.estimate: Estimate | None = None
        self._placed: tuple[Tracker, Tracker] | None = None  # as given, and as on the device

    def update(
        self,
        points: ArrayLike,
        time: float,
        *,
        sensor: int | None = None,
        pose: ArrayLike | None = None,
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
        )
        return self._advance(scan, None).tracks

    def extend(self, recording: Recording) -> Iterator[Result]:
        """Take in many scans, yielding the results a stretch at a time."""
        self._make_room(recording)
        for start in range(0, len(recording), _SCANS_AT_ONCE):
            yield self._advance(recording[start : start + _SCANS_AT_ONCE], _SCANS_AT_ONCE)

    def _make_room(self, recording: Recording) -> None:
        most, limit = int(recording.counts.max(initial=1)), self.tracker.method.max_points
        if most <= self.points:
            return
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

    def _advance(self, recording: Recording, length: int | None) -> Result:
        self._make_room(recording)
        recording = _widen(recording, self.tracker)
        if self.origin is None:
            self.origin = choose_origin(self.tracker, recording)
        moved = move_recording(recording, self.tracker, self.origin)
        scans = pad(moved, points=self.points, scans=length, after=self.time)
        while True:
            if self._placed is None or self._placed[0] is not self.tracker:
                self._placed = self.tracker, jax.device_put(move_tracker(self.tracker, self.origin))
                self.state = _enlarged(self.state, self._placed[1], self.seed)
            state, estimate = _run(self._placed[1], scans, self.state)
            faults = np.asarray(estimate.status)
            if not faults.any():
                break
            first = int(np.flatnonzero(faults)[0])
            self._grow_or_raise(Status(int(faults[first])), int(recording.numbers[first]))
        self.state, self.estimate, self.time = state, estimate, float(recording.times[-1])
        self.scans += len(recording)
        return _result(estimate, recording, self.origin)

    def _grow_or_raise(self, status: Status, scan: int) -> None:
        capacity = self.tracker.capacity
        full = {name: getattr(capacity, name) for fault, name in _FULL.items() if fault in status}
        if not (self.grow and full and all(size < LIMITS[name] for name, size in full.items())):
            raise ScanError(f"scan {scan}: {status.explain()}", scan, status)
        larger = {name: min(max(2 * size, 16), LIMITS[name]) for name, size in full.items()}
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


def _widen(recording: Recording, tracker: Tracker) -> Recording:
    """The recording with a column for each coordinate of the widest sensor."""
    names = tracker.coordinates
    width, found = max(map(len, names)), recording.points.shape[1]
    if found == width:
        return recording
    used = (
        names
        if recording.sensors is None
        else [names[i] for i in set(recording.sensors) if 0 <= i < len(names)]
    )
    if len(recording.points) and found != max(map(len, used), default=found):
        raise InputError(
            f"detections have {found} columns, but the sensor measures {max(used, key=len)}"
        )
    points = np.zeros((len(recording.points), width))
    points[:, :found] = recording.points[:, :width]
    return dataclasses.replace(recording, points=points)


def _enlarged(state: State | None, tracker: Tracker, seed: int) -> State:
    """The tracker's first state, overwritten by `state` as far as that reaches."""
    key = jax.random.key(seed) if tracker.objects.is_random else None
    blank = _init(tracker, key)
    if state is None:
        return blank

    def overwrite(room: jax.Array, old: jax.Array) -> np.ndarray:
        filled = np.array(room)
        filled[tuple(slice(size) for size in old.shape)] = old
        return filled

    return jax.device_put(jax.tree.map(overwrite, blank, state))


def _result(estimate: Estimate, recording: Recording, origin: np.ndarray) -> Result:
    length, dim = len(recording), len(origin)
    labels = np.asarray(estimate.label)
    scan, slot = np.nonzero(np.asarray(estimate.reported))
    order = np.lexsort((labels[scan, slot], scan))
    scan, slot = scan[order], slot[order]
    state, extent, rate, existence = (
        np.asarray(field)[scan, slot].astype(np.float64)
        for field in (estimate.state, estimate.extent, estimate.rate, estimate.existence)
    )
    times = recording.times if recording.time_labels is None else recording.time_labels
    position, velocity = state[:, :dim] + origin, state[:, dim : 2 * dim]
    return Result(
        Tracks(
            recording.numbers[scan],
            times[scan],
            labels[scan, slot],
            position,
            velocity,
            extent,
            rate,
            existence,
        ),
        *(
            np.asarray(field)[:length]
            for field in (estimate.cardinality, estimate.log_likelihood, estimate.dropped_mass)
        ),
    )

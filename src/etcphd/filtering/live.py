"""The convenience layer: NumPy in, labelled tracks out, and faults as exceptions."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from etcphd.errors import InputError, ScanError
from etcphd.filtering.estimate import Estimate
from etcphd.filtering.intensity import FULL, LIMITS
from etcphd.filtering.origin import choose_origin, move_recording, move_tracker
from etcphd.filtering.predictor import State, init
from etcphd.filtering.recording import MAX_POINTS_PER_SCAN, Recording
from etcphd.filtering.recursion import run
from etcphd.filtering.result import Result, read_result, reported_tracks
from etcphd.filtering.scan import Scan, padded_fields
from etcphd.filtering.tracker import Tracker
from etcphd.filtering.tracks import Tracks
from etcphd.parameters import set_parameters
from etcphd.program_store import Program, prepare
from etcphd.status import Status

_ESTIMATE_FIELDS = [field.name for field in dataclasses.fields(Estimate)]
_SCANS_AT_ONCE = 50
_MAX_PAIRS = 2**28  # of detections and components in a scan: about 1 GB for each table of them


class _Placed:
    """A tracker moved to its origin and onto the device, with the programs that run it."""

    def __init__(self, source: Tracker, origin: np.ndarray) -> None:
        self.source, self.origin, self.is_moved = source, origin, origin.any()
        self.width = max(map(len, source.coordinates))
        self.tracker = jax.device_put(move_tracker(source, origin))
        self.leaves = jax.tree.leaves(self.tracker)
        self.precision = jax.dtypes.canonicalize_dtype(float)
        self.programs: dict[tuple, Program] = {}

    def run(
        self,
        recording: Recording,
        points: int,
        length: int | None,
        after: float | None,
        state: tuple,
    ) -> list:
        """The leaves of the next state, then those of the estimate."""
        if recording.points.shape[1] != self.width:
            recording = widen(recording, self.source)
        if self.is_moved:
            recording = move_recording(recording, self.source, self.origin)
        fields = padded_fields(recording, points, length, after)
        form = tuple(None if field is None else (field.shape, field.dtype) for field in fields)
        if form not in self.programs:
            self.programs[form] = prepare(
                run, self.tracker, Scan(*fields), jax.tree.unflatten(*state)
            )
        # JAX would narrow float64 too, by a slower road.
        given = [
            field.astype(self.precision) if field.dtype.kind == "f" else field
            for field in fields
            if field is not None
        ]
        return self.programs[form].call(self.leaves + given + state[1])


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
        # A call costs as much as a scan if it must walk modules, so they are kept flat.
        self._state: tuple[Any, list] | None = None
        self._estimate: dict[str, Any] = {}
        self._placed: _Placed | None = None

    @property
    def state(self) -> State | None:
        """The filter's state, or None before the first scan."""
        return self._state and jax.tree.unflatten(*self._state)  # type: ignore[return-value]

    @state.setter
    def state(self, state: State) -> None:
        leaves, structure = jax.tree.flatten(state)
        self._state = structure, leaves

    @property
    def estimate(self) -> Estimate | None:
        """The filter's full output for the last scans taken in, with positions less `origin`."""
        return Estimate(**self._estimate) if self._estimate else None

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
        return reported_tracks(self._advance(scan, None), scan, self.origin)  # type: ignore[arg-type]

    def extend(self, recording: Recording) -> Iterator[Result]:
        """Take in many scans, yielding the results a stretch at a time."""
        self._make_room(recording)
        for start in range(0, len(recording), _SCANS_AT_ONCE):
            stretch = recording[start : start + _SCANS_AT_ONCE]
            yield read_result(self._advance(stretch, _SCANS_AT_ONCE), stretch, self.origin)  # type: ignore[arg-type]

    def _make_room(self, recording: Recording) -> None:
        most = int(recording.counts.max(initial=1))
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

    def _advance(self, recording: Recording, length: int | None) -> dict[str, Any]:
        """Take in the scans, padded to `length`, and return the fields of their `Estimate`."""
        self._make_room(recording)
        if self.origin is None:
            self.origin = choose_origin(self.tracker, recording)
        while True:
            if self._placed is None or self._placed.source is not self.tracker:
                self._placed = _Placed(self.tracker, self.origin)
                self.state = _enlarged(self.state, self._placed.tracker, self.seed)
            assert self._state is not None
            structure, leaves = self._state
            results = self._placed.run(recording, self.points, length, self.time, self._state)
            estimate = dict(zip(_ESTIMATE_FIELDS, results[len(leaves) :], strict=True))
            faults = np.asarray(estimate["status"])
            if not faults.any():
                break
            first = int(np.flatnonzero(faults)[0])
            self._grow_or_raise(Status(int(faults[first])), int(recording.numbers[first]))
        self._state, self._estimate = (structure, results[: len(leaves)]), estimate
        self.time, self.scans = float(recording.times[-1]), self.scans + len(recording)
        return estimate

    def _grow_or_raise(self, status: Status, scan: int) -> None:
        capacity = self.tracker.capacity
        full = {name: getattr(capacity, name) for fault, name in FULL.items() if fault in status}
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


def widen(recording: Recording, tracker: Tracker) -> Recording:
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
    program = prepare(init, tracker, key)
    blank = jax.tree.unflatten(program.results, program.call(jax.tree.leaves((tracker, key))))
    if state is None:
        return blank

    def overwrite(room: jax.Array, old: jax.Array) -> np.ndarray:
        filled = np.array(room)
        filled[tuple(slice(size) for size in old.shape)] = old
        return filled

    return jax.device_put(jax.tree.map(overwrite, blank, state))

"""Recordings of any lengths, and their truth, as one sequence of padded scans."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from etcphd.errors import InputError
from etcphd.filtering.scan import Scan
from etcphd.filtering.tracker import Tracker
from etcphd.models.viewpoint import Viewpoint
from etcphd.tracking.origin import move_recording
from etcphd.tracking.padding import pad
from etcphd.tracking.placed import widen
from etcphd.tracking.recording import Recording
from etcphd.tracking.track_table import Tracks


class Data(eqx.Module):
    """Recordings end to end, so that unequal lengths cost no padding.

    Attributes:
        scans: Every scan.
        first: True where a recording begins, and the filter starts afresh.
        positions: The true positions in each scan; None without truth.
        present: False for the rows of `positions` that are padding.
    """

    scans: Scan
    first: Bool[np.ndarray, " scans"]
    positions: Float[np.ndarray, "scans objects dim"] | None = None
    present: Bool[np.ndarray, "scans objects"] | None = None


def gather(
    tracker: Tracker,
    recordings: Sequence[Recording],
    truths: Sequence[Tracks] | None,
    origin: np.ndarray,
) -> Data:
    """The recordings and their truth, measured from `origin`."""
    if len({recording.poses is None for recording in recordings}) > 1:
        raise InputError("some recordings have the sensor's poses and some do not: give all poses")
    if len({recording.sensors is None for recording in recordings}) > 1:
        raise InputError("some recordings name their sensors and some do not: name them in all")
    points = _room(tracker, max(int(recording.counts.max()) for recording in recordings))
    moved = (move_recording(widen(each, tracker), tracker, origin) for each in recordings)
    padded = [pad(recording, points=points) for recording in moved]
    scans = jax.tree.map(lambda *parts: np.concatenate(parts), *padded)
    first = np.concatenate([np.arange(len(recording)) == 0 for recording in recordings])
    if truths is None:
        return Data(scans, first)
    if len(truths) != len(recordings):
        raise InputError(
            f"there are {len(recordings)} recordings and {len(truths)} truths: give one for each"
        )
    found = [
        positions - origin
        for truth, recording in zip(truths, recordings, strict=True)
        for positions in _by_scan(truth, recording, tracker.dim)
    ]
    counts = np.array([len(positions) for positions in found])
    present = np.arange(-(-counts.max() // 8) * 8) < counts[:, None]
    positions = np.zeros((*present.shape, tracker.dim))
    positions[present] = np.concatenate(found)
    return Data(scans, first, positions, present)


def _room(tracker: Tracker, most: int) -> int:
    """Room for detections in one of few sizes, so that like recordings share a program."""
    limit = tracker.method.max_points
    if limit is not None and most > limit:
        name = type(tracker.method).__name__.lower()
        raise InputError(
            f"a scan has {most} detections, and the {name} method takes at most {limit}: "
            "use segments"
        )
    unit = max(2 ** (most.bit_length() - 2), 32) if limit is None else 4
    room = -(-max(most, 1) // unit) * unit
    return room if limit is None else min(room, limit)


def _by_scan(truth: Tracks, recording: Recording, dim: int) -> list[np.ndarray]:
    """The true positions in each scan, matched by number or by time, whichever places more."""
    if truth.position.shape[1] < dim or not np.isfinite(truth.position[:, :dim]).all():
        raise InputError(f"the tracker is {dim}-D, so the truth needs {dim} finite coordinates")
    pairs = [(truth.scan, recording.numbers)]
    if truth.time.dtype.kind in "iuf":
        pairs.append((truth.time, recording.times))
    matches = [_matching_rows(*pair) for pair in pairs]
    rows = max(matches, key=lambda rows: len(np.unique(np.concatenate(rows))))
    if not sum(map(len, rows)):
        raise InputError(
            "no row of the truth has the number or the time of a scan of its recording: check "
            "that they belong together, and are given in the same order"
        )
    return [truth.position[each, :dim] for each in rows]


def _matching_rows(values: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    """For each of `wanted`, the rows of `values` that equal it but for rounding."""
    gaps = np.diff(np.unique(wanted))
    slack = 0.01 * (gaps.min() if len(gaps) else 1.0)
    order = np.argsort(values)
    low, high = (np.searchsorted(values[order], wanted + side) for side in (-slack, slack))
    return [order[start:stop] for start, stop in zip(low, high, strict=True)]


def default_cutoff(tracker: Tracker, data: Data) -> float:
    """Four standard deviations of an object's detections, sensor noise included."""
    assert data.positions is not None and data.present is not None
    poses = data.scans.pose

    def noise(position: Any, pose: Array | None) -> Array:
        viewpoint = Viewpoint.of(tracker.sensors[0][0], tracker.dim, pose)
        return viewpoint.position_noise(position).trace() / tracker.dim

    scan, slot = np.nonzero(data.present)
    noises = jax.vmap(noise)(data.positions[scan, slot], None if poses is None else poses[scan])
    extent = np.diag(tracker.objects.typical_extent(tracker.dim)).max()
    return float(f"{4 * np.sqrt(extent + np.median(noises)):.2g}")

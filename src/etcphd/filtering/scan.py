"""A scan as compiled code takes it: padded to a fixed size."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from etcphd.errors import InputError
from etcphd.filtering.recording import Recording


class Scan(eqx.Module):
    """One scan, or a sequence of scans along a leading axis. `pad` builds them.

    Attributes:
        points: The detections, a row each, in the sensor's coordinates. Padding may hold anything.
        mask: False for padding; None if there is none.
        elapsed: The seconds since the scan before. Unlike a clock time, it keeps its digits in
            float32. The first scan has 0.
        sensor: Which sensor took it; None if the tracker has only one.
        pose: The sensor's pose, laid out as in `Recording.poses`; None if it stands still.
        valid: False for a scan that only pads a short recording, and is skipped; None if none does.
    """

    points: Float[Array, "*scans points size"]
    mask: Bool[Array, "*scans points"] | None = None
    elapsed: Float[ArrayLike, "*scans"] = 0.0
    sensor: Int[Array, "*scans"] | None = None
    pose: Float[Array, "*scans pose"] | None = None
    valid: Bool[Array, "*scans"] | None = None


def pad(
    recording: Recording,
    *,
    points: int | None = None,
    scans: int | None = None,
    after: float | None = None,
) -> Scan:
    """A recording as the arrays that `run` takes.

    Args:
        recording: The scans.
        points: Room for this many detections in a scan; the largest scan's by default.
        scans: Room for this many scans, so that recordings of unequal length can be stacked.
        after: The time of the scan before the first, if the recording carries on from one.
    """
    counts, length = recording.counts, len(recording)
    most = int(counts.max(initial=0))
    points = max(most, 1) if points is None else points
    if most > points:
        raise InputError(
            f"scan {recording.numbers[counts.argmax()]} has {most} detections and there is room "
            f"for {points}: raise `points`"
        )
    if scans is not None and scans < length:
        raise InputError(f"there are {length} scans and room for {scans}: raise `scans`")
    mask = np.arange(points) < counts[:, None]
    padded = np.zeros((length, points, recording.points.shape[1]))
    padded[mask] = recording.points
    fields: list = [padded, mask, elapsed(recording, after), recording.sensors, recording.poses]
    if scans is not None:
        fields = jax.tree.map(
            lambda field: np.pad(field, [(0, scans - length)] + [(0, 0)] * (field.ndim - 1)),
            [*fields, np.ones(length, bool)],
        )
    return Scan(*fields)


def elapsed(recording: Recording, after: float | None) -> np.ndarray:
    """The seconds before each scan; the first follows the time `after`, or has none."""
    times = recording.times
    before = np.empty_like(times)
    before[:1], before[1:] = times[:1] if after is None else after, times[:-1]
    return times - before

"""The loss as the host sees it: NumPy in and out, faults named, and capacities that grow."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from etcphd.errors import ScanError
from etcphd.filtering.intensity import FULL, LIMITS, Capacity
from etcphd.filtering.tracker import Tracker
from etcphd.learning.data import default_cutoff, gather
from etcphd.learning.free import Free
from etcphd.learning.gradients import Task, scores
from etcphd.parameters import set_parameters
from etcphd.status import Status
from etcphd.tracking.origin import choose_origin, move_tracker
from etcphd.tracking.recording import Recording
from etcphd.tracking.track_table import Tracks

_ANY_FULL = sum(FULL)


@dataclasses.dataclass(frozen=True)
class Point:
    """The loss at one free vector, in float64, with a row for each scan."""

    offsets: np.ndarray
    losses: np.ndarray
    scores: np.ndarray
    status: np.ndarray

    @property
    def loss(self) -> float:
        """The sum over the scans."""
        return float(self.losses.sum())

    @property
    def gradient(self) -> np.ndarray:
        """Its gradient by the free vector."""
        return self.scores.sum(axis=0)

    def is_clearly_worse_than(self, other: "Point") -> bool:
        """Whether the loss is higher by more than the scatter of the scans' changes explains."""
        rises = self.losses - other.losses
        return bool(rises.sum() > 2 * np.sqrt(len(rises)) * rises.std())

    @property
    def full(self) -> list[str]:
        """The capacities that some scan overflowed."""
        return [name for fault, name in FULL.items() if np.any(self.status & fault.value)]


class Problem:
    """A tracker, what is learned of it, and the data that it is learned from."""

    def __init__(
        self,
        tracker: Tracker,
        free: Free,
        recordings: Sequence[Recording],
        truths: Sequence[Tracks] | None,
        cutoff: float | None,
        seed: int,
    ) -> None:
        self.tracker, self.free, self.recordings = tracker, free, recordings
        origin = choose_origin(tracker, recordings[0])
        moved, self.data = (
            move_tracker(tracker, origin),
            gather(tracker, recordings, truths, origin),
        )
        if truths is not None and cutoff is None:
            cutoff = default_cutoff(moved, self.data)
        self.cutoff, self.seed = cutoff, seed
        key = jax.random.key_data(jax.random.key(seed))
        reach = None if cutoff is None else np.asarray(cutoff, float)
        self.task = jax.device_put(Task(moved, self.data, reach, key, free))

    def evaluate(self, offsets: np.ndarray) -> Point:
        """The loss and its scores at the nearest point within the limits.

        An overflow is left to the caller, and any other fault raises.
        """
        limits = self.free.limits
        offsets = np.clip(offsets, -limits, limits)
        losses, rows, status = map(np.asarray, scores(self.task, offsets))
        faulty = (status & ~_ANY_FULL != 0) | ~np.isfinite(losses)
        if faulty.any():
            scan = int(faulty.argmax())
            raise self._error(scan, Status(int(status[scan]) & ~_ANY_FULL) or Status.NOT_FINITE)
        broken = np.flatnonzero(~np.isfinite(rows).all(axis=1))
        if len(broken):
            # A NaN spreads from its source in the direction of the differentiation.
            scan = int(broken[0 if self.task.is_forward else -1])
            keys = [
                e.key for e, span in self.free.spans() if not np.isfinite(rows[scan, span]).all()
            ]
            cause = (
                f"the gradient by {', '.join(keys)} is not finite: look for a root, norm or "
                "logarithm at 0 in your own functions, or take smaller steps"
            )
            raise self._error(scan, Status.NOT_FINITE, cause)
        rows = rows.astype(np.float64)
        # At a limit, a slope that leads further out is no reason to go on.
        rows[:, (np.abs(offsets) == limits) & (offsets * rows.sum(axis=0) < 0)] = 0.0
        return Point(offsets, losses.astype(np.float64), rows, status)

    def grow(self, point: Point) -> str:
        """Double the capacities that overflowed at `point`, and say which."""
        capacity, larger = self.tracker.capacity, {}
        for fault, name in FULL.items():
            if name not in point.full:
                continue
            if getattr(capacity, name) >= LIMITS[name]:
                raise self._error(int(np.argmax(point.status & fault.value != 0)), fault)
            larger[name] = min(max(2 * getattr(capacity, name), 16), LIMITS[name])
        self.resize(dataclasses.replace(capacity, **larger))
        return ", ".join(f"capacity.{name} to {size}" for name, size in larger.items())

    def resize(self, capacity: Capacity) -> None:
        """Use these capacities from now on."""
        self.tracker = set_parameters(self.tracker, {"capacity": capacity})
        self.task = set_parameters(self.task, {"tracker.capacity": capacity})

    def _error(self, scan: int, status: Status, cause: str | None = None) -> ScanError:
        """The fault of the `scan`th of all scans, under its number in its own recording."""
        number = int(np.concatenate([each.numbers for each in self.recordings])[scan])
        place = f"scan {number}"
        if len(self.recordings) > 1:
            place += f" of recording {self.data.first[: scan + 1].sum()}"
        return ScanError(f"{place}: {cause or status.explain()}", number, status)

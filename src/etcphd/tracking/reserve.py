"""The next size of a live tracker, compiled by another thread before it is needed."""

import contextlib
import threading
import time

import jax

from etcphd.filtering.intensity import Capacity
from etcphd.runtime.giving_way import giving_way
from etcphd.tracking.growth import far_from_full, next_size
from etcphd.tracking.placed import PlacedTracker
from etcphd.tracking.recording import Recording

# Scans that are all over by then came from a file, and nobody is waiting for the next.
PATIENCE_SECONDS = 0.5


class Reserve:
    """What a running tracker changes to when it is full.

    Attributes:
        current: The tracker as it runs now.
        capacity: The next capacity.
        points: The next room for detections.
    """

    def __init__(self, current: PlacedTracker, points: int) -> None:
        self.current, self._points_now = current, points
        self.capacity, self.points = current.source.capacity, points
        self._most_tracks = self._most_points = 0
        self._few_tracks, self._few_points = far_from_full(current.source, points)
        self._is_filling = False, False
        self._due = time.monotonic() + PATIENCE_SECONDS
        self._asked, self._is_new = (self.capacity, points), False
        self._worker: threading.Thread | None = None
        self._ready: dict[tuple[Capacity, int], PlacedTracker] = {}

    def follows(self, placed: PlacedTracker | None, points: int) -> bool:
        """Whether it is the reserve of a tracker that runs so."""
        return placed is self.current and points == self._points_now

    def keep_up(self, scan: Recording, tracks: int, *, grow: bool) -> None:
        """Note how full the last scan was, and start to compile the next size if that is due."""
        self._most_tracks = max(self._most_tracks, tracks)
        self._most_points = max(self._most_points, len(scan.points))
        is_filling = self._most_tracks >= self._few_tracks, self._most_points >= self._few_points
        if is_filling != self._is_filling:  # or the size stays, which is dear to work out
            self._is_filling = is_filling
            use = self._points_now, self._most_tracks, self._most_points
            self.capacity, self.points = next_size(self.current.source, *use, grow=grow)
            self._is_new = (self.capacity, self.points) != self._asked
        if not self._is_new or time.monotonic() < self._due:
            return
        if self._worker is None or not self._worker.is_alive():
            settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
            self._asked = size = self.capacity, self.points
            self._is_new = False
            self._worker = threading.Thread(target=self._compile, args=(size, scan, *settings))
            self._worker.start()

    def take(self) -> PlacedTracker:
        """The tracker at the next size. It waits for a compilation that is under way."""
        size = self.capacity, self.points
        if self._worker is not None and size == self._asked:
            self._worker.join()
        return self._ready.get(size) or self.current.resized(self.capacity)

    def _compile(
        self, size: tuple[Capacity, int], scan: Recording, x64: bool, device: object
    ) -> None:
        capacity, points = size
        # JAX's settings are each thread's own. An error comes again if the size is ever needed.
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            giving_way(),
            contextlib.suppress(Exception),
        ):
            placed = self.current.resized(capacity)
            _, estimate, _ = placed.run(scan, points, None, None, placed.enlarged(None))
            estimate.words.block_until_ready()
            self._ready = {size: placed}

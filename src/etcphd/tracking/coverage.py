"""Noticing a tracker that was made for another place."""

import warnings

import numpy as np

from etcphd.filtering.tracker import Tracker
from etcphd.tracking.frames import stance_of
from etcphd.tracking.recording import Recording

_EVERY = 8  # scans; the others go unchecked, which keeps a live update cheap
_FADING = 0.8  # from one checked scan to the next, so that driving out of the region shows too
_ENOUGH = 20.0  # detections
_REACH = 3.0  # standard deviations about a known place


class Coverage:
    """Warns, once, when most detections lie where nothing can be born."""

    def __init__(self) -> None:
        self._outside = self._all = 0.0
        self._has_warned = False

    def check(self, tracker: Tracker, recording: Recording, scans_before: int) -> None:
        """Take note of scans that the filter has taken in."""
        for scan in range(-scans_before % _EVERY, len(recording), _EVERY):
            if self._has_warned:
                return
            sensor, stance = stance_of(recording, scan, tracker.each_sensor, tracker.dim)
            # Objects that are born at known places go on to wherever the sensor looks.
            has_places = tracker.birth.places is not None
            regions = [clutter.density for _, clutter in tracker.sensors] if has_places else []
            regions += [] if tracker.birth.region is None else [tracker.birth.region]
            first = recording.counts[:scan].sum()
            points = recording.points[first : first + recording.counts[scan]]
            if not len(points):
                continue
            positions = stance.locate(sensor, points)
            inside = np.any([stance.within(region, positions) for region in regions], axis=0)
            if tracker.birth.places is not None:
                offsets = (
                    positions[:, None] - tracker.birth.places
                ) / tracker.birth.position_spread
                inside |= np.any(np.sum(offsets**2, axis=2) < _REACH**2, axis=1)
            self._outside = _FADING * self._outside + np.sum(~inside)
            self._all = _FADING * self._all + len(inside)
            if self._outside > max(self._all / 2, _ENOUGH):
                self._has_warned = True
                warnings.warn(
                    f"at scan {recording.numbers[scan]}, {self._outside / self._all:.0%} of the "
                    "detections lie where nothing can be born: check birth.region, the units and "
                    "sensor.frame, or choose the settings again with --object-size",
                    stacklevel=4,
                )

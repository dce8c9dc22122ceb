"""The filter's output as it lives on the host."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from etcphd.filtering.recording import Recording
from etcphd.filtering.tracks import Tracks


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


def read_result(estimate: Mapping[str, Any], recording: Recording, origin: np.ndarray) -> Result:
    """From the fields of the `Estimate` for a padded recording."""
    names = "cardinality", "log_likelihood", "dropped_mass"
    per_scan = (np.asarray(estimate[name])[: len(recording)] for name in names)
    return Result(reported_tracks(estimate, recording, origin), *per_scan)


def reported_tracks(
    estimate: Mapping[str, Any], recording: Recording, origin: np.ndarray
) -> Tracks:
    """The reported slots, by scan and then by label."""
    scan, slot = np.asarray(estimate["reported"]).nonzero()
    labels = np.asarray(estimate["label"])[scan, slot]
    order = np.lexsort((labels, scan))
    scan, slot, dim = scan[order], slot[order], len(origin)
    state, *rest = (
        np.asarray(estimate[name])[scan, slot].astype(np.float64)
        for name in ("state", "extent", "rate", "existence")
    )
    times = recording.times if recording.time_labels is None else recording.time_labels
    motion = state[:, :dim] + origin, state[:, dim : 2 * dim]
    return Tracks(recording.numbers[scan], times[scan], labels[order], *motion, *rest)

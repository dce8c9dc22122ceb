"""IDF1, MOTA and HOTA: the scores that follow labels through a whole recording."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from etcphd.numerics.pairing import best_pairs

_LEAST_SIMILARITIES = np.arange(1, 20) / 20  # HOTA is a mean over these


@dataclasses.dataclass(frozen=True)
class Sightings:
    """One set's rows in order of scan and then of label. Labels count from 1."""

    scan: np.ndarray
    label: np.ndarray
    position: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Pairs:
    """Every true row and reported row of one scan that lie within the cutoff, by true row.

    `couple` numbers the distinct pairs of labels, and `couples` holds the two labels of each.
    """

    scan: np.ndarray
    true: np.ndarray
    reported: np.ndarray
    distance: np.ndarray
    couple: np.ndarray
    couples: np.ndarray

    @classmethod
    def of(cls, truth: Sightings, tracks: Sightings, cutoff: float) -> "_Pairs":
        found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for rows in _runs(truth.scan):
            scan = truth.scan[rows.start]
            first, end = np.searchsorted(tracks.scan, [scan, scan + 1])
            offsets = truth.position[rows, None] - tracks.position[None, first:end]
            distance = np.linalg.norm(offsets, axis=2)
            i, j = np.nonzero(distance < cutoff)
            found.append((rows.start + i, first + j, distance[i, j]))
        true, reported, distance = map(np.concatenate, zip(*found, strict=True))
        labels = np.stack([truth.label[true], tracks.label[reported]])
        couples, couple = np.unique(labels, axis=1, return_inverse=True)
        return cls(truth.scan[true], true, reported, distance, couple.ravel(), couples)


def identity_scores(truth: Sightings, tracks: Sightings, cutoff: float) -> dict[str, float]:
    """IDF1, MOTA and HOTA. Each is NaN where it would divide by no rows."""
    true, rows = len(truth.scan), len(truth.scan) + len(tracks.scan)
    if not true:
        return {"idf1": 0.0 if rows else np.nan, "mota": np.nan, "hota": 0.0 if rows else np.nan}
    pairs = _Pairs.of(truth, tracks, cutoff)
    together = np.bincount(pairs.couple)
    matches, switches = _clear_matches(pairs)
    true_ids, found_ids = pairs.couples
    return {
        "idf1": float(2 * together[best_pairs(true_ids, found_ids, together)].sum() / rows),
        "mota": 1 - (rows - 2 * matches + switches) / true,
        "hota": _hota(pairs, truth, tracks, cutoff),
    }


def _runs(scan: np.ndarray) -> Iterator[slice]:
    starts = np.flatnonzero(np.diff(scan, prepend=-1)).tolist()
    return itertools.starmap(slice, itertools.pairwise([*starts, len(scan)]))


def _clear_matches(pairs: _Pairs) -> tuple[int, int]:
    """The matches and switches when an object keeps its last track while that is near enough."""
    last = np.zeros(pairs.couples[0].max(initial=0) + 1, int)
    matches = switches = 0
    for rows in _runs(pairs.scan):
        (ids, labels), distance = pairs.couples[:, pairs.couple[rows]], pairs.distance[rows]
        kept = np.flatnonzero(last[ids] == labels)
        kept = kept[np.unique(labels[kept], return_index=True)[1]]
        free = np.flatnonzero(~np.isin(ids, ids[kept]) & ~np.isin(labels, labels[kept]))
        # As many new matches as can be, and of those the nearest.
        new = free[best_pairs(ids[free], labels[free], distance.sum() + 1 - distance[free])]
        matches += len(kept) + len(new)
        switches += int(np.count_nonzero(last[ids[new]]))
        last[ids[new]] = labels[new]
    return matches, switches


def _hota(pairs: _Pairs, truth: Sightings, tracks: Sightings, cutoff: float) -> float:
    """As in Luiten et al. (2021), with a similarity that falls from 1 to 0 at the cutoff."""
    if not len(pairs.scan):
        return 0.0
    similarity = 1 - pairs.distance / cutoff
    rivals = sum(np.bincount(row, similarity)[row] for row in (pairs.true, pairs.reported))
    overlap = np.bincount(pairs.couple, similarity / (rivals - similarity))
    ids, labels = pairs.couples
    lengths = np.bincount(truth.label)[ids] + np.bincount(tracks.label)[labels]
    gain = (overlap / (lengths - overlap))[pairs.couple] * similarity
    matched = best_pairs(pairs.true, pairs.reported, gain)
    scores = []
    for least in _LEAST_SIMILARITIES:
        near = matched[similarity[matched] >= least - 1e-12]
        hits = np.bincount(pairs.couple[near], minlength=len(lengths))
        association = np.sum(hits**2 / (lengths - hits))
        scores.append(np.sqrt(association / (len(truth.scan) + len(tracks.scan) - len(near))))
    return float(np.mean(scores))

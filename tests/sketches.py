"""Results as a filter might give them, faults included, made without running one."""

import numpy as np

import etcphd


def sketch(recording, pieces, extent=1.0, rate=8.0, error=0.3):
    """A result with a label for each (first scan, positions) in `pieces`, and noise on them."""
    random, times = np.random.default_rng(0), recording.times
    columns = [(np.arange(0), np.arange(0), np.empty((0, 2)), np.empty((0, 2)))][: not pieces]
    for label, (first, positions) in enumerate(pieces, 1):
        scan = first + np.arange(len(positions))
        velocity = np.gradient(positions, axis=0) if len(scan) > 1 else 0 * positions
        velocity = velocity / (np.median(np.diff(times)) if len(times) > 1 else 1)
        columns.append((scan, np.full(len(scan), label), random.normal(positions, error), velocity))
    scan, label, position, velocity = map(np.concatenate, zip(*columns, strict=True))
    ones, dim = np.ones(len(scan)), position.shape[1]
    extents = (ones * np.take(extent, label - 1, mode="clip"))[:, None, None] * np.eye(dim)
    rates = ones * np.take(rate, label - 1, mode="clip")
    tracks = etcphd.Tracks(
        recording.numbers[scan], times[scan], label, position, velocity, extents, rates, ones
    )
    nothing = np.zeros(len(recording))
    return etcphd.Result(tracks[np.lexsort((label, scan))], nothing[:, None] + 1, nothing, nothing)


def line(start, velocity, scans):
    return np.array(start, float) + np.arange(scans)[:, None] * np.array(velocity, float)


def by_label(result):
    """Each label's rows, in order of label."""
    return [result.tracks[result.tracks.id == label] for label in np.unique(result.tracks.id)]


def spans(result):
    return sorted((track.scan[0], track.scan[-1]) for track in by_label(result))


def error(track, positions):
    """The largest distance of a track from a path that has a row for each scan."""
    return np.linalg.norm(track.position - positions[track.scan], axis=1).max()

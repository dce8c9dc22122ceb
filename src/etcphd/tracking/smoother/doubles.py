"""Two tracks on one object, one track on two, and echoes."""

import numpy as np

from etcphd.tracking.smoother.paths import Path, lay_out, near_pairs, seed_path
from etcphd.tracking.smoother.window import Window
from etcphd.tracking.track_table import Tracks

_CROWDED = 3.0  # times the sum of two tracks' variances: the squared distance of rivals
_RARE = 3.0  # nats by which the priors must disfavour a track's rate and length
_LASTING = 10.0  # nats by which the counts of a stretch must favour twice the rate
_LONGER = 2.0  # times the prior's variance, along the longest axis
_BOUNCES = (2, 3)


def favour_the_stronger(window: Window, paths: list[Path], lanes: list[int]) -> None:
    """Keep a track from giving way where a weaker one crowds it.

    Of two tracks on one object each is needless given the other, and both would end at once.
    """
    at = window.at
    places = [_alive_only(path, path.rows[:, window.position]) for path in paths]
    position = lay_out(window, paths, lanes, places, np.nan)
    spreads = [path.rows[:, at.verdict.extent.diagonal()].mean(1) + window.noise for path in paths]
    slack = _CROWDED * lay_out(window, paths, lanes, spreads, 0.0)
    totals = [np.full(len(p.rows), p.life[:, at.finding.tally.points].sum()) for p in paths]
    strength = lay_out(window, paths, lanes, totals, 0.0)
    scan, one, other = near_pairs(position, position, slack, slack)
    lead = strength[scan, one] - strength[scan, other]
    wins = (lead > 0) | ((lead == 0) & (one < other))
    favoured = np.zeros(strength.shape, bool)
    favoured[scan[wins], one[wins]] = True
    for path, lane in zip(paths, lanes, strict=True):
        evidence = path.rows[:, at.finding.evidence]
        np.maximum(evidence, 0.0, out=evidence, where=favoured[path.span, lane])


def _alive_only(path: Path, values: np.ndarray) -> np.ndarray:
    scans = np.arange(path.span.start, path.span.stop)
    return np.where(((scans >= path.first) & (scans <= path.last))[:, None], values, np.nan)


def divide(window: Window, path: Path) -> list[Path]:
    """The path, or several side by side where it stays far richer and longer than its prior."""
    at, life = window.at, path.life
    kinds, kind = window.scales.kinds, int(life[0, at.role.kind])
    tally, extent, rate = at.finding.tally, kinds.extent[kind], kinds.rate[kind]
    if kinds.single[kind] or not extent.any():
        return [path]
    points, expected = life[:, tally.points], rate * life[:, tally.exposure]
    favour = np.append(0.0, np.cumsum(points * np.log(2) - expected))
    stop = int(np.argmax(favour - np.minimum.accumulate(favour)))
    start = int(np.argmin(favour[: stop + 1]))
    if favour[stop] - favour[start] < _LASTING:
        return [path]
    rows = life[start:stop]
    richer = points[start:stop].sum() / expected[start:stop].sum()
    variances, axes = np.linalg.eigh(rows[:, tally.scatter].sum(0) / points[start:stop].sum())
    usual = axes[:, -1] @ extent @ axes[:, -1]
    longer = variances[-1] / usual
    rarity = kinds.rate_weight[kind] * (richer - 1 - np.log(richer))
    rarity += kinds.extent_weight[kind] / 2 * (np.log(longer) - 1 + 1 / longer)
    if rarity < _RARE or longer < _LONGER:
        return [path]
    count = max(round(float(richer)), 2)
    offsets = np.arange(count) - (count - 1) / 2
    offsets *= np.sqrt(variances[-1] - usual) / offsets.std()
    scans, ones = path.first + np.arange(start, stop), np.ones(len(rows))
    parts = []
    for offset in offsets:
        position = rows[:, window.position] + offset * axes[:, -1]
        shape = ones[:, None, None] * extent, ones * rate
        track = Tracks(scans, scans, ones, position, rows[:, window.velocity], *shape, ones)
        parts.append(seed_path(window, track, scans))
    if start:
        parts.append(Path(path.first, life[:start], path.first, scans[0] - 1))
    if stop < len(life):
        parts.append(Path(scans[-1] + 1, life[stop:], scans[-1] + 1, path.last))
    return parts


def without_echoes(window: Window, paths: list[Path]) -> list[Path]:
    """The paths less those that only repeat a stronger one at a whole multiple of its range.

    A signal that goes to and fro twice comes back from the same bearing at twice the range, and
    weaker. A real object may stand there too, but would not follow the other for several sizes.
    """
    if len(paths) < 2:
        return paths
    spans = np.array([(path.first, path.last) for path in paths])
    shared = np.minimum(spans[:, None, 1], spans[:, 1]) - np.maximum(spans[:, None, 0], spans[:, 0])
    covers = shared >= 0.9 * (spans[:, 1:] - spans[:, :1])
    np.fill_diagonal(covers, False)
    return [
        path
        for path, sources in zip(paths, covers, strict=True)
        if not any(_is_echo(window, path, paths[i]) for i in np.flatnonzero(sources))
    ]


def _is_echo(window: Window, path: Path, source: Path) -> bool:
    first, last = max(path.first, source.first), min(path.last, source.last)
    own, other = (p.rows[first - p.start : last + 1 - p.start] for p in (path, source))
    points, theirs = (rows[:, window.at.finding.tally.points] for rows in (own, other))
    if not 0 < points.sum() < theirs.sum():
        return False
    far, near = (
        r[:, window.position] - window.scales.origins[first : last + 1] for r in (own, other)
    )
    for bounces in _BOUNCES:
        follows = np.linalg.norm(far - bounces * near, axis=1) < bounces * window.size / 2
        if points[follows].sum() > 0.9 * points.sum():
            return bool(np.linalg.norm(np.ptp(far[follows], axis=0)) > bounces * window.size)
    return False

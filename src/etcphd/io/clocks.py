"""Mending the times of one sensor's numbered scans: steps back, bunches and coarse ticks."""

import numpy as np

from etcphd.io.options import ReadOptions, hint

_FEWEST_SCANS = 10  # fewer show no rhythm to mend by
_FEWEST_QUEUED = 8  # uneven but true times may look like fewer, by chance
_LINK_SECONDS = 0.02  # scans that queued arrive at least this close together
_DRIFT = 0.02  # the share by which a true period may be shorter than the estimate


def mend_clock(
    times: np.ndarray, counter: np.ndarray, source: str, options: ReadOptions
) -> np.ndarray:
    """The times at which the scans were taken; `times` itself if they are sound or past mending.

    Args:
        times: The stamps in seconds, in the order in which the scans were taken.
        counter: The rising number of each scan.
        source: The name for the note that states a repair.
        options: The reading options.
    """
    if options.clock == "keep" or len(times) < _FEWEST_SCANS:
        return times
    # A leap of the counter need not be one of time; if it is, the stamps show a pause.
    counts = np.diff(counter)
    counter = np.append(0, np.cumsum(np.where(counts > 100 * np.median(counts), 1, counts)))
    period, back = _period(times, counter), int((np.diff(times) < 0).sum())
    if not period > 0 or back > len(times) / 3:
        return times
    undo = f"{hint('clock', 'keep')} leaves it alone"
    if back:
        times = _without_steps_back(times, counter, period)
        how_often = "once" if back == 1 else f"{back} times"
        options.note(f"{source}: the clock steps back {how_often}, which was mended; {undo}")
    is_forced = options.clock == "even"
    queued = np.diff(times) < np.minimum(period / 4, _LINK_SECONDS) * np.diff(counter)
    bunch = _bunch_size(times, counter, period, queued)
    if not (bunch or is_forced):
        return times
    even = _evened(times, counter, period, 2 * bunch + 9)
    step = period * np.median(np.diff(counter))
    # If sound stamps would move far, the sensor has changed its rate and one period will not do.
    if np.mean(times - even > 2 * (bunch + 2) * step) > queued.mean() + 0.05 and not is_forced:
        return times
    options.note(
        f"{source}: the clock is bunched or coarse, and was evened out to a scan every "
        f"{step:.3g} s; {undo}"
    )
    # Where no stamp can be trusted only the steps matter, and the start may as well stay.
    return even + (times[0] - even[0]) * (queued.mean() > 0.4)


def _period(times: np.ndarray, counter: np.ndarray) -> float:
    """The usual seconds for each count, over spans that begin and end where a bunch does."""
    steps = np.diff(times) / np.diff(counter)
    starts = np.flatnonzero(steps > np.quantile(steps, 0.98) / 4) + 1
    if len(starts) < _FEWEST_SCANS:  # a few pauses, or a few ticks of a coarse clock
        starts = np.flatnonzero(steps > 0) + 1
    if len(starts) < 2:
        return 0.0
    span = int(np.clip(len(starts) // 8, 1, 50))
    early, late = starts[:-span], starts[span:]
    return float(np.median((times[late] - times[early]) / (counter[late] - counter[early])))


def _without_steps_back(times: np.ndarray, counter: np.ndarray, period: float) -> np.ndarray:
    """A stray stamp goes between its neighbours; after a lasting step the clock carries on."""
    steps, counts = np.diff(times), np.diff(counter)
    for at in np.flatnonzero(steps < 0).tolist():
        if steps[at] >= 0:
            continue
        pairs = [[at, other] for other in (at - 1, at + 1) if 0 <= other < len(steps)]
        pair = max(pairs, key=lambda pair: steps[pair[1]])
        if steps[pair].sum() > 0:
            steps[pair] = steps[pair].sum() * counts[pair] / counts[pair].sum()
        else:
            steps[at] = period * counts[at]
    mended = times[0] + np.append(0, np.cumsum(steps))
    # Summing the steps rounds, and a sound stamp is to keep every digit.
    return np.maximum.accumulate(np.where(np.abs(mended - times) < 1e-6 * period, times, mended))


def _bunch_size(times: np.ndarray, counter: np.ndarray, period: float, short: np.ndarray) -> int:
    """How many scans a large bunch has, or 0 if the `short` steps look like true ones.

    Scans that queued follow a wait as long as they would have taken, or open the recording.
    """
    steps, counts = np.diff(times), np.diff(counter)
    if short.sum() < _FEWEST_QUEUED:
        return 0
    first, stop = np.flatnonzero(np.diff(short, prepend=False, append=False)).reshape(-1, 2).T
    sizes = stop - first
    waits = np.concatenate([[np.inf], steps - period * counts, [np.inf]]) / period
    explained = [(waits[side] > 0.4 * sizes) | (sizes >= 8) for side in (first, stop + 1)]
    if max(sizes[mask].sum() for mask in explained) < 0.7 * sizes.sum():
        return 0
    return int(np.quantile(sizes, 0.9, method="lower")) + 1


def _evened(times: np.ndarray, counter: np.ndarray, period: float, window: int) -> np.ndarray:
    """The true times, if each stamp is late by a delay whose least is always the same."""
    from scipy.ndimage import grey_opening, median_filter

    # An opening follows the least delay, and unlike an average it keeps a pause sharp.
    offsets = grey_opening(times - period * counter, min(window, len(times) // 2) | 1)
    times = median_filter(offsets, 3, mode="mirror") + period * counter
    # What remains is a queue longer than the window, which is spread back from its end.
    least = (1 - _DRIFT) * period * counter
    return np.minimum.accumulate((times - least)[::-1])[::-1] + least

"""A laser's list of ranges as points, the same in a log and in a table."""

import numpy as np


def beams(
    ranges: np.ndarray, first: float, step: float, nearest: float, farthest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The range and bearing of each beam; the range is NaN where there was no return.

    Drivers write no return as NaN, infinity, 0, or the farthest range or more. A limit that is
    unset, as NaN or 0, does not apply.
    """
    with np.errstate(invalid="ignore"):
        ranges = np.asarray(ranges, np.float64)
        returned = (ranges > 0) & ~(ranges < nearest)
        returned &= ranges < (farthest if farthest > 0 else np.inf)
        return np.where(returned, ranges, np.nan), first + step * np.arange(len(ranges))

"""Where a sequence of scans is cut into windows of one length, to be filtered side by side."""

import dataclasses

import numpy as np

LONGEST = 128
_WARM_UP_SHARE = 8  # a window is at most this many times as long as its warm-up


@dataclasses.dataclass(frozen=True)
class Windows:
    """Windows that overlap. Each scan counts in the first that holds it, and warms up the next.

    Attributes:
        starts: The first scan of each.
        length: How many scans each has.
    """

    starts: np.ndarray
    length: int

    @classmethod
    def of(cls, bounds: np.ndarray, longest: int) -> "Windows":
        """The windows that cost least, given where each recording begins and the last ends."""
        total, warm_up = int(bounds[-1]), longest // _WARM_UP_SHARE
        if total <= longest:
            return cls(np.zeros(1, int), total)
        lengths = np.unique(np.linspace(longest // 2, longest, 65).astype(int))[::-1].tolist()
        cuts = (cls(_starts(bounds, length, warm_up), length) for length in lengths)
        return min(cuts, key=lambda cut: len(cut) * cut.length)

    def __len__(self) -> int:
        return len(self.starts)

    def warm_up(self, index: int) -> int:
        """How many of a window's scans belong to the one before."""
        return int(self.starts[index - 1] + self.length - self.starts[index]) if index else 0

    def hand_over(self, index: int) -> int:
        """The place in a window at which the next begins."""
        is_last = index + 1 == len(self)
        return self.length if is_last else self.length - self.warm_up(index + 1)


def _starts(bounds: np.ndarray, length: int, warm_up: int) -> np.ndarray:
    starts, last = [0], int(bounds[-1]) - length
    while starts[-1] < last:
        end = starts[-1] + length
        # A window that begins with a recording needs no warm-up.
        fresh = int(bounds[bounds.searchsorted(end, side="right") - 1])
        starts.append(min(max(end - warm_up, fresh), last))
    return np.array(starts)

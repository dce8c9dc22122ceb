"""Which windows a step looks at, where the data are too many for each step to take them all."""

import numpy as np

from etcphd.learning.problem import Problem

_SCANS = 2048  # in a batch: enough for a few per cent of error in a parameter
_GROWTH = 4


class Batches:
    """Random samples of a problem's windows, which depend on its seed alone.

    Attributes:
        size: How many windows a batch has. It fills the devices' last group.
    """

    def __init__(self, problem: Problem) -> None:
        sweep, asked = problem.sweep, problem.division.batch
        self._seed, self._count = problem.seed, len(sweep.windows)
        self._length = sweep.windows.length
        groups = -(-(asked or _SCANS) // (self._length * sweep.width))
        self.size = groups * sweep.width
        if asked is None and _GROWTH * self.size > self._count:
            self.size = self._count

    def fresh(self, step: int) -> np.ndarray | None:
        """The minibatch of a step, or None for all windows. An epoch takes each about once."""
        if self.size >= self._count:
            return None
        epoch, turn = divmod(step, -(-self._count // self.size))
        places = np.arange(turn * self.size, (turn + 1) * self.size)
        return np.sort(self._shuffled(epoch).take(places, mode="wrap"))

    def larger(self, sample: np.ndarray | None) -> np.ndarray | None:
        """The next of the nested samples, or the first if none is given; None for all."""
        size = self.size if sample is None else _GROWTH * len(sample)
        return None if 2 * size > self._count else np.sort(self._shuffled(0)[:size])

    def for_curvature(self) -> np.ndarray | None:
        """A sample that gives the loss's curvature to a few per cent, or None for all windows."""
        size = max(-(-_GROWTH * _SCANS // self._length), self.size)
        return None if 2 * size > self._count else np.sort(self._shuffled(0)[:size])

    def _shuffled(self, epoch: int) -> np.ndarray:
        return np.random.default_rng([abs(self._seed), epoch]).permutation(self._count)

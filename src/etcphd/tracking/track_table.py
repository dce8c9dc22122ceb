"""Labelled tracks as they live on the host: a row for each object in each scan."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas

AXES = "xyz"


@dataclasses.dataclass(frozen=True)
class Tracks:
    """Estimated or true objects in the user's own coordinates, a row for each in each scan.

    Attributes:
        scan: The scan's number.
        time: The scan's time: seconds, or text as the input spelt it.
        id: The object's label.
        position: Its centre, in metres.
        velocity: Its velocity, in metres a second; NaN if unknown, as are the fields below.
        extent: The covariance of its detections about the centre, without sensor noise.
        rate: Its mean number of detections in a scan that detects it.
        existence: The probability that it exists.
    """

    scan: np.ndarray
    time: np.ndarray
    id: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    extent: np.ndarray
    rate: np.ndarray
    existence: np.ndarray

    @classmethod
    def join(cls, parts: list["Tracks"]) -> "Tracks":
        """The rows of several tables as one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.scan)

    def __getitem__(self, rows: np.ndarray | slice) -> "Tracks":
        """Some of the rows, such as `tracks[tracks.id == 3]`."""
        return Tracks(**{name: column[rows] for name, column in vars(self).items()})

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of a tracks file, by name and in order."""
        axes = AXES[: self.position.shape[1]]
        pairs = zip(*np.triu_indices(len(axes)), strict=True)
        return {
            "scan": self.scan,
            "time": self.time,
            "id": self.id,
            **{axis: self.position[:, i] for i, axis in enumerate(axes)},
            **{f"v{axis}": self.velocity[:, i] for i, axis in enumerate(axes)},
            **{axes[i] + axes[j]: self.extent[:, i, j] for i, j in pairs},
            "rate": self.rate,
            "existence": self.existence,
        }

    def to_frame(self) -> "pandas.DataFrame":
        """The same columns as a data frame."""
        import pandas

        return pandas.DataFrame(self.columns())

"""Scans that others are compared with, and what each says of a place."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from etcphd.models.sensors import AbstractSensor
from etcphd.tracking.frames import Stance
from etcphd.tracking.screening import rays

UNSEEN, FILLED, EMPTY, SILENT = range(4)
_HASH = np.array([1, 19_349_663, 83_492_791])
_APART = 1e6  # tolerances; the tree then parts the members first
_BUCKETS = 16  # for each return


@dataclasses.dataclass(frozen=True)
class Reference:
    """A scan that others are compared with.

    Attributes:
        time: When it was taken.
        sensor: Which sensor took it.
        stance: Where that stood.
        positions: Its returns in the world, thinned.
        clear: `rays.seen_clear` of all its returns.
    """

    time: float
    sensor: int
    stance: Stance
    positions: np.ndarray
    clear: np.ndarray


def search_tree(positions: np.ndarray) -> Any:
    """A k-d tree that is quick to build."""
    from scipy.spatial import KDTree

    return KDTree(positions, balanced_tree=False, compact_nodes=False)


class Sight(NamedTuple):
    """Places as a panel's members see them, in a row for each, or in one if all stood alike."""

    places: np.ndarray
    distances: np.ndarray
    directions: np.ndarray
    in_view: np.ndarray | bool


class Panel:
    """References that are asked together, since a call costs as much as a few hundred places.

    Args:
        references: Its members.
        sensor: What took them.
        tolerance: How near a return must be to fill a place.

    Attributes:
        standpoint: The same for panels that have the same `sight`.
    """

    def __init__(
        self, references: Sequence[Reference], sensor: AbstractSensor, tolerance: float
    ) -> None:
        self._view, self._tolerance = sensor.field_of_view, tolerance
        stances = [each.stance for each in references]
        poses = [each.position.tobytes() + each.axes.tobytes() for each in stances]
        distinct = 1 if len(set(poses)) == 1 else len(poses)
        self.standpoint = references[0].sensor, *poses[:distinct]
        self._stances = Stance.stacked(stances[:distinct])
        self._clear = np.stack([each.clear for each in references])
        counts = [len(each.positions) for each in references]
        members = np.repeat(np.arange(len(references)), counts)
        returns = np.concatenate([each.positions for each in references])
        self._tree = search_tree(self._lifted(members, returns))
        # Most new places are far from all returns, and a hashed grid says so without a search.
        # Its cells are so wide that what a return fills lies in two along each axis.
        self._may_fill = np.zeros((len(counts), 2 ** (_BUCKETS * max(counts)).bit_length()), bool)
        lowest, dim = self._cells(returns - tolerance), returns.shape[1]
        for step in itertools.product((0, 1), repeat=dim):
            self._may_fill[members, self._buckets(lowest + step @ _HASH[:dim])] = True

    def sight(self, places: np.ndarray) -> Sight:
        """How the members see these places."""
        local = self._stances.to_local(places)
        in_view = self._view is None or self._stances.within(self._view, places)
        return Sight(places, rays.lengths(local), rays.directions(local), in_view)

    def verdicts(self, sight: Sight) -> np.ndarray:
        """What each member found at each place."""
        places, clear = sight.places, np.take_along_axis(self._clear, sight.directions, axis=1)
        verdicts = np.where(clear > sight.distances + self._tolerance, EMPTY, UNSEEN)
        verdicts = np.where(np.isinf(clear), SILENT * sight.in_view, verdicts)
        members, asked = self._may_fill[:, self._buckets(self._cells(places))].nonzero()
        nearest, _ = self._tree.query(
            self._lifted(members, places[asked]), distance_upper_bound=self._tolerance
        )
        is_filled = np.isfinite(nearest)
        verdicts[members[is_filled], asked[is_filled]] = FILLED
        return verdicts

    def _cells(self, positions: np.ndarray) -> np.ndarray:
        cells = np.floor(positions / (2 * self._tolerance)).astype(np.int64)
        return cells @ _HASH[: positions.shape[1]]

    def _buckets(self, cells: np.ndarray) -> np.ndarray:
        return cells & (self._may_fill.shape[1] - 1)

    def _lifted(self, members: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """With one more coordinate, which keeps the members' returns apart in one tree."""
        if len(self._clear) == 1:
            return positions
        return np.column_stack([positions, _APART * self._tolerance * members])

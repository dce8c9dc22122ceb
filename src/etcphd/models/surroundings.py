"""What a network is told of each detection: where it lies from the sensor, and what is around it.

A ghost differs from an object mostly in its company. It has few neighbours that keep pace, lies
behind a wall, and shares its range or its speed with something stronger. Lengths are in object
sizes and counts are logarithms, so every input is of order 1, and none is a world coordinate.
"""

import dataclasses
from typing import Any

import numpy as np

_MOST_COMPARED = 2000  # earlier detections; a denser cloud is sampled
_RADII = (0.2, 0.6)  # of the neighbourhoods, in object sizes
_PLAIN, _FOR_EACH_MARK = 36, 5


def input_count(marks: int) -> int:
    """How many columns `describe` gives."""
    return _PLAIN + _FOR_EACH_MARK * marks


@dataclasses.dataclass(frozen=True)
class Points:
    """Detections as the sensor of the present scan sees them.

    Attributes:
        place: Seen from above and from the sensor, in object sizes. An earlier detection has
            moved on by its Doppler.
        speed: Its own Doppler, in units of what counts as still; None if there is no Doppler.
        age: The time since its scan, as a share of the memory.
        sensor: Which sensor made it.
        marks: Its marks, centred and scaled.
    """

    place: np.ndarray
    speed: np.ndarray | None
    age: np.ndarray
    sensor: np.ndarray
    marks: np.ndarray

    def __getitem__(self, rows: Any) -> "Points":
        return Points(*(None if each is None else each[rows] for each in vars(self).values()))  # type: ignore[arg-type]

    def some(self, keep: np.ndarray) -> "Points":
        """Those to keep, or an even sample of them if they are very many."""
        (rows,) = keep.nonzero()
        return self[rows[:: len(rows) // _MOST_COMPARED + 1]]


def describe(now: Points, recent: Points, motion: np.ndarray, bearing: np.ndarray) -> np.ndarray:
    """A row of inputs for each detection of the present scan.

    Args:
        now: Those detections.
        recent: They and those of the last scans.
        motion: The sensor's velocity seen from above, in the unit of `Points.speed`.
        bearing: That of each detection, in the sensor's frame.
    """
    is_still = np.zeros(len(recent.age), bool) if recent.speed is None else abs(recent.speed) < 1
    moving, still = recent.some(~is_still), recent.some(is_still & (recent.age < 1 / 3))
    heading = motion / max(np.hypot(*motion), 1.0)  # fades as the sensor comes to rest
    return np.column_stack(
        [
            *_own(now, motion, heading, bearing),
            *_neighbours(now, moving),
            *_rivals(now, moving[moving.age < 1 / 3]),
            *_walls(now, still.place, heading),
        ]
    )


def _speeds(points: Points) -> np.ndarray:
    return np.zeros(len(points.age)) if points.speed is None else points.speed


def _turned(vectors: np.ndarray) -> np.ndarray:
    """By a right angle, to the left."""
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


def _own(now: Points, motion: np.ndarray, heading: np.ndarray, bearing: np.ndarray) -> list:
    distance, speed = np.hypot(*now.place.T) + 1e-3, _speeds(now)
    ahead, aside = now.place @ heading / distance, now.place @ _turned(heading)
    return [
        np.arcsinh(speed / 2),
        np.log(abs(speed) + 0.2),
        np.clip(speed / 20, -4, 4),
        np.arcsinh((speed - now.place @ motion / distance) / 2),
        np.arcsinh(speed * ahead / (ahead**2 + 0.05) / 10),  # its speed if it keeps to the road
        np.full(len(speed), np.sqrt(np.hypot(*motion)) / 2),
        np.log(distance),
        np.sqrt(distance),
        abs(bearing),
        ahead,
        np.log1p(5 * abs(aside)),
        np.arcsinh(2.5 * aside),
        now.marks,
    ]


def _neighbours(now: Points, moving: Points) -> list:
    """How many moving detections lie near, how many of them keep pace, and what those are like."""
    from scipy.spatial.distance import cdist

    squares = cdist(now.place, moving.place, "sqeuclidean")
    own, other = np.nonzero(squares < (2.5 * _RADII[-1]) ** 2)
    near, squares = moving[other], squares[own, other]
    speed, is_another = _speeds(near), (near.age > 0) | (squares > 0)
    pace = np.exp(-0.5 * ((speed - _speeds(now)[own]) / (0.8 + 0.03 * abs(speed))) ** 2)
    ages = near.age == 0, (near.age > 0) & (near.age < 1 / 3), near.age >= 1 / 3

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(own, weights, len(now.age))

    columns = []
    for radius in _RADII:
        close = np.exp(-0.5 * squares / radius**2) * is_another
        alike = close * pace
        columns += [np.log1p(total(kind * age)) for age in ages for kind in (close, alike)]
        columns.append(np.log1p(total(alike * (near.sensor != now.sensor[own]))))
        columns.append(np.log1p(total(close * abs(speed)) / (total(close) + 0.5)))
        count = total(alike) + 0.5
        columns += [total(alike * mark) / count for mark in near.marks.T]
    return columns


def _rivals(now: Points, moving: Points) -> list:
    """Others that a detection may be an echo of: twins in its scan, or nearer ones as fast."""
    speed, distance = _speeds(now)[:, None], np.hypot(*now.place.T)[:, None]
    nearer, slip = distance - np.hypot(*moving.place.T), abs(speed - _speeds(moving))
    own, other = np.nonzero((abs(nearer - 0.5) < 1.5) & (slip < 1 + 0.1 * abs(speed)))
    offset = moving.place[other] - now.place[own]
    is_twin = (moving.age[other] == 0) & (abs(nearer[own, other]) < 0.1)
    is_twin &= np.hypot(*offset.T) > 1 / 3
    blocks = abs(offset[:, 0] * now.place[own, 1] - offset[:, 1] * now.place[own, 0])
    blocks = (blocks < 0.2 * distance[own, 0]) & (nearer[own, other] > 0.5)
    columns = [np.log1p(np.bincount(own[kind], minlength=len(speed))) for kind in (is_twin, blocks)]
    columns.append(np.log1p(np.bincount(own, minlength=len(speed))))
    columns.append(np.full(len(speed), np.log1p(len(moving.age)) / 2))
    excess = moving.marks[other] - now.marks[own]
    for kind in (is_twin, slice(None)):
        largest = np.full(now.marks.shape, -1.5)
        np.maximum.at(largest, own[kind], excess[kind])
        columns.append(largest)
    return columns


def _walls(now: Points, still: np.ndarray, heading: np.ndarray) -> list:
    """How many still detections lie near, on the line of sight, and towards the sensor's path."""
    places, still = now.place.astype(np.float32), still.astype(np.float32)
    distance = np.hypot(*places.T)[:, None] + np.float32(1e-3)
    sight = places / distance
    along, across = sight @ still.T, abs(_turned(sight) @ still.T)
    squares = (along - distance) ** 2 + across**2
    axes = np.array([heading, _turned(heading)], np.float32)
    (ahead, aside), (their_ahead, their_aside) = axes @ places.T, axes @ still.T
    beside = abs(ahead[:, None] - their_ahead) < 2
    outward = np.sign(aside)[:, None] * their_aside
    kinds = (
        squares < 0.25**2,
        squares < 0.8**2,
        (across < 0.2) & (along > 0) & (along < distance - 0.5),
        beside & (outward > 0) & (outward < abs(aside)[:, None] - 0.2),
    )
    return [np.log1p(kind.sum(axis=1, dtype=np.int16), dtype=float) for kind in kinds]

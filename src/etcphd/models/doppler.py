"""Two sources of evidence in a radar's Doppler: what stands still, and what is an echo."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from etcphd.parameters import Domain, Model, Parameter, parameter

_MOST_COMPARED = 600  # detections that an echo's source is sought among
_SURELY_STILL = -3.0
_SLOW = 25  # times the noise; a faster object's Doppler is zero only within 10° of abeam


class StillEvidence(Model):
    """Most of a radar's detections stand still, so one whose own Doppler is zero is clutter.

    The clutter's rate then counts only what moves. A track that has travelled, and is now slow,
    keeps the still detections that it is on, so that it may stop, or cross the beam. No other
    may: they come in walls and rails, along which a track could ride for ever.

    Args:
        noise: The scale of a still point's Doppler, less the sensor's motion, in metres a second.
        odds: How many times denser still clutter is than moving clutter, at a Doppler of zero.
    """

    noise: Parameter = parameter(Domain.POSITIVE)
    odds: Parameter = parameter(Domain.POSITIVE, default=1000.0)

    def __call__(self, detections: Mapping[str, np.ndarray]) -> np.ndarray:
        # Student's t with three degrees: errors of bearing and of the pose give long tails.
        still = self.odds / (1 + (detections["own_doppler"] / self.noise) ** 2 / 3) ** 2
        evidence = -np.log1p(np.nan_to_num(still))
        is_held = detections["track_speed"] < _SLOW * self.noise
        unheld = np.where(evidence < _SURELY_STILL, -np.inf, evidence)
        return np.where(is_held, np.maximum(evidence, -1.0), unheld)


class EchoEvidence(Model):
    """An echo by way of a wall is weaker than its source, no nearer, and has the same Doppler.

    By way of a wall behind its source it has the opposite Doppler, and is half as strong again.

    Args:
        object_size: Detections within this many metres of each other, or four times as many in
            height, are one thing, whose strength is their number.
        doppler_tolerance: How far an echo's Doppler may be from its source's, in metres a second.
        weaker: A thing with more than this share of another's strength is not its echo. Half
            of it is enough for one that a track has followed.
        memory: The seconds over which detections are counted.
    """

    object_size: Parameter = parameter(Domain.POSITIVE)
    doppler_tolerance: Parameter = parameter(Domain.POSITIVE, default=0.35)
    weaker: Parameter = parameter(Domain.PROBABILITY, default=0.7)
    memory: Parameter = parameter(Domain.NON_NEGATIVE, default=0.75)

    def __call__(self, detections: Any) -> np.ndarray:
        axes = "xyz" if "z" in detections else "xy"
        names = "range", "own_doppler", *axes
        others = *(f"sensor_{axis}" for axis in axes), "time", "evidence"
        recent = detections.recent(self.memory, *names, *others)
        recent = recent[recent[:, -1] > -np.log(10)]
        recent = recent[:: len(recent) // _MOST_COMPARED + 1]
        recent, sensors, times = recent[:, : len(names)], recent[:, len(names) : -2], recent[:, -2]
        # Carried on along their rays, lest a receding object seem the echo of its own past.
        way = recent[:, 1] * (detections["time"][0] - times)
        recent[:, 2:] += (recent[:, 2:] - sensors) * (way / (recent[:, 0] + 1e-12))[:, None]
        recent[:, 0] += way
        is_open = detections["evidence"] > -np.inf
        now = np.column_stack([detections[name][is_open] for name in names])
        strength = np.ones(len(is_open))
        strength[is_open] = self.relative_strength(now, recent)
        # Two who walk alike for a while are still two.
        weaker = self.weaker / np.where(np.isfinite(detections["track_speed"]), 2, 1)
        return 4 * np.log(np.minimum(strength / weaker, 1.0))

    def relative_strength(self, now: np.ndarray, recent: np.ndarray) -> np.ndarray:
        """Each detection's strength over that of its strongest possible source; at most 1.

        Both tables have the columns range, Doppler, x, y and perhaps z.
        """
        together = self.together(now[:, 2:], recent[:, 2:])
        no_farther = recent[None, :, 0] < now[:, None, 0] + self.object_size
        alike, opposite = (
            np.abs(sign * recent[None, :, 1] - now[:, None, 1]) < self.doppler_tolerance
            for sign in (1, -1)
        )
        halves = np.maximum(alike * np.uint8(2), opposite) * (no_farther & ~together)
        sources = halves.any(axis=0)  # counting the neighbours of all would take most of the time
        strengths = self.together(recent[sources, 2:], recent[:, 2:]).sum(axis=1, dtype=np.int32)
        source = np.max(strengths * halves[:, sources], axis=1, initial=2) / 2
        return np.minimum(np.maximum(together.sum(axis=1), 1) / source, 1.0)

    def together(self, positions: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Which of the others belong to one thing with each position."""
        from scipy.spatial.distance import cdist

        scale = np.array([1, 1, 0.25])[: positions.shape[1]]
        return cdist(positions * scale, others * scale, "sqeuclidean") < self.object_size**2

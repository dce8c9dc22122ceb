"""What a sample's Doppler can be used for."""

import warnings

import numpy as np

from etcphd.configuring.rig import Rig
from etcphd.configuring.sample import Sample
from etcphd.models.doppler import EchoEvidence, StillEvidence
from etcphd.tracking.frames import stance_of
from etcphd.tracking.screening.detections import Detections

_MEDIAN_OF_T = 0.765  # of the size of Student's t with three degrees
_PEAK_OF_T = 0.368
_SCANS_FOR_ECHOES = 400


def choose_doppler_evidence(
    sample: Sample, rig: Rig, size: float, still: str | None
) -> tuple[StillEvidence | EchoEvidence, ...]:
    """The sources of evidence that the sample's Doppler supports, if it has any."""
    recording = sample.recording
    doppler = (recording.marks or {}).get("doppler")
    # A sensor that measures none may still write a column of zeros.
    if doppler is None or np.mean(np.abs(doppler) > 0) < 0.002:
        return ()
    scans = []
    for scan in np.flatnonzero(recording.counts):
        one = recording[scan : scan + 1]
        sensor, stance = stance_of(one, 0, rig.sensors, one.points.shape[1])
        scans.append(Detections.of(one, sensor, stance, stance.locate(sensor, one.points)))
    own = np.concatenate([scan["own_doppler"] for scan in scans])
    _check_convention(doppler, own)
    standing = _still_evidence(np.abs(own[np.isfinite(own)]), own - doppler, still)
    slowest = 0.0 if standing is None else 6 * standing.noise
    columns = [scan.recent(0.0, "x", "y", "range", "own_doppler") for scan in scans]
    moving = [rows[np.abs(rows[:, 3]) > slowest] for rows in columns]
    echoes = EchoEvidence(size, memory=7.5 * sample.period)
    return (() if standing is None else (standing,)) + (echoes,) * _has_echoes(moving, echoes)


def _check_convention(doppler: np.ndarray, own: np.ndarray) -> None:
    usual = np.nanmedian(np.abs(own))
    others = {"has the opposite sign": own - 2 * doppler, "already leaves it out": doppler}
    for fault, values in others.items():
        if np.nanmedian(np.abs(values)) < usual / 5 and usual > 0.5:
            warnings.warn(
                "Doppler is taken as positive for what recedes from the sensor, the sensor's own "
                f"motion included, but this recording's fits its poses only if it {fault}: "
                "correct the column",
                stacklevel=2,
            )


def _still_evidence(
    speeds: np.ndarray, approach: np.ndarray, still: str | None
) -> StillEvidence | None:
    """Evidence against what stands still, where that is most of the detections."""
    noise = max(np.median(speeds) / _MEDIAN_OF_T, 0.03)
    moving = speeds[speeds > 6 * noise]
    share = 1 - max(len(moving), 1) / len(speeds)
    # Beside a few objects that are to be tracked though still, only structure gives so many.
    if noise > 0.15 + 0.02 * np.nanmedian(np.abs(approach)) or share < (
        0.85 if still == "track" else 0.5
    ):
        return None
    width = 2 * np.quantile(moving, 0.9) if len(moving) else 100 * noise
    return StillEvidence(noise, share * _PEAK_OF_T / noise * width / (1 - share))


def _has_echoes(scans: list[np.ndarray], echoes: EchoEvidence) -> bool:
    """Whether weak things share the strongest one's Doppler far more than at another time."""
    from scipy.spatial.distance import cdist

    strongest, weak, total = [], [], 0
    for rows in scans[:: len(scans) // _SCANS_FOR_ECHOES + 1]:
        if len(rows := rows[:: len(rows) // 500 + 1]):
            together = cdist(rows[:, :2], rows[:, :2]) < echoes.object_size
            strengths = together.sum(axis=1)
            best = strengths.argmax()
            strongest.append(np.median(rows[together[best], 3]))
            weak.append(rows[~together[best] & (strengths < echoes.weaker * strengths[best]), 3])
            total += len(rows)
    if len(weak) < 20:
        return False
    counts, others = list(map(len, weak)), np.concatenate(weak)
    shuffled = np.random.default_rng(0).permutation(strongest)
    now, by_chance = (
        np.sum(np.abs(others - np.repeat(source, counts)) < echoes.doppler_tolerance)
        for source in (strongest, shuffled)
    )
    return bool(now > 1.5 * by_chance and now - by_chance > 0.02 * total)

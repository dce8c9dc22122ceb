"""A whole tracker from one number: the size of an object."""

from collections.abc import Callable, Iterable

import numpy as np

from etcphd.configuring.blobs import Blobs, find_blobs
from etcphd.configuring.clutter_choice import choose_clutter
from etcphd.configuring.object_choice import Evidence
from etcphd.configuring.sample import Sample, take_sample
from etcphd.configuring.tracklets import chain_blobs
from etcphd.densities.gaussian import Gaussian
from etcphd.densities.ggiw import GGIW
from etcphd.errors import InputError
from etcphd.filtering.intensity import LIMITS, Capacity
from etcphd.filtering.reduction import Reduction
from etcphd.filtering.tracker import Tracker
from etcphd.models.birth import Birth
from etcphd.models.motion import ConstantVelocity
from etcphd.models.sensors import CartesianSensor
from etcphd.models.spatial import Region
from etcphd.parameters import Domain, set_parameters, walk_parameters
from etcphd.partitions.segments import Segments
from etcphd.tracking.recording import Recording


def configure(
    recording: Recording | Iterable[Recording],
    object_size: float,
    *,
    report: Callable[[str], object] | None = print,
) -> Tracker:
    """Choose every setting of a tracker from the data.

    Scans are cut into blobs no larger than an object, and the blobs are chained over time.
    Chains that last are taken as objects and give their count, extent and motion; the rest is
    clutter. Something that never moves and is much smaller than the movers is clutter too.

    Args:
        recording: Positions in 2-D or 3-D, whole or as the stretches of `stream_scans`.
        object_size: A typical object's largest diameter, in metres.
        report: Is given each line of a summary of the choices.
    """
    size = float(object_size)
    if not 0 < size < np.inf:
        raise InputError(f"the object size must be a length above 0 in metres, not {object_size}")
    sample = take_sample([recording] if isinstance(recording, Recording) else recording)
    if np.max(sample.high - sample.low) > 1e6 * size:
        raise InputError(
            f"the detections span {np.max(sample.high - sample.low):.3g} m, over a million objects "
            f"of {size:g} m: check the units, the object size, and the file for stray values"
        )
    blobs = find_blobs(sample.points, sample.scan, size)
    chains, background = _objects_and_background(blobs, sample, size)
    region = Region(sample.low - size / 2, sample.high + size / 2)
    found = Evidence(blobs, chains, size, sample.period)
    objects, noise = found.objects()
    sensor = CartesianSensor(
        noise=noise,
        detection_probability=found.detection_probability(),
        ignore_repeats=bool(sample.repeats > 0.01),
    )
    spread = None if isinstance(objects, Gaussian) else np.sqrt(np.max(found.extent()))
    present = max(len(found.members) / sample.scans, 1.0)
    lifetime = max(sample.scans * present / max(len(chains), 1), 100, 20 / sample.period)
    most = int(np.bincount(found.members.scan, minlength=1).max())
    tracker = Tracker(
        objects=objects,
        birth=Birth(
            rate=max(len(chains) / 2, 1) / (sample.scans * sample.period),
            region=region,
            velocity_spread=found.velocity_spread(),
            initial=present,
        ),
        clutter=choose_clutter(blobs[background], sample.scans, region, size, spread),
        sensor=sensor if sample.sensors == 1 else (sensor,) * sample.sensors,
        motion=ConstantVelocity(found.acceleration_noise()),
        survival_probability=np.exp(-1 / (lifetime * sample.period)),
        method=Segments(smallest_gap=found.smallest_gap(), link_distance=size),
        reduction=Reduction(merge_within=8.0),
        capacity=_capacity(most, int(np.bincount(blobs.scan[blobs.count > 1], minlength=1).max())),
    )
    tracker = _rounded(tracker)
    for line in _summary(tracker, sample, len(chains)) if report is not None else ():
        report(line)  # type: ignore[misc]
    return tracker


def _objects_and_background(blobs: Blobs, sample: Sample, size: float) -> tuple[list, np.ndarray]:
    """The chains that are objects, and the blobs that are clutter."""
    chains: list[np.ndarray] = []
    for smallest, length in ((3, 5), (2, 6), (1, 8)):  # smaller blobs chain by chance more often
        every = chain_blobs(blobs, blobs.count >= smallest, size)
        lasting = [chain for chain in every if len(chain) >= min(length, sample.scans)]
        if sum(map(len, lasting)) > 2 * sum(map(len, chains)):
            chains = lasting
        if sum(map(len, chains)) > 0.5 * sample.scans:
            break
    moving = [chain for chain in chains if np.ptp(blobs.centre[chain], axis=0).max() > 2 * size]
    if sum(map(len, moving)) > 0.1 * sample.scans:
        movers = blobs[np.concatenate(moving)]
        usual_count, usual_radius = np.median(movers.count), np.median(movers.radius)
        chains = [
            chain
            for chain in chains
            if any(chain is mover for mover in moving)
            or (
                np.median(blobs.count[chain]) >= 0.5 * usual_count
                and np.median(blobs.radius[chain]) >= 0.5 * usual_radius
            )
        ]
    background = np.ones(len(blobs), bool)
    for chain in chains:
        background[chain] = False
    return chains, background


def _capacity(objects: int, clusters: int) -> Capacity:
    sizes = {
        "objects": 1.3 * objects + 8,
        "components": 1.6 * objects + 8,
        "clusters": 1.2 * clusters + 6,
    }
    return Capacity(
        **{name: min(8 * int(np.ceil(n / 8)), LIMITS[name]) for name, n in sizes.items()}
    )


def _rounded(tracker: Tracker) -> Tracker:
    """Three digits, which is all that the estimates have and all that a reader wants."""
    to_digits = np.vectorize(lambda value: float(f"{value:.3g}"), otypes=[float])
    rounded = {
        key: np.round(value, 6)
        if domain in (Domain.POSITION, Domain.PROBABILITY)
        else to_digits(value)
        for key, domain, value in walk_parameters(tracker)
    }
    return set_parameters(tracker, rounded)


def _summary(tracker: Tracker, sample: Sample, chains: int) -> list[str]:
    (sensor, clutter), objects, region = tracker.sensors[0], tracker.objects, tracker.birth.region
    assert isinstance(region, Region)
    shape = "one point each"
    if isinstance(objects, GGIW):
        shape = f"{objects.rate:g} points each, spread {np.sqrt(objects.extent[0]):.3g} m"
    clumps = clutter.clumps
    lines = [
        f"chose from {sample.scans} scans, {sample.period:.3g} s apart, and {chains} rough tracks:",
        f"  region: {np.round(region.low, 1).tolist()} to {np.round(region.high, 1).tolist()} m",
        f"  objects: {shape}, detected with probability {sensor.detection_probability:.2f}",
        f"  motion: acceleration noise {tracker.motion.acceleration_noise:g}; "  # type: ignore[attr-defined]
        f"{tracker.birth.rate:g} births a second; smallest gap {tracker.method.smallest_gap:g} m",  # type: ignore[attr-defined]
        f"  clutter: {clutter.rate:g} false alarms"
        + ("" if clumps is None else f" and {clumps.rate:g} clumps of {clumps.points:g} points")
        + f" a scan, {'even' if isinstance(clutter.density, Region) else 'on a map'}",
        "  room for {objects} objects, {components} components and {clusters} clusters".format(
            **vars(tracker.capacity)
        ),
    ]
    if sensor.ignore_repeats:
        lines.append(f"  {sample.repeats:.0%} of the detections repeat another, and count once")
    return lines

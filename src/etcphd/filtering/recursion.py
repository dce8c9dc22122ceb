"""The filter as pure functions: `step` takes one scan, and `run` scans a sequence."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from etcphd.counts.base import AbstractCount
from etcphd.counts.families import Poisson
from etcphd.counts.tables import LogCountTable
from etcphd.densities.base import Key
from etcphd.errors import InputError
from etcphd.filtering import labelling
from etcphd.filtering.corrector import Correction, correct
from etcphd.filtering.division import divide
from etcphd.filtering.estimate import Estimate
from etcphd.filtering.intensity import Intensity
from etcphd.filtering.labelling import Lineage
from etcphd.filtering.offers import split_keys
from etcphd.filtering.predictor import State, init, predict
from etcphd.filtering.reduction import NO_WEIGHT, considered, reduce
from etcphd.filtering.scan import Scan
from etcphd.filtering.tracker import Tracker
from etcphd.models.clutter import Clutter
from etcphd.models.sensors import AbstractSensor
from etcphd.numerics.bounds import at_least, at_most
from etcphd.numerics.logs import safe_log
from etcphd.numerics.selection import choose, decided, join, pick
from etcphd.runtime.compiling import jit
from etcphd.status import Status, flag

_NOTICEABLE = 0.05  # a lost weight, or a probability at the cardinality's end, that is reported
_UNUSABLE = (
    Status.IMPOSSIBLE_SCAN | Status.NOT_FINITE | Status.TIME_REVERSED | Status.UNKNOWN_SENSOR
)


@jit
def step(tracker: Tracker, state: State, scan: Scan) -> tuple[State, Estimate]:
    """Take in one scan. It is pure and has static shapes; a fault comes back as a status."""
    stepped, estimate, *_ = step_in_full(tracker, state, scan)
    if scan.valid is None:
        return stepped, estimate
    blank = jax.tree.map(jnp.zeros_like, estimate)
    return choose(scan.valid, (stepped, estimate), (state, blank))


@jit
def run(tracker: Tracker, scans: Scan, state: State | None = None) -> tuple[State, Estimate]:
    """`step` through scans stacked along their first axis, from `state` or from `init`."""
    if jnp.ndim(scans.points) != 3 or jnp.shape(scans.elapsed) != scans.points.shape[:1]:
        raise InputError("run takes scans stacked along a first axis, as `pad(recording)` gives")
    return jax.lax.scan(functools.partial(step, tracker), state or init(tracker), scans)


def step_in_full(
    tracker: Tracker, state: State, scan: Scan
) -> tuple[State, Estimate, Intensity, Correction]:
    """`step` on a scan that is valid, with the prior and its correction."""
    keys = split_keys(None if state.key is None else jax.random.wrap_key_data(state.key), 4)
    scan, status = _screen(tracker, scan)
    prior, lineage, log_prior = predict(tracker, state, jnp.asarray(scan.elapsed), pick(keys, 0))
    is_phd = tracker.filter == "phd"
    cardinality = Poisson(jnp.exp(prior.log_mass())) if is_phd else LogCountTable(log_prior)
    correction = _correct(tracker, prior, cardinality, scan, pick(keys, 1))
    status |= correction.status
    usable = decided(status & _UNUSABLE.value == 0)
    log_cardinality = jnp.where(usable, correction.log_cardinality, log_prior)

    components, weights, lineage, unseen = _posterior(tracker, prior, lineage, correction, usable)
    tracks = None if tracker.track_rule == "iid" else lineage.track
    room = tracker.capacity.components
    settings = tracker.reduction, tracker.objects, tracker.dim, room
    crowd_mass = correction.crowd_mass
    if crowd_mass is not None:
        inherited = jnp.where(correction.parents < 0, 0.0, pick(crowd_mass, correction.parents))
        crowd_mass = jnp.where(usable, jnp.concatenate([crowd_mass, inherited]), 0.0)
    reduced = reduce(components, weights, tracks, *settings, pick(keys, 2), crowd_mass)
    lineage = labelling.regroup(lineage, weights, reduced)

    probabilities = jnp.exp(log_cardinality)
    mass = weights.sum()
    if not is_phd:  # `correct` has already left out the lightest detected components
        mass = at_least(jnp.sum(probabilities * jnp.arange(len(probabilities))) - unseen, 0.0)
    kept = reduced.weights.sum()
    weights = reduced.weights * (mass / jnp.where(kept > NO_WEIGHT, kept, 1.0))

    components, gap = reduced.components, tracker.method.crowd_gap
    if crowd_mass is not None and gap is not None:
        crowded = pick(crowd_mass, reduced.leaders) > 0
        mixture = components, weights, lineage, log_cardinality
        components, weights, lineage, log_cardinality = divide(
            mixture, crowded, tracker.objects, gap, tracker.dim
        )
        probabilities = jnp.exp(log_cardinality)

    existence, reported = _report(tracker, lineage, weights, probabilities)
    lineage, last_label = labelling.label_reported(lineage, reported, state.last_label)
    described = jax.vmap(lambda c: tracker.objects.describe(c, tracker.dim))(components)
    status |= flag(Status.OBJECTS_FULL, probabilities[-1] > _NOTICEABLE)
    status |= flag(Status.COMPONENTS_FULL, reduced.heaviest_dropped > _NOTICEABLE)
    state = State(
        components=components,
        log_weights=safe_log(weights),
        lineage=lineage,
        log_unseen=safe_log(unseen),
        log_cardinality=log_cardinality,
        unborn=jnp.zeros(()),
        last_label=last_label,
        key=None if keys is None else jax.random.key_data(keys[3]),
    )
    malformed = status & (_UNUSABLE ^ Status.IMPOSSIBLE_SCAN).value != 0
    estimate = Estimate(
        reported=reported,
        label=lineage.label,
        existence=existence,
        weight=weights,
        state=described.mean,
        covariance=described.covariance,
        extent=described.extent,
        rate=described.rate,
        cardinality=probabilities,
        log_likelihood=jnp.where(malformed, jnp.nan, correction.log_likelihood),
        dropped_mass=at_least(mass - kept, 0.0),
        status=status,
    )
    return state, estimate, prior, correction


def _screen(tracker: Tracker, scan: Scan) -> tuple[Scan, Array]:
    """The scan with a harmless time and pose, and the faults that they had."""
    count, sensor, pose = len(tracker.sensors), scan.sensor, scan.pose
    if sensor is None and count > 1:
        raise InputError(f"the tracker has {count} sensors, so each scan must name its sensor")
    elapsed = jnp.asarray(scan.elapsed, float)
    status = flag(Status.TIME_REVERSED, elapsed < 0) | flag(
        Status.NOT_FINITE, ~jnp.isfinite(elapsed)
    )
    elapsed = jnp.where(status == 0, elapsed, 0.0)
    if pose is not None:
        status |= flag(Status.NOT_FINITE, ~jnp.isfinite(pose).all())
        pose = jnp.where(jnp.isfinite(pose), pose, 0.0)
    if sensor is not None:
        status |= flag(Status.UNKNOWN_SENSOR, (sensor < 0) | (sensor >= count))
    return dataclasses.replace(scan, elapsed=elapsed, pose=pose), status


def _correct(
    tracker: Tracker, prior: Intensity, cardinality: AbstractCount, scan: Scan, key: Key
) -> Correction:
    """Correct with the sensor that took the scan."""
    widths = [len(names) for names in tracker.coordinates]

    def with_sensor(index: int, parts: tuple[AbstractSensor, Clutter]) -> Correction:
        sensor, clutter = parts
        # Narrower sensors' points are followed by filler; any other mismatch is for `correct`.
        width = widths[index] if scan.points.shape[-1] == max(widths) else None
        return correct(
            prior,
            cardinality,
            dataclasses.replace(scan, points=scan.points[..., :width]),
            objects=tracker.objects,
            sensor=sensor,
            clutter=clutter,
            method=tracker.method,
            capacity=tracker.capacity,
            keep=considered(tracker.capacity.components),
            key=key,
        )

    sensors = tracker.sensors
    if len(sensors) == 1:
        return with_sensor(0, sensors[0])
    shapes = [jax.tree.map(jnp.shape, parts) for parts in sensors]
    if all(eqx.tree_equal(shape, shapes[0]) for shape in shapes):
        # Sensors that differ only in their numbers share one corrector, compiled once.
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *sensors)
        return with_sensor(0, pick(stacked, scan.sensor))
    branches = [functools.partial(with_sensor, *each) for each in enumerate(sensors)]
    return jax.lax.switch(scan.sensor, branches)


def _posterior(
    tracker: Tracker, prior: Intensity, lineage: Lineage, correction: Correction, usable: Array
) -> tuple[eqx.Module, Array, Lineage, Array]:
    """The missed and detected components, their weights and lineage, and the unseen mass."""

    def masses(intensity: Intensity) -> Array:
        unseen = -jnp.inf if intensity.unseen is None else intensity.unseen.log_mass
        return jnp.exp(jnp.append(intensity.log_weights, unseen))

    missed, before = masses(correction.missed), masses(prior)
    existence, parents = missed, correction.parents
    if tracker.track_rule != "iid":
        parents, detected_mass = labelling.adopt(lineage, correction, tracker.objects, tracker.dim)
        existence = labelling.missed_existence(lineage, correction.silence, detected_mass)
        existence = jnp.append(existence, before[-1] * correction.unseen_silence)
    if tracker.track_rule == "shared":
        total = existence.sum()
        shared = existence * (missed.sum() / jnp.where(total > 1e-12, total, 1.0))
        missed = jnp.where(total > 1e-12, shared, missed)

    missed = jnp.where(usable, missed, before)
    existence = jnp.where(usable, existence[:-1], lineage.existence)
    detected = jnp.where(usable, jnp.exp(correction.detected.log_weights), 0.0)
    children = labelling.descend(lineage, parents, detected)
    components = join(correction.missed.components, correction.detected.components)
    lineage = join(Lineage(lineage.track, lineage.label, existence), children)
    return components, jnp.concatenate([missed[:-1], detected]), lineage, missed[-1]


def _report(
    tracker: Tracker, lineage: Lineage, weights: Array, cardinality: Array
) -> tuple[Array, Array]:
    """The existence of each slot's track, and the slots to report."""
    existence, mass = lineage.over_track((lineage.existence, weights))
    if tracker.track_rule != "iid":
        likely = existence > 0.5
        if tracker.track_rule == "shared":
            # Where the cardinality insists on more objects than the tracks' own pasts allow, a
            # missed track's mass exceeds its existence, and the two have an equal say.
            likely |= existence + jnp.minimum(mass, 1.0) > 1
        return at_most(existence, 1.0), lineage.heads() & likely
    reported = lineage.heads() & (mass > 0.5)
    if tracker.filter == "cphd":
        heads, index = lineage.heads(), jnp.arange(len(mass))
        ahead = (mass[None] > mass[:, None]) | (
            (mass[None] == mass[:, None]) & (index[None] < index[:, None])
        )
        reported = heads & (jnp.sum(ahead & heads[None], axis=1) < jnp.argmax(cardinality))
    return at_most(mass, 1.0), reported

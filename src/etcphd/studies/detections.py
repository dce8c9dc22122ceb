"""One scan's detections of the true objects, with its clutter."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from etcphd.counts.base import AbstractCount
from etcphd.counts.families import NegativeBinomial, Poisson
from etcphd.densities.ggiw import GGIW
from etcphd.models.clutter import Clutter
from etcphd.models.viewpoint import Viewpoint
from etcphd.numerics.matrices import Vector, apply, cholesky
from etcphd.numerics.selection import pick
from etcphd.parameters import set_parameters
from etcphd.studies.population import Objects, open_uniform
from etcphd.studies.room import kinds_of
from etcphd.studies.scene import Scene


def detect(
    scene: Scene,
    sensor_index: int,
    objects: Objects,
    alive: Bool[Array, " slots"],
    pose: Vector | None,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "points size"], Int[Array, " points"], Int[Array, ""]]:
    """The padded detections in random order, the id behind each or 0, and how many there were.

    Random numbers belong to an object's id or a point's place, so more room changes no draw.
    """
    sensor, clutter = scene.model.sensors[sensor_index]
    viewpoint = Viewpoint.of(sensor, scene.model.dim, pose)
    count_key, point_key, clutter_key, order_key = jax.random.split(key, 4)
    counts = jax.vmap(lambda one: _count(scene, viewpoint, one, count_key))(objects)
    ends = jnp.cumsum(jnp.where(alive, counts, 0))
    place = jnp.arange(scene.points)
    owners = pick(objects, jnp.sum(ends[None] <= place[:, None], axis=1))
    echoes = _echoes(scene, viewpoint, owners, point_key)
    alarms, alarm_count = _false_alarms(clutter, viewpoint, scene.points, clutter_key)

    is_echo, total = place < ends[-1], (ends[-1] + alarm_count).astype(jnp.int32)
    points = jnp.where(is_echo[:, None], echoes, pick(alarms, place - ends[-1]))
    points = viewpoint.residual(points, jnp.zeros_like(points))  # wraps the angles
    points = jnp.where((place < total)[:, None], points, 0.0)
    # Shuffled, so that a point's place tells a tracker nothing.
    order = jnp.argsort(jnp.where(place < total, jax.random.uniform(order_key, place.shape), 2.0))
    return *pick((points, jnp.where(is_echo, owners.id, 0)), order), total


def _count(scene: Scene, viewpoint: Viewpoint, one: Objects, key: PRNGKeyArray) -> Array:
    """How many detections an object gives."""
    seen_key, count_key = jax.random.split(jax.random.fold_in(key, one.id))
    scale = viewpoint.count_scale(one.state)
    mean = one.rate if scale is None else one.rate * scale
    counts = [
        _distribution(kind, mean, viewpoint.in_reporting_frame(one.state)).sample(count_key)
        for kind in kinds_of(scene.model.objects)
    ]
    seen = jax.random.uniform(seen_key) < viewpoint.detection_probability(one.state)
    return jnp.where(seen, jnp.stack(counts)[one.kind], 0)


def _distribution(kind: Any, mean: Array, state: Vector) -> AbstractCount:
    if isinstance(kind, GGIW):
        return Poisson(mean)
    if isinstance(kind.count, Poisson | NegativeBinomial):
        return set_parameters(kind.count, {"mean": mean})
    return kind.count(state) if callable(kind.count) else kind.count


def _echoes(scene: Scene, viewpoint: Viewpoint, owners: Objects, key: PRNGKeyArray) -> Array:
    """One detection of each row of `owners`."""
    dim = viewpoint.dim
    size = len(viewpoint.sensor.coordinates(dim))
    if scene.sampler is not None:
        states = jax.vmap(viewpoint.in_reporting_frame)(owners.state)
        return jax.vmap(scene.sampler)(jax.random.split(key, scene.points), states)

    def echo(state: Vector, extent: Array, normal: Vector) -> Vector:
        position = state[:dim] + apply(cholesky(extent), normal[:dim])
        noise = apply(cholesky(viewpoint.noise_covariance(position)), normal[dim:])
        return viewpoint.measure(jnp.concatenate([position, state[dim:]])) + noise

    normals = jax.random.normal(key, (scene.points, dim + size))
    return jax.vmap(echo)(owners.state, owners.extent, normals)


def _false_alarms(
    clutter: Clutter, viewpoint: Viewpoint, room: int, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """`room` false alarms, those of clumps first, and how many of them the scan has."""
    dim, limits, clumps = viewpoint.dim, viewpoint.sensor.clutter_limits(), clutter.clumps
    keys = jax.random.split(key, 6)
    count = clutter.false_alarms().sample(keys[0])
    uniform = open_uniform(keys[1], (room, dim + 1))
    positions = jax.vmap(lambda u: viewpoint.draw(clutter.density, u))(uniform)
    if clumps is not None:
        # A clump has at least one point, so `room` clumps are enough for any scan that fits.
        place, number = jnp.arange(room), jax.random.poisson(keys[2], clumps.rate)
        sizes = 1 + jnp.floor(
            jax.random.exponential(keys[3], (room,)) / -jnp.log1p(-1 / clumps.points)
        ).astype(place.dtype)
        ends = jnp.cumsum(jnp.where(place < number, sizes, 0))
        clumped = place < ends[-1]
        centre = jnp.where(clumped, jnp.searchsorted(ends, place, side="right"), place)
        offsets = clumps.spread * jax.random.normal(keys[4], (room, dim))
        positions = pick(positions, centre) + jnp.where(clumped[:, None], offsets, 0.0)
        count += ends[-1] + jnp.maximum(number - room, 0)
    states = jnp.concatenate([positions, jnp.zeros_like(positions)], axis=1)
    others = limits[None] * jax.random.uniform(keys[5], (room, len(limits)), minval=-1.0)
    return jnp.concatenate([jax.vmap(viewpoint.measure)(states)[:, :dim], others], axis=1), count

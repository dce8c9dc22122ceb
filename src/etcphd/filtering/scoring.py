"""Scoring cells against components: the terms whose sums are the paper's η and ρ."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from etcphd.densities.base import AbstractDensity, Key, View
from etcphd.filtering.intensity import Unseen
from etcphd.models.clutter import Clutter
from etcphd.models.viewpoint import Viewpoint
from etcphd.numerics.selection import pick
from etcphd.partitions.base import Cells
from etcphd.partitions.moments import block_anchors, cell_moments, cell_sums

_PROBES = 64
# The paper divides by p_FA(z). Where that is zero this stands in, and moves no digit of a result.
_LOG_NO_CLUTTER = -70.0


class Detections(eqx.Module):
    """A scan with harmless padding, its world positions, and the log of p_FA at each point."""

    points: Float[Array, "points size"]
    positions: Float[Array, "points dim"]
    log_spatial: Float[Array, " points"]
    log_false_alarm: Float[Array, " points"]

    @classmethod
    def of(
        cls, points: Array, usable: Array, viewpoint: Viewpoint, clutter: Clutter
    ) -> "Detections":
        """Read the `usable` points; the others are replaced."""
        points = jnp.where(usable[:, None], points, 1.0)
        positions = jax.vmap(viewpoint.locate)(points)
        log_spatial, _ = jax.vmap(lambda at: viewpoint.evaluate(clutter.density, at))(positions)
        log_spatial = jnp.where(log_spatial == -jnp.inf, _LOG_NO_CLUTTER, log_spatial)
        log_false_alarm = log_spatial + jax.vmap(viewpoint.log_volume)(points)
        return cls(points, positions, log_spatial, jnp.where(usable, log_false_alarm, 0.0))


class Offer(eqx.Module):
    """One family of cells with the components that might have made them.

    Attributes:
        parents: Each row's candidates, as indices into the pool of components.
        views: Those candidates as the sensor sees them.
        summary: What the density needs of each cell.
        log_base: The candidate's share of the intensity over ∏ p_FA(z); −∞ if ruled out.
    """

    parents: Int[Array, "rows choices"]
    views: View
    summary: Any
    log_base: Float[Array, "rows choices cells"]

    def log_terms(self, objects: AbstractDensity, viewpoint: Viewpoint) -> Array:
        """Each candidate's term of log η, for every cell."""
        views, summary = _rows_last(self.views, 2), _rows_last(self.summary, 3)
        sizes = self.log_base.shape[1:]
        summary = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (*x.shape[:-3], *sizes, x.shape[-1])), summary
        )
        score = jax.vmap(lambda view, cell: objects.log_likelihood(view, cell, viewpoint), -1)
        score = jax.vmap(jax.vmap(score, (None, -2)), (-2, -3))
        return self.log_base + jnp.moveaxis(
            jax.lax.optimization_barrier(score(views, summary)), -1, 0
        )


def _rows_last(tree: Any, axes: int) -> Any:
    """The leading axes moved to the end, the rows last, and stored so.

    The likelihood then reads each entry of a small matrix from consecutive addresses, which lets
    the CPU vectorise it and a GPU coalesce it. That is worth a factor of five on the CPU.
    """
    leading, trailing = [*range(1, axes), 0], list(range(-axes, 0))
    return jax.tree.map(
        lambda x: jax.lax.optimization_barrier(jnp.moveaxis(x, leading, trailing)), tree
    )


def split_keys(key: Key, count: int) -> Key:
    """`count` keys, or None for a density that needs none."""
    return None if key is None else jax.random.split(key, count)


def newborn(
    cells: Cells,
    detections: Detections,
    unseen: Unseen,
    size: Array,
    objects: AbstractDensity,
    viewpoint: Viewpoint,
    key: Key,
) -> tuple[Any, Array, np.ndarray]:
    """The unseen objects, as one local component for each row of cells.

    The one row of an exact method spans the whole scan, so it gets one for each block. Returns
    the components, their log weights, and which of a row's components serves each cell.
    """
    anchors = block_anchors(cells)
    members = np.asarray(cells.members)
    if cells.candidates is None:
        serves = np.arange(members.shape[1])[:, None] == members.argmax(axis=1)[None]
    else:
        anchors, serves = anchors[:, :1], np.ones((1, len(members)), bool)

    def one(position: Array, key: Key) -> tuple[Any, Array]:
        mean = jnp.pad(position, (0, len(unseen.spread) - len(position)))
        component, log_volume = objects.birth_near(mean, unseen.spread, size, len(position), key)
        log_density, inside = viewpoint.evaluate(unseen.region, position)
        return component, jnp.where(inside, unseen.log_mass + log_density + log_volume, -jnp.inf)

    positions = pick(detections.positions, anchors.ravel())
    components, log_weights = jax.vmap(one)(positions, split_keys(key, len(positions)))
    return components, log_weights, serves


def probes(
    unseen: Unseen, size: Array, objects: AbstractDensity, viewpoint: Viewpoint, key: Key
) -> Any:
    """New objects spread evenly over the region, to average the chance of missing one."""
    count, dim = 1 if viewpoint.sees_all_alike else _PROBES, viewpoint.dim
    lattice = (0.5 + np.arange(count)[:, None] * np.sqrt([7, 2, 3, 5][: dim + 1])) % 1

    def one(uniform: Array, key: Key) -> Any:
        mean = jnp.pad(viewpoint.draw(unseen.region, uniform), (0, len(unseen.spread) - dim))
        return objects.birth_near(mean, unseen.spread, size, dim, key)[0]

    return jax.vmap(one)(jnp.asarray(lattice), split_keys(key, count))


def log_clump_weights(cells: Cells, detections: Detections, clutter: Clutter) -> Array:
    """Each cell's weight as a clump, over ∏ p_FA(z). Clumps are compact in position alone."""
    assert clutter.clumps is not None
    moments = cell_moments(cells, detections.positions)
    scatter = jnp.trace(moments.scatter, axis1=2, axis2=3)
    log_shape = clutter.clumps.log_weight(moments.count, scatter, moments.mean.shape[-1])
    log_spatial = cell_sums(cells, pick(detections.log_spatial, cells.point))
    # The centre's density is taken as the geometric mean over the cell's points.
    return jnp.where(cells.valid, log_shape + log_spatial * (1 / moments.count - 1), -jnp.inf)

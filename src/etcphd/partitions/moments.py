"""Sums and moments over the detections of each cell."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from etcphd.numerics.matrices import outer
from etcphd.numerics.selection import group_sum, pick
from etcphd.partitions.base import Cells


class Moments(eqx.Module):
    """A cell's size, its mean, and the sum of (z − mean)(z − mean)ᵀ. An empty cell has size 1."""

    count: Float[Array, "..."]
    mean: Float[Array, "... size"]
    scatter: Float[Array, "... size size"]


def cluster_moments(positions: Array, cluster: Array, count: int) -> tuple[Array, Array, Array]:
    """The size, mean and covariance of each of `count` clusters; zeros for an empty one."""
    sums = group_sum(jnp.concatenate([jnp.ones((len(cluster), 1)), positions], 1), cluster, count)
    divisor = jnp.maximum(sums[:, :1], 1.0)
    centres = sums[:, 1:] / divisor
    scatter = group_sum(outer(positions - pick(centres, cluster)), cluster, count)
    return sums[:, 0], centres, scatter / divisor[:, :, None]


def _slots(cells: Cells) -> tuple[Int[Array, " entries"], tuple[int, int]]:
    shape = (cells.valid.shape[0], cells.members.shape[1])
    return cells.row * shape[1] + cells.block, shape


def cell_sums(cells: Cells, values: Float[Array, "entries ..."]) -> Float[Array, "rows cells ..."]:
    """The sum over each cell of a value for each entry."""
    if cells.singles:
        return values[:, None]
    slot, shape = _slots(cells)
    blocks = group_sum(values, slot, shape[0] * shape[1]).reshape(*shape, *values.shape[1:])
    members = jnp.asarray(cells.members, values.dtype)
    if values.ndim == 1:  # too small to be worth a call to a matrix library
        return jnp.sum(members[:, :, None] * blocks.T[None], axis=1).T
    return jnp.einsum("cb,rb...->rc...", members, blocks, precision=lax.Precision.HIGHEST)


def _block_anchors(cells: Cells) -> Int[Array, "rows blocks"]:
    """One detection of each block, or −1 for an empty block."""
    slot, shape = _slots(cells)
    anchors = jnp.full(shape[0] * shape[1], -1, cells.point.dtype)
    return anchors.at[slot].max(cells.point, mode="drop").reshape(shape)


def cell_moments(
    cells: Cells,
    points: Float[Array, "points size"],
    residual: Callable[[Array, Array], Array] = jnp.subtract,
) -> Moments:
    """The moments of every cell, with `residual` taking differences between points.

    Sums are taken about a point of the cell itself, so float32 keeps the scatter of a small
    object far away, and bearings may wrap.
    """
    rows, size = cells.valid.shape[0], points.shape[1]
    if cells.singles:
        return Moments(jnp.ones((rows, 1)), points[:, None], jnp.zeros((rows, 1, size, size)))
    slot, shape = _slots(cells)
    anchors = pick(points, _block_anchors(cells))
    offsets = residual(pick(points, cells.point), pick(anchors.reshape(-1, size), slot))
    terms = jnp.concatenate([jnp.ones((len(offsets), 1)), offsets], axis=1)
    sums = group_sum(outer(terms), slot, shape[0] * shape[1]).reshape(*shape, size + 1, size + 1)

    # Move each block's sums to the anchor of every block, and let a cell use its first block's.
    # Rows come last, so that these loops vectorise.
    shift = jnp.einsum("rabi->iabr", residual(anchors[:, None], anchors[:, :, None]))
    sums = jnp.einsum("rbij->ijbr", sums)[:, :, None]
    lift = jnp.pad(shift, ((1, 0), (0, 0), (0, 0), (0, 0)))
    moved = (
        sums + lift[:, None] * sums[:1] + lift[None] * (sums[:, :1] + lift[:, None] * sums[:1, :1])
    )
    first = jnp.argmax(cells.members, axis=1)
    upper = np.triu_indices(size + 1)
    terms = lax.optimization_barrier(moved[upper])
    totals = jnp.sum(terms[:, first] * cells.members[None, :, :, None], axis=2)
    entry = np.zeros((size + 1, size + 1), int)
    entry[upper] = entry.T[upper] = np.arange(len(totals))
    count = jnp.maximum(totals[0], 1.0)
    mean = totals[1 : size + 1] / count[None]
    scatter = totals[entry[1:, 1:]] - count[None, None] * mean[:, None] * mean[None]
    mean += jnp.einsum("rbi->ibr", anchors)[:, first]
    return Moments(count.T, mean.T, scatter.T)

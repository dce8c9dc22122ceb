"""The default method: a sum over the partitions whose cells are runs of an ordering."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from etcphd.errors import InputError
from etcphd.numerics.selection import group_sum
from etcphd.parameters import Domain, Parameter, check_whole, parameter
from etcphd.partitions.base import AbstractMethod, Cells, Geometry, Layout, PartitionSum, Weights
from etcphd.partitions.chains import Chains, log_coefficients, sum_by_gradient
from etcphd.partitions.clusters import find_clusters
from etcphd.partitions.ordering import ordered_blocks
from etcphd.status import Status, flag


class Segments(AbstractMethod):
    """Sums a scan of any size, and gives a lower bound on its likelihood.

    The scan is split into clusters, each cluster into a few blocks in Prim's order, and the sum
    runs over every way to cut those orders into runs. It is exact for point objects. The
    clusters and orders are held fixed under differentiation.

    Args:
        smallest_gap: Detections closer than this, in metres, are never told apart unless they
            belong to different tracks. It keeps the legs of one person together.
        link_distance: How far apart the detections of a new object may lie, in metres. By
            default it is the size of a typical object.
        blocks: The most blocks in a cluster. Up to this many detections, each is its own block.
        candidates: How many components each cluster is scored against, besides a birth.
        height_scale: In 3-D, heights are multiplied by this wherever distances are compared, so
            that tall objects hold together.
        crowds: Whether tracks that overlap share their detections by messages, and a track that
            holds two objects is divided. Without, they are summed by runs like all else.
    """

    smallest_gap: Parameter = parameter(Domain.NON_NEGATIVE, default=0.0)
    link_distance: Parameter | None = parameter(Domain.POSITIVE, default=None)
    blocks: int = eqx.field(static=True, default=8)
    candidates: int = eqx.field(static=True, default=4)
    height_scale: Parameter | None = parameter(Domain.POSITIVE, default=None)
    crowds: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        check_whole("Segments.blocks", self.blocks, 2, 32)
        check_whole("Segments.candidates", self.candidates, 1, 256)
        if not isinstance(self.crowds, bool):
            raise InputError(f"Segments.crowds must be true or false, not {self.crowds!r}")

    @property
    def crowd_gap(self) -> Array | None:
        return jnp.asarray(self.smallest_gap) if self.crowds else None

    def lay_out(self, geometry: Geometry) -> Layout:
        mask, room = geometry.mask, geometry.max_clusters
        if geometry.point_objects:
            return Layout((_singles(mask, None),), mask, jnp.int32(0))
        if self.height_scale is not None:
            scale = jnp.where(np.arange(geometry.positions.shape[1]) == 2, self.height_scale, 1.0)
            geometry = dataclasses.replace(geometry, positions=geometry.positions * scale[None])
        link = geometry.object_size if self.link_distance is None else self.link_distance
        link = jnp.maximum(link, self.smallest_gap)
        cluster, overflow = find_clusters(geometry, link, self.smallest_gap)
        block = ordered_blocks(geometry, cluster, self.blocks, 0.5 * link, self.smallest_gap)
        slot = cluster * self.blocks + block
        counted = mask if geometry.counted is None else mask & geometry.counted
        tallies = jnp.stack([mask, counted], axis=1).astype(jnp.int32)
        sizes, alarms = group_sum(tallies, slot, room * self.blocks).T.reshape(2, room, self.blocks)
        last, first = np.tril_indices(self.blocks)
        index = np.arange(self.blocks)
        runs = Cells(
            point=jnp.arange(len(mask), dtype=jnp.int32),
            row=cluster,
            block=block,
            members=(first[:, None] <= index) & (index <= last[:, None]),
            valid=sizes[:, last] > 0,
            candidates=self.candidates,
        )
        families = (_singles(mask & (cluster == room), 1), runs)
        return Layout(families, counted, flag(Status.CLUSTERS_FULL, overflow), detail=alarms)

    def sum(self, layout: Layout, weights: Weights) -> PartitionSum:
        alone = (layout.families[0].valid[:, 0] & layout.mask).astype(jnp.int32)
        sizes = self._fold(alone, 0)
        if layout.detail is not None:
            sizes = jnp.concatenate([sizes, layout.detail.T], axis=1)

        def coefficients(log_eta: tuple[Array, ...]) -> tuple[Array, Array]:
            chains = Chains(
                log_eta=log_eta[0],
                log_clump=weights.log_clump and self._by_end_and_length(weights.log_clump),  # type: ignore[arg-type]
                sizes=sizes,
                may_be_alarms=jnp.ones_like(sizes, bool),
                points=len(alone),
                point_objects=layout.detail is None,
            )
            return log_coefficients(chains, weights)

        # Rearranging outside the gradient makes the way back a gather, and not a scatter.
        table = self._by_end_and_length(weights.log_eta)
        total = sum_by_gradient(coefficients, dataclasses.replace(weights, log_eta=(table,)))
        gains = self._by_family(total.log_cell_gain[0], len(alone))
        return dataclasses.replace(total, log_cell_gain=gains)

    def _fold(self, values: Array, fill: float) -> Array:
        """Lone detections, dealt into chains as long as a cluster's."""
        padded = jnp.pad(values, (0, -len(values) % self.blocks), constant_values=fill)
        return padded.reshape(self.blocks, -1)

    def _by_end_and_length(self, tables: tuple[Array, ...]) -> Array:
        singles = self._fold(tables[0][:, 0], -jnp.inf)[:, None]
        if len(tables) == 1:
            return singles
        singles = jnp.pad(singles, ((0, 0), (0, self.blocks - 1), (0, 0)), constant_values=-jnp.inf)
        last, extra = np.indices((self.blocks, self.blocks))
        cell = last * (last + 1) // 2 + np.maximum(last - extra, 0)
        runs = jnp.where((extra <= last)[..., None], tables[1].T[cell], -jnp.inf)
        return jnp.concatenate([singles, runs], axis=2)

    def _by_family(self, table: Array, points: int) -> tuple[Array, ...]:
        """The inverse of `_by_end_and_length`."""
        singles, runs = jnp.split(table, [-(-points // self.blocks)], axis=2)
        singles = singles[:, 0].reshape(-1, 1)[:points]
        last, first = np.tril_indices(self.blocks)
        return (singles, runs[last, last - first].T) if runs.size else (singles,)


def _singles(valid: Bool[Array, " points"], candidates: int | None) -> Cells:
    index = jnp.arange(len(valid), dtype=jnp.int32)
    members = np.ones((1, 1), bool)
    return Cells(index, index, jnp.zeros_like(index), members, valid[:, None], candidates, True)

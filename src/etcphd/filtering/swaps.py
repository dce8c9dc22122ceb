"""Which of two neighbours was missed, a doubt that messages cannot keep.

They pass between one track and one detection at a time. So they settle on one track as the maker of
a whole cloud, and never weigh the case that it and a missed neighbour should change places.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from etcphd.densities.base import AbstractDensity, View
from etcphd.models.viewpoint import Viewpoint
from etcphd.numerics.bounds import at_least
from etcphd.numerics.fusing import stored
from etcphd.numerics.logs import finite_or_zero, safe_log
from etcphd.numerics.selection import join, pick, rough_argmax
from etcphd.partitions.clouds import Clouds, Portion

# A portion has been fitted to its own track, whose lead over any other is thus overstated.
_TEMPER = 0.5


def likeliest_swaps(
    clouds: Clouds,
    portions: Portion,
    log_odds: Float[Array, " tracks"],
    detected: Float[Array, " tracks"],
    viewpoint: Viewpoint,
) -> tuple[Int[Array, " tracks"], Float[Array, " tracks"]]:
    """For each track, if it was missed: whose portion it may have made, and the chance of that.

    `log_odds` are the prior's of being detected, and `detected` is what the messages found.
    """

    def log_fit(cloud: Clouds, portion: Portion, centre: Array) -> Array:
        shift = portion.shift + viewpoint.residual(centre, cloud.centre)
        return cloud.log_fit(Portion(shift, portion.covariance, portion.count, portion.scatter))

    to_all = jax.vmap(log_fit, (None, 0, 0))
    table = jax.vmap(to_all, (0, None, None))(clouds, portions, clouds.centre)
    table = stored(table + finite_or_zero(log_odds)[:, None])
    may_swap = log_odds > -jnp.inf
    if clouds.single is not None:  # for one detection each, the messages do weigh it
        may_swap &= ~clouds.single
    is_own = jnp.eye(len(table), dtype=bool)
    own = jnp.where(is_own, table, 0.0).sum(axis=0)
    table = _TEMPER * (table - own[None]) + safe_log(detected)[None]
    table = jnp.where(may_swap[:, None] & may_swap[None] & ~is_own, table, -jnp.inf)
    partner = rough_argmax(table, axis=1)
    best = jnp.where(jnp.arange(len(table))[None] == partner[:, None], table, 0.0).sum(axis=1)
    return partner, jax.nn.sigmoid(best)


def swap_missed(
    objects: AbstractDensity,
    tracks: Any,
    views: View,
    existence: Float[Array, " tracks"],
    partner: Int[Array, " tracks"],
    chance: Float[Array, " tracks"],
) -> tuple[Any, Float[Array, " tracks"]]:
    """The tracks and their `existence` if missed, when it may be the partner that was.

    A label stays with the detections, so it is the missed track that takes on its partner's past.
    """
    # The messages count an object as detected even if it then gave no points.
    views = dataclasses.replace(views, empty=jnp.zeros_like(views.empty))
    tracks = jax.vmap(objects.miss)(tracks, views)
    theirs = chance * pick(existence, partner)
    existence = theirs + (1 - chance) * existence
    share = theirs / at_least(existence, 1e-12)
    both, rows = join(tracks, pick(tracks, partner)), jnp.tile(jnp.arange(len(share)), 2)
    return objects.merge(both, rows, join(1 - share, share), len(share), None), existence

"""Telling apart two objects that were born as one."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from etcphd.densities.base import AbstractDensity
from etcphd.filtering.labelling import Lineage
from etcphd.numerics.fusing import stored
from etcphd.numerics.logs import log_sum
from etcphd.numerics.selection import choose, decided, pick

# The nats of surprise at which a track is taken as two. Hidden neighbours are rare for an object
# that is alone, and common in a crowd.
_ALONE = 4.5
_IN_A_CROWD = 1.0
_LIGHTEST = 0.8  # only a component that is surely an object is divided
_SPARE = 0.05  # and only if the lightest, whose slot the new track takes, weighs less than this

# A reduced posterior: its components, their weights and lineage, and the log cardinality.
Mixture = tuple[Any, Float[Array, " slots"], Lineage, Float[Array, " counts"]]


def divide(
    mixture: Mixture, crowded: Bool[Array, " slots"], objects: AbstractDensity, gap: Array
) -> Mixture:
    """Divide the track that is least like one object, if any is too unlike; one a scan."""
    components, weights, lineage, log_cardinality = mixture
    divisions = jax.vmap(lambda component: objects.divide(component, gap))(components)
    if divisions is None:
        return mixture
    beyond = stored(divisions.surprise) - jnp.where(crowded, _IN_A_CROWD, _ALONE)
    beyond = jnp.where(lineage.heads() & (weights > _LIGHTEST), beyond, -jnp.inf)
    has_room = (weights[-1] < _SPARE) & (log_cardinality[-1] < jnp.log(_SPARE))
    slot, is_due = decided((jnp.argmax(beyond), (beyond.max() > 0) & has_room))

    def divided() -> Mixture:
        index = jnp.arange(len(weights), dtype=jnp.int32)
        parts, last = objects.divide(pick(components, slot), gap), index == index[-1]
        assert parts is not None
        rest, end = jax.tree.map(lambda leaf: leaf[None], (parts.rest, parts.end))
        newcomer = Lineage(index, jnp.zeros_like(index), lineage.existence[slot])
        return (
            choose(last, end, choose(index == slot, rest, components)),
            jnp.where(last, weights[slot], weights),
            choose(last, newcomer, lineage),
            jnp.append(-jnp.inf, log_cardinality[:-1] - log_sum(log_cardinality[:-1])),
        )

    return jax.lax.cond(is_due, jax.checkpoint(divided, prevent_cse=False), lambda: mixture)

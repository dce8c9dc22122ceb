"""The prior under which a fit weighs each scan: every track exists independently of the others.

The CPHD's cardinality knows how many objects were missed, but not which. One that is missed
again and again has probably gone, yet the cardinality goes on counting it, and blames p_D for its
silence. That biases p_D where it differs between objects, and ties each scan's score to those of
many others, which no standard error from a short recording can allow for. Each track's
probability of existence does know which, so the count is rebuilt from those after every scan.
"""

import dataclasses

import jax
import jax.numpy as jnp

from etcphd.counts.families import Poisson
from etcphd.filtering.predictor import State
from etcphd.numerics.logs import safe_log
from etcphd.partitions.polynomials import multiply_all


def with_independent_tracks(state: State) -> State:
    """The state with a Bernoulli count for each track, and a Poisson count of the undetected."""
    lineage, size = state.lineage, len(state.log_cardinality)
    exists = jnp.where(lineage.heads(), jnp.minimum(lineage.over_track(lineage.existence), 1), 0)
    undetected = jnp.where(lineage.track < 0, lineage.existence, 0).sum() + jnp.exp(
        state.log_unseen
    )
    of_tracks = multiply_all(jnp.stack([1 - exists, exists], axis=1), size)
    of_undetected = jnp.exp(Poisson(undetected).log_pmf(jnp.arange(size)))
    both = jnp.convolve(of_tracks, of_undetected, precision=jax.lax.Precision.HIGHEST)[:size]
    return dataclasses.replace(
        state, log_weights=safe_log(lineage.existence), log_cardinality=safe_log(both)
    )

"""Messages take all clutter as single points. Here a track's share is weighed as a clump too."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from etcphd.filtering.offers import Detections
from etcphd.models.clutter import Clumps
from etcphd.numerics.logs import log_rising
from etcphd.numerics.matrices import contract, gaussian_terms, log_determinant, solve, trace
from etcphd.numerics.selection import choose
from etcphd.partitions.clouds import Clouds, Portion


def log_odds_against_clump(
    clouds: Clouds, portion: Portion, share: Array, found: Detections, clumps: Clumps
) -> Float[Array, " rows"]:
    """How much likelier each row's share of the detections is as its own than as a clump."""
    has_points = share.sum(axis=1) > 0.5
    count = jnp.where(has_points, share.sum(axis=1), 1.0)
    log_volume = found.log_false_alarm - found.log_spatial
    columns = jnp.stack([found.log_spatial, found.evidence - log_volume], axis=1)
    log_spatial, log_extra = contract(share, columns).T
    centres = contract(share, found.positions) / count[:, None]
    squares = [
        (at[None] - mean[:, None]) ** 2
        for at, mean in zip(found.positions.T, centres.T, strict=True)
    ]
    scatter = jnp.stack([jnp.sum(share * each, axis=1) for each in squares], axis=1)
    as_clump = clumps.log_weight(jnp.maximum(count, 1.0), scatter, centres.shape[1])
    # A dead row's covariance may be zero, whose logarithm would spoil the gradient.
    covariance = choose(has_points, portion.covariance, clouds.uncertainty)
    portion = Portion(portion.shift, covariance, portion.count, portion.scatter)
    as_object = jax.vmap(_log_fit)(clouds, portion) + log_extra
    return jnp.where(has_points, as_object - as_clump - log_spatial / count, jnp.inf)


def _log_fit(cloud: Clouds, portion: Portion) -> Float[Array, ""]:
    """The log density of a portion's points as the cloud's, in the variational form."""
    count, shape = portion.count, cloud.rate_weight
    log_count = count * jnp.log(jnp.maximum(cloud.rate, 1e-15))
    if shape is None:
        log_count -= cloud.rate
    else:
        log_count += log_rising(shape, count) - count * jnp.log(shape + cloud.rate)
        log_count -= shape * jnp.log1p(cloud.rate / shape)
    if cloud.single is not None:
        log_count = jnp.where(cloud.single, 0.0, log_count)
    misfit = trace(solve(cloud.spread, portion.scatter))
    misfit += count * log_determinant(2 * np.pi * cloud.spread)
    misfit += trace(solve(cloud.uncertainty, portion.covariance)) - len(cloud.centre)
    misfit -= log_determinant(2 * np.pi * portion.covariance)
    return log_count + gaussian_terms(portion.shift, cloud.uncertainty)[1] - 0.5 * misfit

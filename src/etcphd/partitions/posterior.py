"""From the coefficients A_k, the weight of all partitions with k object cells, to the posterior."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from etcphd.counts.base import AbstractCount
from etcphd.numerics.logs import finite_or_zero, log_power, log_sum
from etcphd.partitions.base import PartitionSum, Weights
from etcphd.status import Status, flag


def log_false_alarm_weight(false_alarms: AbstractCount, count: Int[Array, "..."]) -> Array:
    """log |C|! P_FA(|C|) for sets C of `count` false alarms."""
    return false_alarms.log_derivative(count, -jnp.inf)


def log_total(log_a: Float[Array, " k"], weights: Weights, order: int = 0) -> Float[Array, ""]:
    """log L = log Σ A_k G⁽ᵏ⁾(ρ), or the log of its derivative of some `order` by ρ."""
    k = np.arange(log_a.shape[0])
    return log_sum(log_a + weights.cardinality.log_derivative(k + order, weights.log_rho))


def posterior(
    log_a: Float[Array, " k"], log_cell_gain: tuple[Array, ...], weights: Weights
) -> PartitionSum:
    """Complete a sum: P(n | Z) = P(n) Σ_k A_k n!/(n−k)! ρⁿ⁻ᵏ / L."""
    total = log_total(log_a, weights)
    scale = finite_or_zero(total)
    n = np.arange(weights.max_objects + 1)
    missed = n[:, None] - np.arange(log_a.shape[0])[None, :]
    log_factorial = np.cumsum(np.log(np.maximum(n, 1)))
    log_missed = log_power(weights.log_rho, n) - log_factorial
    terms = jnp.where(missed >= 0, (log_a - scale)[None, :] + log_missed[np.abs(missed)], -jnp.inf)
    log_cardinality = weights.cardinality.log_pmf(n) + log_factorial + log_sum(terms, axis=1)
    if jnp.finfo(total.dtype).bits < 64:  # log L may be thousands, and its rounding would show
        log_cardinality -= finite_or_zero(log_sum(log_cardinality))
    return PartitionSum(
        log_total=total,
        log_cardinality=log_cardinality,
        log_cell_gain=log_cell_gain,
        log_missed_gain=log_total(log_a, weights, order=1) - scale,
        status=flag(Status.IMPOSSIBLE_SCAN, total == -jnp.inf),
    )

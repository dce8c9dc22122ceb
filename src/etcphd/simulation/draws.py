"""Random variates as plain functions of uniform numbers.

Every call of `jax.random` compiles to a loop of its own, and its Poisson and gamma samplers make
a dozen. Drawing a few blocks of uniforms and transforming them compiles several times faster.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from etcphd.counts.base import AbstractCount
from etcphd.counts.families import NegativeBinomial, Poisson

_TRIES = 6  # each is accepted 19 times in 20 or more
GAMMA_UNIFORMS = 2 * _TRIES + 1
COUNT_UNIFORMS = GAMMA_UNIFORMS + 1


def uniforms(key: PRNGKeyArray, rows: int, *widths: int) -> list[Float[Array, "rows _"]]:
    """Blocks of numbers in the open (0, 1). More rows leave the first ones as they were."""
    smallest = jnp.finfo(jnp.result_type(float)).eps / 2
    block = jax.random.uniform(key, (rows, sum(widths)), minval=smallest)
    return [block[:, sum(widths[:i]) : sum(widths[: i + 1])] for i in range(len(widths))]


def normal(uniform: Array) -> Array:
    """Standard normal numbers."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def category(uniform: Float[Array, ""], weights: Float[Array, " size"]) -> Int[Array, ""]:
    """An index, in proportion to `weights`."""
    levels = jnp.cumsum(weights)
    return jnp.sum(levels[:-1] < uniform * levels[-1], dtype=jnp.int32)


def poisson(uniform: Float[Array, ""], mean: Float[Array, ""], room: int) -> Int[Array, ""]:
    """A Poisson count, from a table that spans ±6σ for any mean up to `room`."""
    width = 12 * math.isqrt(room) + 24
    lowest = jnp.clip(jnp.floor(mean) - width // 2, 0, 2 * room)
    log_weights = jnp.cumsum(jnp.log(mean / (lowest + jnp.arange(1, width))))
    log_weights = jnp.concatenate([jnp.zeros(1), log_weights])
    return lowest.astype(jnp.int32) + category(uniform, jnp.exp(log_weights - log_weights.max()))


def gamma(uniform: Float[Array, " uniforms"], shape: Float[Array, ""]) -> Float[Array, ""]:
    """A gamma variate of unit scale, by Marsaglia and Tsang's method for `shape` + 1."""
    d, x = shape + 2 / 3, normal(uniform[:_TRIES])
    step = jnp.maximum(x / jnp.sqrt(9 * d), -1)
    # Their 1 − v + log v for v = (1 + step)³, arranged to keep its digits when d is large.
    log_accept = x**2 / 2 + d * (3 * (jnp.log1p(step) - step) - step**2 * (3 + step))
    first = jnp.argmax(jnp.log(uniform[_TRIES:-1]) < log_accept)
    return d * (1 + step[first]) ** 3 * uniform[-1] ** (1 / shape)


def count(distribution: AbstractCount, uniform: Array, key: PRNGKeyArray, room: int) -> Array:
    """A draw from any count distribution; it is exact wherever it does not exceed `room`."""
    if not isinstance(distribution, Poisson | NegativeBinomial):
        return distribution.sample(key).astype(jnp.int32)
    mean = distribution.expected()
    if isinstance(distribution, NegativeBinomial):
        dispersion = jnp.asarray(distribution.dispersion)
        mean *= dispersion * gamma(uniform[1:], 1 / dispersion)
    return poisson(uniform[0], mean, room)

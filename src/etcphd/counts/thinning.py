"""What deaths and births do to the distribution of a count."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from etcphd.counts.tables import log_factorials
from etcphd.numerics.logs import log_power, log_sum, safe_log


def predict_cardinality(log_cardinality: Array, log_survival: Array, born: Array) -> Array:
    """Thin the count binomially, and add a Poisson number of births."""
    n = np.arange(len(log_cardinality))
    log_factorial = log_factorials(len(n))
    difference = n[:, None] - n[None]

    def shifted(log_x: Array) -> Array:
        """log xⁱ⁻ʲ/(i − j)! below the diagonal."""
        rows = jnp.arange(len(n))[:, None] - jnp.arange(len(n))[None]
        table = np.where(difference >= 0, -log_factorial[np.abs(difference)], -np.inf)
        return log_power(log_x, jnp.maximum(rows, 0)) + table

    deaths = shifted(safe_log(-jnp.expm1(log_survival)))
    survivors = log_sum((log_cardinality + log_factorial)[:, None] + deaths, axis=0)
    survivors += log_power(log_survival, n) - log_factorial
    predicted = log_sum(survivors[None] + shifted(safe_log(born)), axis=1)
    return predicted - log_sum(predicted)

"""Logarithms for a table that spends most of its time on them.

On a core XLA's own take two to three times as long in float32. These are within two roundings.
They read their argument several times, so a quotient before them gets a kernel of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

_FRACTION_BITS = 23
_LOWEST, _HIGHEST = 0.5**0.5, 2**0.5  # of m, where x = 2ᵖ m
_BEND = Chebyshev.interpolate(lambda t: (np.log1p(t) - t) / t**2, 7, (_LOWEST - 1, _HIGHEST - 1))
_TERMS = _BEND.convert(kind=Polynomial).coef.tolist()


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """log x, where x is neither zero, subnormal nor negative."""
    return _log(x, None) if x.dtype == jnp.float32 else jnp.log(x)


@jax.custom_jvp
def quick_log1p(x: Array) -> Array:
    """log(1 + x) for x > −1."""
    return _log(1 + x, x) if x.dtype == jnp.float32 else jnp.log1p(x)


quick_log.defjvps(lambda slope, _, x: slope / x)
quick_log1p.defjvps(lambda slope, _, x: slope / (1 + x))


@jax.jit
def _log(x: Array, above_one: Array | None) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int32)
    power = (bits - np.float32(_LOWEST).view(np.int32)) >> _FRACTION_BITS
    excess = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), jnp.float32) - 1
    if above_one is not None:  # it has the digits that adding 1 lost
        excess = lax.select(power == 0, above_one, excess)
    # In pairs, so that few steps wait for each other.
    square = excess * excess
    a, b, c, d = (low + high * excess for low, high in zip(_TERMS[::2], _TERMS[1::2], strict=True))
    log_fraction = excess + square * ((a + square * b) + square * square * (c + square * d))
    return lax.select(x < jnp.inf, power.astype(x.dtype) * float(np.log(2)) + log_fraction, x)

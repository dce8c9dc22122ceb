"""The distribution of a sum of independent counts, as a product of polynomials."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Coefficients kept about the mean. Up to this many terms the product is exact; beyond, only
# terms more than half of it from the mean are lost.
_WINDOW = 64


def multiply_all(factors: Float[Array, "factors terms"], size: int) -> Float[Array, " size"]:
    """The first `size` coefficients of the product, by a tree of pairwise products."""
    width = min(size, _WINDOW)
    offsets = jnp.zeros(len(factors), jnp.int32)
    while len(factors) > 1:
        if len(factors) % 2:
            factors = jnp.concatenate([factors, jnp.eye(1, factors.shape[1])])
            offsets = jnp.pad(offsets, (0, 1))
        half = len(factors) // 2
        factors = _multiply(factors[:half], factors[half:], size)
        offsets = offsets[:half] + offsets[half:]
        if size > _WINDOW and factors.shape[1] > width:
            factors, offsets = _centre(factors, offsets, width)
        factors = factors[:, :width]
    if size <= _WINDOW:
        return jnp.pad(factors[0, :size], (0, max(size - factors.shape[1], 0)))
    places = offsets[0] + jnp.arange(factors.shape[1])
    return jnp.zeros(size).at[places].set(factors[0], mode="drop")


def _multiply(first: Array, second: Array, size: int) -> Array:
    """Convolve along the last axis. Rows one short of the period skew a tiling, with no gather."""
    count, terms = first.shape
    tiled = jnp.tile(jnp.pad(second, ((0, 0), (0, terms))), (1, terms))
    toeplitz = tiled[:, :-terms].reshape(count, terms, 2 * terms - 1)[:, :, :size]
    return jnp.sum(first[:, :, None] * toeplitz, axis=1)


def _centre(factors: Array, offsets: Array, width: int) -> tuple[Array, Array]:
    terms = factors.shape[1]
    mean = jax.lax.stop_gradient(jnp.sum(factors * jnp.arange(terms)[None], axis=1))
    start = jnp.clip(mean.astype(jnp.int32) - width // 2, 0, terms - width)
    window = jax.vmap(lambda factor, at: jax.lax.dynamic_slice(factor, (at,), (width,)))
    return window(factors, start), offsets + start

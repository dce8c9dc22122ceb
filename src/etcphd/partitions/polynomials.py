"""The distribution of a sum of independent counts, as a product of polynomials."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def multiply_all(factors: Float[Array, "factors terms"], size: int) -> Float[Array, " size"]:
    """The first `size` coefficients of the product of many short polynomials.

    Taking in a short factor is cheap but serial, and multiplying two long ones is parallel but
    dear. So a few lanes each take in their share, and a small tree joins the lanes.
    """
    count, terms = factors.shape
    lanes = 2 ** int(np.log2(max(count**0.5 / 2, 1)))
    ones = jnp.broadcast_to(jnp.eye(1, terms), (-count % lanes, terms))

    def take_in(products: Array, factor: Array) -> tuple[Array, None]:
        padded = jnp.pad(products, ((0, 0), (terms - 1, 0)))
        shifted = jnp.stack([padded[:, start : start + size] for start in reversed(range(terms))])
        return jnp.sum(factor.T[:, :, None] * shifted, axis=0), None

    shares = jnp.concatenate([factors, ones]).reshape(-1, lanes, terms)
    products, _ = jax.lax.scan(take_in, jnp.broadcast_to(jnp.eye(1, size), (lanes, size)), shares)
    while len(products) > 1:
        products = _multiply(*jnp.split(products, 2))
    return products[0]


def _multiply(first: Array, second: Array) -> Array:
    """Convolve along the last axis. Rows one short of the period skew a tiling, with no gather."""
    count, size = first.shape
    tiled = jnp.tile(jnp.pad(second, ((0, 0), (0, size))), (1, size))
    toeplitz = tiled[:, :-size].reshape(count, size, 2 * size - 1)[:, :, :size]
    return jnp.sum(first[:, :, None] * toeplitz, axis=1)

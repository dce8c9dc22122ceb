"""The distribution of a sum of independent counts, as a product of polynomials."""

import math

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
        shifted = jnp.stack([padded[:, start : start + size] for start in range(terms)[::-1]], 1)
        return jnp.sum(factor[:, :, None] * shifted, axis=1), None

    shares = jnp.concatenate([factors, ones]).reshape(-1, lanes, terms)
    products, _ = jax.lax.scan(take_in, jnp.broadcast_to(jnp.eye(1, size), (lanes, size)), shares)
    while len(products) > 1:
        products = _multiply(*jnp.split(products, 2))
    return products[0]


def _multiply(first: Array, second: Array) -> Array:
    """Convolve along the last axis, √size terms at a time, so that no square table is stored."""
    count, size = first.shape
    width = math.isqrt(size - 1) + 1
    pieces = jnp.pad(first, ((0, 0), (0, -size % width))).reshape(count, -1, width)
    shifted = _stagger(jnp.broadcast_to(second[:, None], (count, width, size)), 1)
    products = jnp.matmul(pieces, shifted, precision=jax.lax.Precision.HIGHEST)
    return _stagger(products, width).sum(axis=1)


def _stagger(rows: Float[Array, "count rows size"], step: int) -> Float[Array, "count rows size"]:
    """Row i moved i × `step` places on. Reading long rows as shorter ones needs no gather."""
    count, number, size = rows.shape
    shorter = size + (number - 1) * step
    padded = jnp.pad(rows, ((0, 0), (0, 0), (0, number * step))).reshape(count, -1)
    return padded[:, : number * shorter].reshape(count, number, shorter)[:, :, :size]

"""Telling XLA where one kernel ends and the next begins.

Its CPU compiler works out cheap values afresh wherever they are read, transposes and
concatenations included, and a loop over a table then seldom vectorises. It drops
`optimization_barrier` before it decides, and gives each result a kernel of its own.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


@jax.custom_jvp
@jax.jit
def stored(value: Array) -> Array:
    """The same value, laid out as its shape says, for a table that reads it many times.

    On a CPU it is a sum with zero, since the compiler never repeats a reduction.
    """
    widths = [(0, 1, 0)] + [(0, 0, 0)] * value.ndim

    def with_zero(value: Array) -> Array:
        padded = jax.lax.pad(value[None], jnp.zeros((), value.dtype), widths)
        return padded.sum(axis=0, dtype=value.dtype)

    return jax.lax.platform_dependent(value, cpu=with_zero, default=lambda same: same)


stored.defjvp(lambda given, slopes: (stored(*given), *slopes))


@jax.custom_jvp
def slope_stored(value: Array) -> Array:
    """The same value, whose slope reverse mode stores, for several sums that read it."""
    return value


@slope_stored.defjvp
def _store_on_the_way_back(given: tuple, slopes: tuple) -> tuple[Array, Array]:
    def first_of_two(slope: Array) -> Array:  # transposed, it is the sum with zero of `stored`
        return jax.lax.index_in_dim(jax.lax.broadcast(slope, (2,)), 0, keepdims=False)

    return given[0], jax.lax.platform_dependent(*slopes, cpu=first_of_two, default=lambda x: x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sum_each(terms: tuple[Array, ...], axis: int) -> tuple[Array, ...]:
    """The sums of arrays of one shape in one kernel, which works out once what they share."""
    zeros = tuple(np.zeros((), each.dtype) for each in terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (axis,))


@sum_each.defjvp
def _sum_slopes(axis: int, terms: tuple, slopes: tuple) -> tuple[tuple, tuple]:
    return sum_each(*terms, axis), tuple(each.sum(axis) for each in slopes[0])

"""Telling XLA where one kernel ends and the next begins.

Its CPU compiler works out cheap values afresh wherever they are read, transposes and
concatenations included, and a loop over a table then seldom vectorises. It drops
`optimization_barrier` before it decides, and gives each result a kernel of its own.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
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
def stored_exp(value: Array) -> Array:
    """`stored` of the exponential, which its slope then reads too."""
    return stored(jnp.exp(value))


stored_exp.defjvps(lambda slope, result, _: slope * result)


@jax.jit
def fenced(value: Array) -> Array:
    """Like `stored`, at the cost of a kernel, but also for a value that is read only once.

    On a CPU it passes through a call that may not be inlined, and so does its slope.
    """

    def through_a_call(value: Array) -> Array:
        with set_xla_metadata(inlineable="false"):
            negated = _negated(value)  # JAX would drop a call that does nothing
        return -negated

    return jax.lax.platform_dependent(value, cpu=through_a_call, default=lambda same: same)


@jax.jit
def _negated(value: Array) -> Array:
    return -value


@jax.custom_jvp
def slope_fenced(value: Array) -> Array:
    """The same value, whose slope is `fenced`: reverse mode then sums it from a finished table."""
    return value


slope_fenced.defjvp(lambda given, slopes: (*given, fenced(*slopes)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sum_each(terms: tuple[Array, ...], axis: int) -> tuple[Array, ...]:
    """The sums of arrays of one shape in one kernel, which works out once what they share."""
    zeros = tuple(np.zeros((), each.dtype) for each in terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (axis,))


@sum_each.defjvp
def _sum_slopes(axis: int, terms: tuple, slopes: tuple) -> tuple[tuple, tuple]:
    return sum_each(*terms, axis), tuple(each.sum(axis) for each in slopes[0])

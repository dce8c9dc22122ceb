"""Telling XLA where one kernel ends and the next begins.

Its CPU compiler works out cheap values afresh wherever they are read, transposes and
concatenations included, and a loop over a table then seldom vectorises. It drops
`optimization_barrier` before it decides, but it never looks through a call that may not be inlined.
So a *fence* is such a call, which does nothing. Other devices get none.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def stored(value: Array) -> Array:
    """The same value, worked out once and laid out as its shape says."""
    return _fence.bind(value, on_value=True, on_slope=False)


def fenced(value: Array) -> Array:
    """`stored`, and so is its slope."""
    return _fence.bind(value, on_value=True, on_slope=True)


def slope_fenced(value: Array) -> Array:
    """The same value, whose slope is `fenced`: reverse mode then sums it from a finished table."""
    return _fence.bind(value, on_value=False, on_slope=True)


def in_lanes(rows: Array) -> Array:
    """`stored` with the first axis last, so that a loop over the rows vectorises."""
    return jnp.moveaxis(stored(jnp.moveaxis(rows, 0, -1)), -1, 0)


def stored_range(count: int) -> Array:
    """0 … `count` − 1 as a table. A loop would compare its own counter, in 64 bits."""
    return stored(jnp.arange(count, dtype=jnp.int32))


@jax.custom_jvp
def stored_exp(value: Array) -> Array:
    """`stored` of the exponential, which its slope then reads too."""
    return stored(jnp.exp(value))


stored_exp.defjvps(lambda slope, result, _: slope * result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sum_each(terms: tuple[Array, ...], axis: int) -> tuple[Array, ...]:
    """The sums of arrays of one shape in one kernel, which works out once what they share."""
    zeros = tuple(np.zeros((), each.dtype) for each in terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (axis,))


@sum_each.defjvp
def _sum_slopes(axis: int, terms: tuple, slopes: tuple) -> tuple[tuple, tuple]:
    return sum_each(*terms, axis), tuple(each.sum(axis) for each in slopes[0])


def _slope(slope: Array, _: Array, *, on_value: bool, on_slope: bool) -> Array:
    return fenced(slope) if on_slope else slope


def _transposed(slope: Array, _: Array, **where: bool) -> list[Array]:
    return [slope if type(slope) is ad.Zero else _fence.bind(slope, **where)]


def _batched(values: tuple[Array], axes: tuple[int], **where: bool) -> tuple[Array, int]:
    axis = 0 if where["on_value"] else axes[0]  # each item is laid out as it would be alone
    return _fence.bind(jnp.moveaxis(*values, *axes, axis), **where), axis


def _on_a_core(value: Array, *, on_value: bool, on_slope: bool) -> Array:
    if not on_value:
        return value
    with set_xla_metadata(inlineable="false"):
        return _barrier(value)


# JAX would drop a call that plainly returns its argument.
_barrier = jax.jit(jax.lax.optimization_barrier)

# As a primitive it is one step for every transformation, where a choice by platform is a dozen.
_fence = Primitive("etcphd_fence")
_fence.def_impl(lambda value, **_: jnp.asarray(value))
_fence.def_abstract_eval(lambda value, **_: value)
ad.defjvp(_fence, _slope)
ad.primitive_transposes[_fence] = _transposed
batching.primitive_batchers[_fence] = _batched
mlir.register_lowering(_fence, lambda _, value, **__: [value])
mlir.register_lowering(_fence, mlir.lower_fun(_on_a_core, multiple_results=False), platform="cpu")

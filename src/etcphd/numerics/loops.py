"""Loops that a core and a GPU take in different ways."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from etcphd.numerics.branches import in_any_item

_LONGEST_UNROLLED = 32
_ROWS_AT_A_TIME = 4


def repeat(step: Callable, carry: Any, turns: Any) -> tuple[Any, Any]:
    """`lax.scan` over some arrays, or over 0 … `turns` − 1.

    A core keeps the loop, which compiles sooner. For a GPU it is written out, since each turn
    would launch kernels only to count and to copy.
    """
    turns = np.arange(turns, dtype=np.int32) if isinstance(turns, int) else turns
    loop = functools.partial(jax.lax.scan, step, carry, turns)
    if len(jax.tree.leaves(turns)[0]) > _LONGEST_UNROLLED:
        return loop()
    return jax.lax.platform_dependent(cpu=loop, default=lambda: loop(unroll=True))


def map_live(function: Callable, live: Bool[Array, " rows"], shared: Any, *rows: Any) -> Any:
    """`function(shared, *row)` for each padded row. One that is not `live` may get zeros instead.

    A GPU takes all rows at once. A core takes a few at a time, and skips those that are all dead.
    """
    mapped = jax.vmap(jax.jit(function), (None, *[0] * len(rows)))
    if len(live) <= 2 * _ROWS_AT_A_TIME:
        return mapped(shared, *rows)
    in_turn = functools.partial(_visit_live, mapped, live, shared, rows)
    return jax.lax.platform_dependent(cpu=in_turn, default=lambda: mapped(shared, *rows))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _visit_live(mapped: Callable, live: Array, shared: Any, rows: tuple) -> Any:
    index = jnp.arange(len(live), dtype=jnp.int32)

    def next_live(start: ArrayLike) -> Array:
        return jnp.where(live & (index >= start), index, len(live)).min()

    def visit(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start, found = carry
        some = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, _ROWS_AT_A_TIME), rows)
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return next_live(start + _ROWS_AT_A_TIME), jax.tree.map(put, found, mapped(shared, *some))

    first = next_live(0), _blank(mapped, shared, rows)
    return jax.lax.while_loop(lambda carry: carry[0] < len(live), visit, first)[1]


@_visit_live.defjvp
def _pass_over_all(mapped: Callable, given: tuple, slopes: tuple) -> tuple[Any, Any]:
    """Reverse mode needs a loop of fixed length, which passes the dead rows by at some cost."""
    live, count = given[0], len(given[0])

    def split(leaf: Array) -> Array:
        padding = [(0, -count % _ROWS_AT_A_TIME)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(-1, _ROWS_AT_A_TIME, *leaf.shape[1:])

    def in_turn(shared: Any, rows: tuple) -> Any:
        def visit(some: tuple) -> Any:
            live, rows = some
            work = jax.checkpoint(lambda: mapped(shared, *rows), prevent_cse=False)
            return jax.lax.cond(in_any_item(live.any()), work, lambda: _blank(mapped, shared, rows))

        found = jax.lax.map(visit, jax.tree.map(split, (live, rows)))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)

    return jax.jvp(in_turn, given[1:], slopes[1:])


def _blank(mapped: Callable, shared: Any, rows: tuple) -> Any:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped, shared, *rows))

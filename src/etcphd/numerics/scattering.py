"""Combining the rows of a table by group, which a core does only up to the last row that counts.

A scan's padding comes last, and XLA's own scatter walks through all of it. Slopes, batches and
other devices keep that scatter, whose results are the same.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int, Shaped

from etcphd.numerics.fusing import stored


def scatter(
    table: Shaped[Array, "rows columns"],
    groups: Int[Array, " rows"],
    count: int,
    operation: str,
    blank: Any,
) -> Shaped[Array, "count columns"]:
    """Each group's rows and `blank`, joined by "add" or by "max", which has no slope."""
    return _scatter.bind(table, groups, count=count, operation=operation, blank=blank)


def _at_once(table: Array, groups: Array, *, count: int, operation: str, blank: Any) -> Array:
    totals = jnp.full((count, table.shape[1]), blank, table.dtype).at[groups]
    return getattr(totals, operation)(table, mode="drop", wrap_negative_indices=False)


def _in_turn(table: Array, groups: Array, *, count: int, operation: str, blank: Any) -> Array:
    # Without a sign, all that is out of range lies beyond it, and goes to a spare row.
    places = stored(lax.min(groups.astype(jnp.uint32), np.uint32(count)))
    end = ((places < count) * jnp.arange(1, len(groups) + 1, dtype=jnp.uint32)).max()

    def take_in(row: Array, totals: Array) -> Array:
        place = lax.dynamic_index_in_dim(places, row, keepdims=False)
        pair = lax.dynamic_index_in_dim(totals, place), lax.dynamic_index_in_dim(table, row)
        return lax.dynamic_update_index_in_dim(totals, getattr(lax, operation)(*pair), place, 0)

    totals = jnp.full((count + 1, table.shape[1]), blank, table.dtype)
    return lax.fori_loop(np.uint32(0), end, take_in, totals)[:count]


def _batched(given: tuple, axes: tuple, **settings: Any) -> tuple[Array, int]:
    return jax.vmap(functools.partial(_at_once, **settings), axes)(*given), 0


_scatter = Primitive("etcphd_scatter")
_scatter.def_impl(_at_once)
_scatter.def_abstract_eval(lambda rows, _, count, **__: rows.update(shape=(count, rows.shape[1])))
ad.defjvp(_scatter, lambda slope, _, groups, **settings: _at_once(slope, groups, **settings), None)
batching.primitive_batchers[_scatter] = _batched
mlir.register_lowering(_scatter, mlir.lower_fun(_at_once, multiple_results=False))
mlir.register_lowering(_scatter, mlir.lower_fun(_in_turn, multiple_results=False), platform="cpu")

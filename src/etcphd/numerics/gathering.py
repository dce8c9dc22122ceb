"""Reading entries of a table, with a gradient that is the same in every run.

The slopes of an entry that is read twice must be added. JAX scatters them, which a core does in
turn, but a GPU in any order. So reading is a primitive, whose transpose a GPU does in other ways.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float, Int

_MOST_COMPARED = 2**24  # beyond this, sorting's few dozen launches are the lesser cost


def gather(table: Array, indices: tuple[ArrayLike, ...], axis: int) -> Array:
    """Index the axes from `axis` on, by an array each. One out of range takes the nearest entry."""
    if all(isinstance(index, int) for index in indices) or _is_checked(table, *indices):
        return _indexed(table, *indices, axis=axis)
    reads = jnp.broadcast_shapes(*map(jnp.shape, indices))
    found = (*table.shape[:axis], *reads, *table.shape[axis + len(indices) :])
    return _gather.bind(table, *indices, lookup=_Lookup(axis, table.shape, table.shape, found))


def add_rows(rows: Array, places: Int[ArrayLike, " rows"], count: int) -> Array:
    """The sum of the rows at each place. Unlike `group_sum`, it suits thousands of places."""
    if _is_checked(rows, places):
        return jax.ops.segment_sum(rows, places, count)
    table = (count, *rows.shape[1:])
    lookup = _Lookup(0, table, table, rows.shape, is_transposed=True)
    return _gather.bind(rows, places, lookup=lookup)


def _is_checked(*operands: ArrayLike) -> bool:
    """Whether a `shard_map` notes which of them vary by device, as only JAX's own steps can."""
    return any(jax.typeof(each).manual_axis_type.varying for each in operands)


@dataclasses.dataclass(frozen=True)
class _Lookup:
    """One use of `gather`, or its transpose.

    Attributes:
        axis: The first of an item's axes that is indexed.
        item: The shape of the table, less its batches.
        table: Its whole shape.
        found: That of the entries read, whose batches come first.
        batches: The axes of the operands under each `vmap`, from the innermost out.
        is_transposed: Whether it goes from the slopes of the entries to those of the table.
    """

    axis: int
    item: tuple[int, ...]
    table: tuple[int, ...]
    found: tuple[int, ...]
    batches: tuple[tuple[int | None, ...], ...] = ()
    is_transposed: bool = False


def _indexed(table: Array, *indices: ArrayLike, axis: int) -> Array:
    entries = jnp.asarray(table).at[*[slice(None)] * axis, *indices]
    return entries.get(mode="clip", wrap_negative_indices=False)


def _on_a_core(values: Array, *indices: Array, lookup: _Lookup) -> Array:
    """As JAX would do it."""
    read: Callable = functools.partial(_indexed, axis=lookup.axis)
    read = functools.reduce(jax.vmap, lookup.batches, read)
    if not lookup.is_transposed:
        return read(values, *indices)
    table = jax.ShapeDtypeStruct(lookup.table, values.dtype)
    return jax.linear_transpose(lambda table: read(table, *indices), table)(values)[0]


def _on_a_gpu(values: Array, *indices: Array, lookup: _Lookup) -> Array:
    if not lookup.is_transposed:
        return _on_a_core(values, *indices, lookup=lookup)
    shape, start, end = lookup.item, lookup.axis, lookup.axis + len(indices)
    before, count, after = map(math.prod, (shape[:start], shape[start:end], shape[end:]))

    def of_item(slopes: Array, *indices: Array) -> Array:
        places = jnp.ravel_multi_index(indices, shape[start:end], mode="clip").ravel()
        add_up = _by_comparing if slopes.size * count <= _MOST_COMPARED else _by_sorting
        slopes = slopes.reshape(before, len(places), after)
        return add_up(slopes, places.reshape(1, -1, 1), count).reshape(shape)

    def of_batch(inner: Callable, axes: tuple) -> Callable:
        each = jax.vmap(inner, (0, *axes[1:]), axes[0] or 0)
        return each if axes[0] is not None else lambda *given: each(*given).sum(axis=0)

    return functools.reduce(of_batch, lookup.batches, of_item)(values, *indices)


def _by_comparing(
    slopes: Float[Array, "before reads after"], places: Int[Array, "1 reads 1"], count: int
) -> Float[Array, "before count after"]:
    """Every read against every entry, in one kernel."""
    is_read = places[:, None] == jnp.arange(count, dtype=places.dtype).reshape(1, -1, 1, 1)
    return jnp.where(is_read, slopes[:, None], 0).sum(axis=2)


def _by_sorting(
    slopes: Float[Array, "before reads after"], places: Int[Array, "1 reads 1"], count: int
) -> Float[Array, "before count after"]:
    """Running sums over the sorted reads, of which each entry's last is its total."""

    def joined(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0], then[1] + jnp.where(first[0] == then[0], first[1], 0)

    order = jnp.argsort(places.ravel(), stable=True)
    rising = places.ravel()[order]
    _, sums = jax.lax.associative_scan(joined, (rising[None, :, None], slopes[:, order]), axis=1)
    ends = jnp.where(rising < jnp.append(rising[1:], count), rising, count)
    totals = jnp.zeros((len(slopes), count, slopes.shape[2]), slopes.dtype)
    return totals.at[:, ends].set(sums, mode="drop")


def _result(values: Any, *_: Any, lookup: _Lookup) -> Any:
    return values.update(shape=lookup.table if lookup.is_transposed else lookup.found)


def _with_slope(given: tuple, slopes: tuple, *, lookup: _Lookup) -> tuple[Array, Any]:
    found = _gather.bind(*given, lookup=lookup)
    if type(slopes[0]) is ad.Zero:
        return found, ad.Zero(jax.typeof(found).to_tangent_aval())
    return found, _gather.bind(slopes[0], *given[1:], lookup=lookup)


def _transposed(slope: Array, _: Any, *indices: Array, lookup: _Lookup) -> list[Array | None]:
    back = dataclasses.replace(lookup, is_transposed=not lookup.is_transposed)
    pulled = None if type(slope) is ad.Zero else _gather.bind(slope, *indices, lookup=back)
    return [pulled, *[None] * len(indices)]


def _batched(given: tuple, axes: tuple, *, lookup: _Lookup) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(given, axes, strict=True) if axis is not None)
    values, table = given[0], given[0].shape
    if lookup.is_transposed:  # every item then has a table of its own
        values, table = batching.bdim_at_front(values, axes[0], size), (size, *lookup.table)
        axes = 0, *axes[1:]
    batch = dataclasses.replace(
        lookup, table=table, found=(size, *lookup.found), batches=(*lookup.batches, tuple(axes))
    )
    return _gather.bind(values, *given[1:], lookup=batch), 0


_gather = Primitive("etcphd_gather")
_gather.def_impl(_on_a_core)
_gather.def_abstract_eval(_result)
ad.primitive_jvps[_gather] = _with_slope
ad.primitive_transposes[_gather] = _transposed
batching.primitive_batchers[_gather] = _batched
mlir.register_lowering(_gather, mlir.lower_fun(_on_a_gpu, multiple_results=False))
mlir.register_lowering(_gather, mlir.lower_fun(_on_a_core, multiple_results=False), platform="cpu")

"""Choosing and grouping entries with static shapes. No choice carries a gradient."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")
_ROWS_AT_A_TIME = 4
_LOWEST = np.int32(-(2**31))


def largest(values: Float[Array, "*batch size"], count: int) -> Int[Array, "*batch count"]:
    """The indices of the `count` largest values, in falling order."""
    # The CPU has a fast kernel for float32 alone, and an order needs no more digits.
    return jax.lax.top_k(jax.lax.stop_gradient(values).astype(jnp.float32), count)[1]


def rough_argmax(values: Float[Array, "rows columns"], axis: int) -> Int[Array, " size"]:
    """The largest entry along an axis, to about three digits; the first of equals."""
    keys = _rough_keys(values, values.shape[axis])
    index = jax.lax.broadcasted_iota(jnp.int32, values.shape, axis)
    # One reduction of two operands: XLA's CPU compiler would split a long one of a single
    # operand into kernels that take five times as long.
    best, less_index = jax.lax.reduce((keys, keys - index), (_LOWEST, _LOWEST), _maxima, (axis,))
    return best - less_index


def _rough_keys(values: Array, count: int) -> Array:
    """Integers in the order of the values, whose lowest bits are set to make room for an index.

    With the index taken from them, a plain maximum, which vectorises, finds value and index.
    """
    rounded = jax.lax.stop_gradient(values).astype(jnp.float32)
    bits = jax.lax.bitcast_convert_type(rounded, jnp.int32)
    return jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits) | _index_bits(count)


def _index_bits(count: int) -> int:
    return 2 ** (count - 1).bit_length() - 1


def _maxima(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(jax.lax.max, first, second))


def first_true(mask: Bool[Array, "rows columns"]) -> Int[Array, " rows"]:
    """The first true entry of each row, or 0 if it has none."""
    return rough_argmax(mask.astype(jnp.float32), axis=1)


def group_sum(values: Tree, groups: Int[Array, " size"], count: int) -> Tree:
    """The sum of each leaf in each group. Entries of group `count` or above are left out.

    The leaves must have one dtype. They share one scatter, the dearest kind of small kernel.
    """
    leaves, structure = jax.tree.flatten(values)
    columns = [leaf.reshape(len(groups), -1) for leaf in leaves]
    table = jnp.concatenate(columns, axis=1)
    sums = jnp.zeros((count, table.shape[1]), table.dtype).at[groups].add(table, mode="drop")
    parts = jnp.split(sums, np.cumsum([part.shape[1] for part in columns[:-1]]), axis=1)
    shaped = [p.reshape(count, *leaf.shape[1:]) for p, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def group_argmax(values: Array, groups: Int[Array, " size"], count: int) -> Int[Array, " count"]:
    """The index of each group's largest value, as roughly as `rough_argmax`; −1 if it is empty."""
    keys = _rough_keys(values, len(values)) - jnp.arange(len(values), dtype=jnp.int32)
    best = jnp.full(count, _LOWEST).at[groups].max(keys, mode="drop")
    return jnp.where(best == _LOWEST, -1, ~best & _index_bits(len(values)))


def repeats(rows: Float[Array, "size columns"]) -> Bool[Array, " size"]:
    """Which rows equal an earlier one."""
    order = jnp.lexsort(jax.lax.stop_gradient(rows).T)
    same = jnp.all(rows[order[1:]] == rows[order[:-1]], axis=1)
    return jnp.zeros(len(rows), bool).at[order[1:]].set(same)


def map_live(function: Callable, live: Bool[Array, " rows"], *rows: Any) -> Any:
    """`vmap` for padded rows. What it gives for a row that is not `live` is finite, and arbitrary.

    A GPU takes all rows at once. A core takes a few at a time, and skips those that are all dead.
    """
    mapped, count = jax.vmap(jax.jit(function)), len(live)
    if count <= 2 * _ROWS_AT_A_TIME:
        return mapped(*rows)

    def some(chunk: tuple) -> Any:
        shapes = jax.eval_shape(mapped, *chunk[1:])
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        return jax.lax.cond(chunk[0].any(), lambda: mapped(*chunk[1:]), lambda: blank)

    def split(leaf: Array) -> Array:
        padding = [(0, -count % _ROWS_AT_A_TIME)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(-1, _ROWS_AT_A_TIME, *leaf.shape[1:])

    def in_turn() -> Any:
        found = jax.lax.map(some, jax.tree.map(split, (live, *rows)))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)

    return jax.lax.platform_dependent(cpu=in_turn, default=lambda: mapped(*rows))


def pick(tree: Tree, index: Any) -> Tree:
    """Index the leading axes of every leaf. An index out of range takes the nearest entry."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf).at[index].get(mode="clip", wrap_negative_indices=False), tree
    )


def join(*trees: Tree) -> Tree:
    """Concatenate the leaves of like trees along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf, with `condition` matching the leading axes."""

    def where(a: Array, b: Array) -> Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(where, if_true, if_false)

"""Choosing entries with static shapes. No choice carries a gradient."""

import functools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from etcphd.numerics.fusing import fenced, stored

Tree = TypeVar("Tree")
DECIDED = "decided"
NO_KEY = 1 - 2**31  # with the very lowest integer, LLVM does not vectorise the maximum
_FEW = 4
_MOST_COMPARED = 512  # up to here, a core compares all pairs sooner than it sorts
_FEWEST_IN_HEATS = 32  # values for each that is wanted
_MOST_READS = 8  # of each entry by one gather, before its table is worth a kernel of its own
_WIDEST_PACKED = 128  # a wider leaf costs more to copy than to index by itself


def decided(choices: Tree) -> Tree:
    """Mark what is small to keep and dear to work out, so that a gradient does so only once."""
    return checkpoint_name(choices, DECIDED)


def largest(values: Float[Array, "*batch size"], count: int) -> Int[Array, "*batch count"]:
    """The indices of the `count` largest values, in falling order; a few, to about four digits."""
    # The CPU has a fast kernel for float32 alone, and an order needs no more digits.
    values, size = jax.lax.stop_gradient(values).astype(jnp.float32), values.shape[-1]

    def by_sorting() -> Array:
        return jax.lax.top_k(values, count)[1]

    if count <= _FEW and size <= _MOST_COMPARED:
        return decided(_in_turn(values, count))
    if values.ndim == 1 and size <= min(3 * count, _MOST_COMPARED):
        by_ranks = functools.partial(_by_ranks, values, count)
        return decided(jax.lax.platform_dependent(cpu=by_ranks, default=by_sorting))
    if values.ndim == 1 and size >= _FEWEST_IN_HEATS * count:
        by_heats = functools.partial(_by_heats, values, count)
        return decided(jax.lax.platform_dependent(cpu=by_heats, default=by_sorting))
    return decided(by_sorting())


def _in_turn(values: Array, count: int) -> Int[Array, "*batch count"]:
    """One maximum after another, as roughly as `rough_argmax`."""
    size = values.shape[-1]
    keys = stored(
        rough_keys(values, size)
        - jax.lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    )
    found = [keys.max(axis=-1, keepdims=True)]
    while len(found) < count:
        found.append(jnp.where(keys < found[-1], keys, NO_KEY).max(axis=-1, keepdims=True))
    return ~jnp.concatenate(found, axis=-1) & index_bits(size)


def _by_ranks(values: Array, count: int) -> Int[Array, " count"]:
    index = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.zeros_like(index).at[ranks(values)].set(index, unique_indices=True)[:count]


def _by_heats(values: Array, count: int) -> Int[Array, " count"]:
    """The largest all lie in the `count` heats with the best winners, so only those are sorted."""
    runners = math.isqrt(len(values) // count)
    # The padding is in the last row, so it loses every tie.
    heats = jnp.pad(values, (0, -len(values) % runners), constant_values=-jnp.inf).reshape(
        runners, -1
    )
    best = jax.lax.top_k(heats.max(axis=0), count)[1]
    finalists = (
        best[None] + heats.shape[1] * jnp.arange(runners, dtype=jnp.int32)[:, None]
    ).ravel()
    return pick(finalists, jax.lax.top_k(pick(heats.ravel(), finalists), count)[1])


def ranks(values: Float[Array, " size"]) -> Int[Array, " size"]:
    """How many values are larger than each, or equal and before it."""
    keys, index = stored(_keys(values)), jnp.arange(len(values), dtype=jnp.int32)
    return jnp.sum(keys[None] + (index[None] < index[:, None]) > keys[:, None], 1, jnp.int32)


def rough_argmax(values: Float[Array, "rows columns"], axis: int) -> Int[Array, " size"]:
    """The largest entry along an axis, to about three digits; the first of equals."""
    keys = rough_keys(values, values.shape[axis])
    index = jax.lax.broadcasted_iota(jnp.int32, values.shape, axis)
    return decided(~jnp.max(keys - index, axis) & index_bits(values.shape[axis]))


def rough_keys(values: Array, count: int) -> Array:
    """Integers in the order of the values, whose lowest bits are set to make room for an index.

    With the index taken from them, a plain maximum, which vectorises, finds value and index.
    """
    return _keys(values) | index_bits(count)


def index_bits(count: int) -> int:
    """The mask of the bits that an index below `count` takes."""
    return 2 ** (count - 1).bit_length() - 1


def _keys(values: Array) -> Array:
    """Integers in the order of the values as float32."""
    rounded = jax.lax.stop_gradient(values).astype(jnp.float32)
    bits = jax.lax.bitcast_convert_type(rounded, jnp.int32)
    return jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)


def first_true(mask: Bool[Array, "rows columns"]) -> Int[Array, " rows"]:
    """The first true entry of each row, or 0 if it has none."""
    size = mask.shape[1]
    first = jnp.where(mask, jnp.arange(size, dtype=jnp.int32)[None], size).min(axis=1)
    return jax.lax.rem(first, np.int32(size))


def repeats(rows: Float[Array, "size columns"]) -> Bool[Array, " size"]:
    """Which rows equal an earlier one."""
    order = jnp.lexsort(jax.lax.stop_gradient(rows).T)
    same = jnp.all(rows[order[1:]] == rows[order[:-1]], axis=1)
    return jnp.zeros(len(rows), bool).at[order[1:]].set(same)


def pick(tree: Tree, index: Any) -> Tree:
    """Index the leading axes of every leaf. An index out of range takes the nearest entry."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf).at[index].get(mode="clip", wrap_negative_indices=False), tree
    )


def pick_together(tree: Tree, index: Int[Array, "..."]) -> Tree:
    """`pick` for many small leaves of floats: one gather from one table, with the index last.

    What follows then reads each entry of a small matrix from consecutive addresses, which lets a
    core vectorise it and a GPU coalesce it.
    """
    leaves, structure = jax.tree.flatten(tree)
    widths = [math.prod(leaf.shape[1:]) for leaf in leaves]
    if max(widths) > _WIDEST_PACKED or len({leaf.dtype for leaf in leaves}) > 1:
        return pick(tree, index)
    table = jnp.concatenate([leaf.reshape(len(leaf), -1).T for leaf in leaves])
    if index.size > _MOST_READS * table.shape[1]:  # or XLA may work an entry out at every read
        table = fenced(table)
    parts = jnp.split(pick(table, (slice(None), index)), np.cumsum(widths[:-1], dtype=int))
    shaped = [
        jnp.moveaxis(part, 0, -1).reshape(*index.shape, *leaf.shape[1:])
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, shaped)


def join(*trees: Tree) -> Tree:
    """Concatenate the leaves of like trees along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf, with `condition` matching the leading axes."""

    def where(a: Array, b: Array) -> Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(where, if_true, if_false)

"""Choosing and grouping entries with static shapes. No choice carries a gradient."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")


def largest(values: Float[Array, "*batch size"], count: int) -> Int[Array, "*batch count"]:
    """The indices of the `count` largest values, in falling order."""
    # The CPU has a fast kernel for float32 alone, and an order needs no more digits.
    return jax.lax.top_k(jax.lax.stop_gradient(values).astype(jnp.float32), count)[1]


def rough_argmax(values: Float[Array, "options size"]) -> Int[Array, " size"]:
    """Each column's largest entry, to about three digits.

    The row goes in the value's lowest bits, so a plain maximum, which vectorises, finds both.
    """
    bits = jax.lax.bitcast_convert_type(
        jax.lax.stop_gradient(values).astype(jnp.float32), jnp.int32
    )
    ordered = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    low = 2 ** (len(values) - 1).bit_length() - 1
    return jnp.max(ordered & ~low | jnp.arange(len(values), dtype=jnp.int32)[:, None], axis=0) & low


def group_sum(values: Array, groups: Int[Array, " size"], count: int) -> Array:
    """The sum of `values` in each group. Entries of group `count` or above are left out."""
    return jnp.zeros((count, *values.shape[1:]), values.dtype).at[groups].add(values, mode="drop")


def group_argmax(values: Array, groups: Int[Array, " size"], count: int) -> Int[Array, " count"]:
    """The index of each group's largest value, or −1 for an empty group."""
    best = jnp.full(count, -jnp.inf, values.dtype).at[groups].max(values, mode="drop")
    index = jnp.where(values == pick(best, groups), jnp.arange(len(values), dtype=jnp.int32), -1)
    return jnp.full(count, -1, jnp.int32).at[groups].max(index, mode="drop")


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


def join(*trees: Tree) -> Tree:
    """Concatenate the leaves of like trees along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf, with `condition` matching the leading axes."""

    def where(a: Array, b: Array) -> Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(where, if_true, if_false)

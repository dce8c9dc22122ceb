"""A branch that is dear and seldom taken, and stays cheap under `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool

from etcphd.numerics.selection import choose, pick

# A GPU takes a batch in this many parts at most, none so small that its launches would dominate.
_PARTS, _SMALLEST_PART = 8, 128


def rarely(condition: Bool[Array, ""], if_true: Callable, if_false: Callable) -> Any:
    """`lax.cond`, but under `vmap` only the items that need `if_true` pay for it.

    A gradient works that branch out again, and so stores nothing of it.
    """
    branches, given = zip(*map(_opened, (if_true, if_false)), strict=True)
    return _rarely(branches, condition, given)


@jax.custom_batching.custom_vmap
def in_any_item(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """The condition, or under `vmap` whether it holds anywhere in the batch.

    A choice by it stays a choice. Reverse mode cannot pass through one whose slope was batched.
    """
    return condition


in_any_item.def_vmap(lambda size, is_batched, conditions: (in_any_item(conditions.any()), False))


def _opened(function: Callable) -> tuple[Callable, list]:
    """A closure as a function of the arrays that it closes over, and those arrays."""
    closed, results = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, structure = closed.jaxpr, jax.tree.structure(results)

    def call(given: list) -> Any:
        return jax.tree.unflatten(structure, jaxpr_as_fun(ClosedJaxpr(jaxpr, given))())

    return jax.jit(call), list(closed.consts)


def _choice(branches: tuple, condition: Array, given: tuple) -> Any:
    return jax.lax.cond(condition, *map(functools.partial, branches, given))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rarely(branches: tuple, condition: Array, given: tuple) -> Any:
    choice = jax.custom_batching.custom_vmap(functools.partial(_choice, branches))
    choice.def_vmap(functools.partial(_where_needed, branches))
    return choice(condition, given)


@functools.partial(_rarely.defjvp, symbolic_zeros=True)
def _slope_of_choice(branches: tuple, inputs: tuple, slopes: tuple) -> tuple[Any, Any]:
    (condition, given), (if_true, if_false) = inputs, branches

    def with_these(moving: tuple) -> Any:
        ours, theirs = jax.tree.map(lambda x, moved: x if moved is None else moved, given, moving)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def for_some() -> Any:
            # The slopes of an item that does not need it may be NaN, and must not get out.
            held = choose(condition, ours, jax.lax.stop_gradient(ours))
            return choose(condition, if_true(held), if_false(theirs))

        return jax.lax.cond(in_any_item(condition), for_some, lambda: if_false(theirs))

    def if_moving(value: Any, slope: Any) -> Any:
        return None if isinstance(slope, SymbolicZero) else value

    moving, of_moving = (jax.tree.map(if_moving, each, slopes[1]) for each in (given, slopes[1]))
    return jax.jvp(with_these, (moving,), (of_moving,))


def _where_needed(
    branches: tuple, size: int, is_batched: list, condition: Array, given: tuple
) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
    if is_batched[0]:
        in_parts = functools.partial(_in_parts, branches, axes[1], condition, given)
        part = min(size, max(-(-size // _PARTS), _SMALLEST_PART))
        found = jax.lax.platform_dependent(cpu=lambda: in_parts(1), default=lambda: in_parts(part))
    else:
        found = jax.vmap(functools.partial(_choice, branches), axes)(condition, given)
    return found, jax.tree.map(lambda _: True, found)


def _in_parts(branches: tuple, axes: tuple, condition: Array, given: tuple, at_once: int) -> Any:
    """The whole batch takes the cheap branch, and those that need it the other, some at a time."""
    size = len(condition)
    # The items that need it come first, and all other places lie past the end.
    places = jnp.sort(jnp.where(condition, jnp.arange(size, dtype=jnp.int32), size))

    def visit(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start, found = carry
        at = jax.lax.dynamic_slice_in_dim(places, start, at_once)
        work = jax.vmap(branches[0], (axes[0],), axis_size=at_once)
        if at_once == 1:  # the branch's own loops and choices then stay as they are
            at, work = at[0], branches[0]
        some = [
            x if axis is None else pick(x, at) for x, axis in zip(given[0], axes[0], strict=True)
        ]
        put = jax.tree.map(lambda old, new: old.at[at].set(new, mode="drop"), found, work(some))
        return start + at_once, put

    first = jnp.int32(0), jax.vmap(branches[1], (axes[1],), axis_size=size)(given[1])
    needed = condition.sum(dtype=jnp.int32)
    return jax.lax.while_loop(lambda carry: carry[0] < needed, visit, first)[1]

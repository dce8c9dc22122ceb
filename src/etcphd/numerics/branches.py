"""A branch that is dear and seldom taken, and stays cheap under `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool

from etcphd.numerics.selection import pick

# A GPU takes a batch in this many parts at most, none so small that its launches would dominate.
_PARTS, _SMALLEST_PART = 8, 128


def rarely(condition: Bool[Array, ""], if_true: Callable, if_false: Callable) -> Any:
    """`lax.cond`, but under `vmap` only the items that need `if_true` pay for it.

    A gradient works that branch out again, and so stores nothing of it.
    """
    branches, given = zip(*map(_opened, (if_true, if_false)), strict=True)
    return _rarely(branches, condition, given)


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
    (condition, given), forgetful = inputs, jax.checkpoint(branches[0], prevent_cse=False)

    def with_these(moving: tuple) -> Any:
        merged = jax.tree.map(lambda x, moved: x if moved is None else moved, given, moving)
        return _choice((forgetful, branches[1]), condition, merged)

    def if_moving(value: Any, slope: Any) -> Any:
        return None if isinstance(slope, SymbolicZero) else value

    moving, of_moving = (jax.tree.map(if_moving, each, slopes[1]) for each in (given, slopes[1]))
    return jax.jvp(with_these, (moving,), (of_moving,))


def _where_needed(
    branches: tuple, size: int, is_batched: list, condition: Array, given: tuple
) -> tuple[Any, Any]:
    """A batch takes the cheap branch whole, and then the other for a few items at a time."""
    axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched[1])
    if not is_batched[0]:
        found = jax.vmap(functools.partial(_choice, branches), (None, axes), axis_size=size)(
            condition, given
        )
        return found, jax.tree.map(lambda _: True, found)
    otherwise = jax.vmap(branches[1], (axes[1],), axis_size=size)(given[1])
    # Those that need it come first, and all other places lie past the end.
    places = jnp.sort(jnp.where(condition, jnp.arange(size, dtype=jnp.int32), size))

    def in_turn(at_once: int) -> Any:
        def visit(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            start, found = carry
            at = jax.lax.dynamic_slice_in_dim(places, start, at_once)
            work = jax.vmap(branches[0], (axes[0],), axis_size=at_once)
            if at_once == 1:  # the branch's own loops and choices then stay as they are
                at, work = at[0], branches[0]
            some = jax.tree.map(
                lambda x, ours: pick(x, at) if ours else x, given[0], is_batched[1][0]
            )
            put = jax.tree.map(lambda old, new: old.at[at].set(new, mode="drop"), found, work(some))
            return start + at_once, put

        needed = condition.sum(dtype=jnp.int32)
        return jax.lax.while_loop(lambda c: c[0] < needed, visit, (jnp.int32(0), otherwise))[1]

    part = min(size, max(-(-size // _PARTS), _SMALLEST_PART))
    found = jax.lax.platform_dependent(cpu=lambda: in_turn(1), default=lambda: in_turn(part))
    return found, jax.tree.map(lambda _: True, found)

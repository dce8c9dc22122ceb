"""Kernels in groups give the same numbers as kernels apart."""

import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etcphd
from etcphd.numerics.fusing import stored
from etcphd.runtime.compiling import groups_kernels

pytestmark = pytest.mark.skipif(not groups_kernels(), reason="this XLA takes no pass of ours")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def knotted(values, table):
    """Loops that swap and update their buffers in place, among operations that join no group."""

    def turn(carry, index):
        first, second, table = carry
        best, where = jax.lax.top_k(first, 3)
        odds = jnp.exp(-(second**2))
        mixed = jax.lax.cond(index % 2, lambda: table @ odds, lambda: jnp.sort(odds) / odds.sum())
        inner = jax.lax.fori_loop(0, 3, lambda _, x: jnp.tanh(x - x.mean()) + first, mixed)
        table = table.at[index].set(inner / (1 + table[index] ** 2)).at[where, 0].add(best)
        return (second, inner / jnp.abs(inner).max(), table), first.sum()

    (first, second, table), sums = jax.lax.scan(turn, (values, -values, table), jnp.arange(8))
    return jnp.sum(first * second) + table.std(), (sums, table)


@pytest.mark.parametrize("function", [knotted, jax.grad(knotted, (0, 1), has_aux=True)])
def test_groups_change_no_result(function):
    random = np.random.default_rng(0)
    arguments = random.normal(size=40), random.normal(size=(40, 40))
    grouped, apart = (
        program.lower(*arguments).compile({"xla_backend_optimization_level": 2})
        for program in (etcphd.jit(function), jax.jit(function))
    )
    assert "group_body" in grouped.as_text() and "group_body" not in apart.as_text()
    chex.assert_trees_all_close(grouped(*arguments), apart(*arguments), rtol=1e-9)


def test_a_fence_keeps_kernels_apart_and_leaves_no_call():
    def chain(keep):
        program = etcphd.jit(lambda x: jnp.sin(keep(x * x + 1)) + 1).lower(np.ones(9)).compile()
        np.testing.assert_allclose(program(np.ones(9)), np.sin(2) + 1)
        return program.as_text()

    assert [chain(keep).count(" fusion(") for keep in (jnp.asarray, stored)] == [1, 2]
    assert "inlineable" not in chain(stored)


def test_callbacks_keep_their_order():
    seen = []

    def turn(_, values):
        jax.debug.callback(lambda total: seen.append(float(total)), values.sum(), ordered=True)
        return values + values.max() / values.min()

    etcphd.jit(lambda values: jax.lax.fori_loop(0, 3, turn, values))(jnp.ones(4))
    jax.effects_barrier()
    assert seen == [4, 8, 12]


@pytest.mark.skipif(CORES < 2, reason="one core has no threads to wake")
@pytest.mark.parametrize(("size", "is_shared_out"), [(2**16, False), (2**22, True)])
def test_only_large_kernels_go_to_several_threads(size, is_shared_out):
    def dear(values):
        return jnp.sin(jnp.exp(values) / values) ** values

    ours, plain = (way(dear).lower(np.ones(size)).compile() for way in (etcphd.jit, jax.jit))
    assert "outer_dimension_partitions" in plain.as_text()
    assert ("outer_dimension_partitions" in ours.as_text()) == is_shared_out

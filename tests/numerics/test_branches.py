"""A rare branch gives what `where` would, and under `vmap` runs only for those that need it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from etcphd.numerics import branches

VALUES = np.random.default_rng(0).normal(size=(11, 3))


def rare(scale, row, limit):
    return branches.rarely(
        row[0] > limit, lambda: (scale * jnp.sin(row), 1), lambda: (row + scale, 0)
    )


def plain(scale, row, limit):
    taken = row[0] > limit
    return jnp.where(taken, scale * jnp.sin(row), row + scale), taken * 1


@pytest.mark.parametrize("limit", [-9.0, -0.6, 0.5, 9.0])
def test_a_batch_takes_each_items_own_branch(limit, either_device, monkeypatch):
    monkeypatch.setattr(branches, "_SMALLEST_PART", 4)
    found, wanted = (jax.vmap(way, (None, 0, None))(2.0, VALUES, limit) for way in (rare, plain))
    jax.tree.map(np.testing.assert_allclose, found, wanted)


def test_it_nests_in_batches_of_which_one_shares_the_condition():
    def nested(way):
        return jax.vmap(jax.vmap(way, (0, None, None)), (None, 0, None))(VALUES[0], VALUES, 0.0)

    jax.tree.map(np.testing.assert_allclose, nested(rare), nested(plain))


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_slopes_inside_and_outside_a_batch(differentiate):
    def slopes(way):
        def one(scale, row):
            return way(scale, row, 0.0)[0]

        inside = jax.vmap(differentiate(one), (None, 0))(2.0, VALUES)
        return inside, differentiate(jax.vmap(one, (None, 0)), (0, 1))(2.0, VALUES)

    jax.tree.map(np.testing.assert_allclose, slopes(rare), slopes(plain))


def test_only_the_items_that_need_it_pay():
    seen = []

    def note(value):
        jax.debug.callback(lambda value: seen.append(float(value)), value)
        return value

    values = VALUES[:, 0]
    jax.vmap(lambda value: branches.rarely(value > 0, lambda: note(value), lambda: value))(values)
    jax.effects_barrier()
    assert seen == values[values > 0].tolist()


def test_a_branch_that_an_item_does_not_take_cannot_spoil_its_slope():
    def root(value):
        return branches.rarely(value > 0, lambda: jnp.sqrt(value), lambda: 3 * value)

    values = np.array([4.0, -1.0])
    np.testing.assert_allclose(jax.grad(lambda x: jax.vmap(root)(x).sum())(values), [0.25, 3])

"""The selections against plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

from etcphd.numerics.selection import first_true, group_argmax, group_sum, rough_argmax


@pytest.mark.parametrize("axis", [0, 1])
def test_the_rough_argmax_is_exact_for_distinct_enough_values_and_takes_the_first_of_equals(axis):
    random = np.random.default_rng(0)
    values = random.choice([-np.inf, -1e30, -3.0, -1e-9, 0.5, 0.51, 7e20], size=(5, 300))
    values[0], values[:, 0] = -np.inf, -np.inf
    found = rough_argmax(jnp.asarray(values), axis)
    np.testing.assert_array_equal(found, values.argmax(axis))


def test_the_first_true_entry_or_zero():
    mask = np.random.default_rng(1).random((50, 9)) < 0.2
    assert not mask.any(axis=1).all()
    np.testing.assert_array_equal(first_true(jnp.asarray(mask)), mask.argmax(axis=1))


def test_groups_beyond_the_count_are_left_out_and_empty_ones_are_marked():
    random = np.random.default_rng(2)
    groups = random.choice([0, 1, 3, 4, 9], 40)
    numbers, matrices = random.permutation(40) - 30.0, random.normal(size=(40, 2, 3))
    members = [np.flatnonzero(groups == group) for group in range(4)]

    sums = group_sum((numbers, matrices), jnp.asarray(groups), 4)
    for found, values in zip(sums, (numbers, matrices), strict=True):
        np.testing.assert_allclose(found, [values[rows].sum(axis=0) for rows in members])
    best = [rows[numbers[rows].argmax()] if len(rows) else -1 for rows in members]
    assert group_argmax(jnp.asarray(numbers), jnp.asarray(groups), 4).tolist() == best

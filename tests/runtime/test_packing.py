"""A pytree survives being packed into words, on the host and in compiled code."""

import jax
import numpy as np
import pytest

from etcphd.runtime.packing import Packed, Packing

TREE = {
    "floats": np.array([[0.1, -np.inf], [np.nan, 1e30]]),
    "flags": np.array([True, False, True]),
    "key": np.array([2**32 - 1, 2**31], np.uint32),
    "label": np.int32(-(2**31) + 1),
    "none": None,
    "empty": np.zeros((0, 3)),
}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for leaves in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(*leaves, strict=True)


@pytest.mark.parametrize("x64", [False, True])
def test_every_leaf_comes_back_bit_for_bit(x64):
    with jax.enable_x64(x64):
        packed, expected = Packed.of(TREE), jax.device_put(TREE)
        assert_same(packed.tree(), expected)
        assert_same(jax.jit(packed.packing.unpack)(packed.words), expected)
        np.testing.assert_array_equal(jax.jit(packed.packing.pack)(TREE), packed.words)


def test_a_short_leaf_is_followed_by_zeros_and_addresses_find_it():
    packing = Packing.of((np.zeros((3, 2)), np.zeros(2, np.int32)))
    words = packing.fill([np.array([[1.5, 2.5]]), np.array([7, 8])])
    rows, counts = packing.addresses()
    assert words.view(packing.precision)[rows].tolist() == [[1.5, 2.5], [0, 0], [0, 0]]
    assert words[counts].tolist() == [7, 8]

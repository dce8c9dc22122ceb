"""`etcphd.jit` stays a plain `jit` under other transformations."""

import jax
import pytest

import etcphd


def test_it_nests_and_its_lowering_is_not_lent_to_a_wrapper():
    cube = etcphd.jit(lambda x: x**3)
    assert cube(2.0) == jax.jit(cube)(2.0) == cube.lower(2.0).compile()(2.0) == 8
    assert jax.jit(jax.grad(cube)).lower(2.0).compile()(2.0) == pytest.approx(12)

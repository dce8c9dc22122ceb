"""A core's scatter, which stops early, against NumPy's."""

import functools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import etcphd
from etcphd.numerics.scattering import scatter

COUNT = 4
GROUPS = np.array(
    [
        [2, 0, 2, 4, 3, 9, 9],
        [-1, 4, 4, 4, 4, 4, 1],
        [3, 3, 3, 3, 3, 3, 3],
        [4, -2, 7, 4, 4, 4, 4],
    ],
    np.int32,
)
TABLE = np.random.default_rng(1).normal(size=(7, 3))


@pytest.mark.parametrize(
    ("operation", "blank", "join"), [("add", 0, np.add), ("max", -np.inf, np.maximum)]
)
def test_compiled_eager_and_batched_it_leaves_out_rows_of_no_group(operation, blank, join):
    of = functools.partial(scatter, count=COUNT, operation=operation, blank=blank)
    is_kept = (GROUPS >= 0) & (GROUPS < COUNT)
    tables = np.where(is_kept[..., None], TABLE, np.nan)
    batched = etcphd.jit(jax.vmap(of))(tables, GROUPS)
    for table, groups, kept, of_batch in zip(tables, GROUPS, is_kept, batched, strict=True):
        expected = np.full((COUNT, 3), float(blank))
        join.at(expected, groups[kept], table[kept])
        for found in (etcphd.jit(of)(table, groups), of(table, groups), of_batch):
            np.testing.assert_array_equal(found, expected)


def test_sums_have_the_slopes_of_finite_differences():
    squares = jax.jit(lambda table: scatter(table**2, GROUPS[0], COUNT, "add", 0))
    check_grads(squares, (TABLE,), order=2)

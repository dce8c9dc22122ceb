"""The quick logarithms against NumPy's in float64."""

import jax
import numpy as np
import pytest

from etcphd.numerics.quick_logs import quick_log, quick_log1p

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(
    ("quick", "exact", "shift"), [(quick_log, np.log, 0), (quick_log1p, np.log1p, 1)]
)
def test_values_and_slopes_are_within_two_roundings(quick, exact, shift):
    random = np.random.default_rng(0)
    wide, near = np.exp(random.uniform(-80, 80, 50_000)), random.uniform(0.5, 3, 50_000) - shift
    x = np.concatenate([wide, near, [1 - shift]]).astype(np.float32)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(quick)))(x)
    np.testing.assert_allclose(value, exact(x.astype(float)), rtol=2 * 2.0**-23)
    np.testing.assert_allclose(slope, 1 / (shift + x.astype(float)), rtol=2 * 2.0**-23)


@pytest.mark.parametrize("quick", [quick_log, quick_log1p])
def test_what_is_not_finite_stays_so(quick):
    x = np.array([np.inf, np.nan], np.float32)
    np.testing.assert_array_equal(jax.jit(quick)(x), x)

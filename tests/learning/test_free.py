"""Physical values stay in their ranges, and keys that cannot be learned say why."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etcphd
from etcphd.learning.free import Free, learnable
from etcphd.parameters import get_parameter, walk_parameters

REGION = etcphd.Region([0, 0], [200, 100])


def rich(detection_probability=0.7):
    return etcphd.Tracker(
        objects=etcphd.GGIW(extent=[[2.0, 0.5], [0.5, 1.0]], rate=5),
        birth=etcphd.Birth(0.1, places=[[5.0, 5.0]]),
        clutter=etcphd.Clutter(
            3,
            etcphd.GridDensity(REGION, [[1, 2], [0, 4]]),
            dispersion=0.1,
            clumps=etcphd.Clumps(0.5),
        ),
        sensor=etcphd.CartesianSensor([0.1, 0.2], detection_probability=detection_probability),
    )


def test_every_value_starts_as_given_and_stays_in_its_range():
    tracker = rich()
    free = Free.of(tracker, learnable(tracker))
    for key, value in free.values(tracker, np.zeros(free.size)).items():
        np.testing.assert_allclose(value, get_parameter(tracker, key), rtol=1e-12)
    for offsets in np.random.default_rng(0).normal(0, 4, (20, free.size)):
        moved = free.apply(tracker, offsets)
        assert all(domain.holds(value) for _, domain, value in walk_parameters(moved))
        assert np.linalg.eigvalsh(moved.objects.extent).min() > 0
        assert moved.clutter.density.weights[1, 0] == 0
    compiled = jax.jit(lambda offsets: free.values(tracker, offsets, jnp))(offsets)
    for key, value in compiled.items():
        np.testing.assert_allclose(value, get_parameter(moved, key), rtol=1e-9)
        assert not np.allclose(value, get_parameter(tracker, key))


def test_a_scalar_extent_stays_positive():
    tracker = etcphd.set_parameters(rich(), {"objects.extent": np.array(0.5)})
    assert Free.of(tracker, "objects.extent").apply(tracker, np.array([-9.0])).objects.extent > 0


def test_a_function_stands_for_its_weights():
    tracker = rich(etcphd.RangeFalloff(0.9, 50))
    keys = [entry.key for entry in Free.of(tracker, "sensor.detection_probability").entries]
    assert [key.split(".")[-1] for key in keys] == ["near", "half_range", "steepness"]
    network = eqx.nn.MLP(2, "scalar", 3, 1, key=jax.random.key(0))
    assert Free.of(rich(network), "sensor.detection_probability").size == 13


def test_a_repeated_key_is_learned_once():
    assert Free.of(rich(), "clutter.rate, clutter.rate,").size == 1


@pytest.mark.parametrize(
    ("detection", "key", "message"),
    [
        (0.7, "cluter.rate", "did you mean clutter.rate"),
        (0.7, "detection_probability", "did you mean sensor.detection_probability"),
        (0.7, "capacity.objects", "no continuous parameter"),
        (0.7, "birth.initial", "give it a starting value"),
        (0.7, "clutter.density.region.low", "threshold or a boundary"),
        (0.7, "reduction.merge_within", "threshold or a boundary"),
        (0.7, "", "name a parameter"),
        (1.0, "sensor.detection_probability", "edge of its range"),
        (lambda position, velocity: 0.5, "sensor.detection_probability", "without weights"),
    ],
)
def test_a_key_that_cannot_be_learned_is_refused(detection, key, message):
    with pytest.raises(etcphd.InputError, match=message):
        Free.of(rich(detection), key)

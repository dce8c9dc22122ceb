"""Run on three devices by test_batching.py: a batch gives one result wherever it lies."""

import contextlib
import itertools

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import etcphd
from etcphd.runtime.batching import map_over_devices

jax.config.update("jax_num_cpu_devices", 3)
DEVICES, KEY = jax.devices(), jax.random.key(1)


def noisy(scale, row, key):
    return scale * row.sum() + jax.random.uniform(key)


def batched(scale, rows, key):
    return map_over_devices(noisy, scale, rows, key)


def check(name, function, rows, place, context=None):
    keys = jax.random.split(KEY, len(rows))
    expected = 2 * rows.sum(axis=1) + np.asarray(jax.vmap(jax.random.uniform)(keys))
    arguments = place(2.0, jax.P()), place(rows, jax.P("x")), place(KEY, jax.P())
    with jax.set_mesh(context) if context else contextlib.nullcontext():
        found = function(*arguments) + 0  # the caller can go on with it
    np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=name)
    return found


for count in (4, 6):
    rows = np.arange(2.0 * count, dtype=np.float32).reshape(count, 2)
    found = check("host", batched, rows, lambda x, spec: x)
    assert len(found.devices()) == 3
    check("traced", jax.jit(batched), rows, lambda x, spec: x)
    check("placed", batched, rows, lambda x, spec: jax.device_put(x, DEVICES[1]))

rows = np.arange(8.0, dtype=np.float32).reshape(4, 2)
for kind, function in itertools.product(
    (AxisType.Auto, AxisType.Explicit), (batched, jax.jit(batched))
):
    mesh = jax.make_mesh((2,), ("x",), (kind,), devices=DEVICES[:0:-1])

    def sharded(x, spec, mesh=mesh):
        return jax.device_put(x, NamedSharding(mesh, spec))

    check(f"sharded {kind}", function, rows, sharded)
    check(f"sharded in a mesh {kind}", function, rows, sharded, mesh)
    check(f"uneven in a mesh {kind}", function, rows[:3], lambda x, spec: x, mesh)

slope = jax.grad(lambda scale, rows: batched(scale, rows, KEY).sum())
assert slope(2.0, jax.device_put(rows, DEVICES[1])) == rows.sum()
with jax.set_mesh(mesh):
    assert slope(2.0, sharded(rows, jax.P("x"))) == rows.sum()

box = etcphd.Region([-9, -9], [9, 9])
models = etcphd.Gaussian(), etcphd.Birth(0.1, box), etcphd.Clutter(1, box)
tracker = etcphd.Tracker(*models, method=etcphd.Subsets(), capacity=etcphd.Capacity(4, 4, 2))
points = np.random.default_rng(0).uniform(-9, 9, (4, 2, 2, 2))
scans = etcphd.Scan(points, np.ones((4, 2, 2), bool), np.ones((4, 2)))
plain = etcphd.run_batch(tracker, scans)
with jax.set_mesh(mesh):
    placed = etcphd.run_batch(jax.device_put(tracker, jax.P()), sharded(scans, jax.P("x")))
assert np.isfinite(plain.cardinality).all()
np.testing.assert_array_equal(placed.cardinality, plain.cardinality)

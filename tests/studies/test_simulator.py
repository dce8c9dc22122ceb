"""The simulator's draws against the distributions that its models state."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as stats

import etcphd as et
from etcphd.cli.main import main
from etcphd.simulation import draws, simulator
from etcphd.simulation.population import Overflow, populate

BOX = et.Region([-50, -50], [50, 50])
quickly = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def simulate(scene):
    return jax.device_get(quickly(et.simulate)(scene, jax.random.key(0)))


def assert_follows(sample, distribution):
    sample = np.ravel(sample)
    assert len(sample) > 150
    levels = distribution.cdf(sample)
    if hasattr(distribution, "pmf"):  # spread each count over its step, to make it uniform
        levels -= distribution.pmf(sample) * np.random.default_rng(0).random(len(sample))
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


def counts_of(truth):
    """The detections of each slot's object in each scan."""
    return (truth.source[:, None] == truth.id[:, :, None]).sum(axis=2)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_uniform_numbers_are_those_of_jax(x64, kind):
    with jax.enable_x64(x64):
        keys, least = (
            jax.random.split(jax.random.key(7, impl=kind), 3),
            2.0 ** (-53 if x64 else -24),
        )
        wanted = jax.vmap(lambda key: jax.random.uniform(key, (50, 7), minval=least))(keys)
        found = jax.vmap(lambda key: draws.uniforms(key, 50, 3, 4))(keys)
        np.testing.assert_array_equal(np.concatenate(found, axis=2), wanted)


def test_a_motion_draws_the_normal_numbers_of_jax():
    motion, state, key = et.ConstantVelocity(2.0), np.arange(4.0), jax.random.key(5)
    factor = np.linalg.cholesky(motion.noise_covariance(state, 0.5))
    wanted = motion.move(state, 0.5) + factor @ jax.random.normal(key, (4,))
    np.testing.assert_allclose(motion.sample(state, 0.5, key), wanted, rtol=1e-12)


def test_a_raw_key_gives_the_same_numbers():
    raw, typed = (draws.uniforms(key(3), 5, 2) for key in (jax.random.PRNGKey, jax.random.key))
    np.testing.assert_array_equal(raw, typed)


def test_counts_and_gammas_in_float32(float32):
    means, shapes = np.array([0, 0.3, 8, 400, 20_000]), np.array([0.05, 1, 7, 1e6])
    uniform = np.random.default_rng(0).uniform(1e-7, 1 - 1e-7, (2000, draws.GAMMA_UNIFORMS))

    @quickly
    @jax.vmap
    def draw(u):
        counts = jax.vmap(lambda mean: draws.poisson(u[0], mean, 20_000))(means)
        return counts, jax.vmap(draws.gamma, (None, 0))(u, shapes)

    counts, gammas = jax.device_get(draw(uniform))
    exact = stats.poisson.ppf(uniform[:, :1], means)
    assert np.abs(counts - exact).max() <= 1 and np.mean(counts == exact) > 0.995
    for sample, shape in zip(gammas.T, shapes, strict=True):
        assert_follows(sample.astype(float), stats.gamma(shape))


def test_random_lives_of_mixed_objects_in_bursty_clumped_clutter():
    extent = np.array([[3.0, 1.0], [1.0, 1.0]])
    model = et.Tracker(
        objects=et.Mixed([et.GGIW(extent, 6, 5, 4), et.Gaussian()], [3, 1]),
        birth=et.Birth(0.5, BOX, [[500, 0]], 2, 3, initial=0, region_share=0.7),
        clutter=et.Clutter(4, BOX, dispersion=0.5, clumps=et.Clumps(0.4, 3, 1e-4)),
        sensor=et.CartesianSensor([0.5, 0.1], detection_probability=0.8),
        motion=et.ConstantVelocity(0.4),
        survival_probability=0.9,
    )
    scans, truth = simulate(et.Scene(model, scans=2000, period=2.0))
    assert not truth.status.any() and scans.elapsed[:2].tolist() == [0, 2]
    ids, first, lengths = np.unique(truth.id, return_index=True, return_counts=True)
    scan, slot = np.unravel_index(first[1:], truth.id.shape)
    assert ids.tolist() == list(range(len(ids))) and len(ids) > 20 * truth.id.shape[1]
    assert_follows(np.bincount(scan)[1:], stats.poisson(0.5 * 1.9))
    assert_follows(lengths[1:], stats.geom(1 - 0.9**2))
    born, shape, rate = (field[scan, slot] for field in (truth.state, truth.extent, truth.rate))
    at_place, extended = born[:, 0] > 100, shape[:, 0, 0] > 0
    assert (at_place.mean(), extended.mean()) == pytest.approx((0.3, 0.75), abs=0.035)
    assert_follows(born[at_place, 0], stats.norm(500, 2))
    assert_follows(born[~at_place, :2], stats.uniform(-50, 100))
    assert_follows(born[:, 2:], stats.norm(0, 3))
    assert_follows(rate[extended], stats.gamma(4, scale=6 / 4))
    for axis in ([1, 0], [0, 1], [1, -1]):  # an inverse Wishart's marginals
        marginal = stats.invgamma(5 / 2 + 1, scale=5 * (axis @ extent @ axis) / 2)
        assert_follows(shape[extended] @ axis @ axis, marginal)
    stays = truth.alive[1:] & (truth.id[1:] == truth.id[:-1])
    assert_follows(np.diff(truth.state, axis=0)[stays][:, 2:], stats.norm(0, 0.4 * 2**0.5))

    counts, wide = counts_of(truth), truth.extent[..., 0, 0] > 0
    assert_follows(counts[truth.alive & ~wide], stats.bernoulli(0.8))
    rates = truth.rate[truth.alive & wide]
    assert counts[truth.alive & wide].mean() == pytest.approx(0.8 * rates.mean(), rel=0.03)
    scan, slot, point = np.nonzero(
        (truth.source[:, None] == truth.id[..., None]) & truth.alive[..., None]
    )
    offsets = scans.points[scan, point] - truth.position[scan, slot]
    spread = truth.extent[scan, slot] + np.diag([0.25, 0.01])
    squares = np.einsum("ni,nij,nj->n", offsets, np.linalg.inv(spread), offsets)
    assert_follows(squares, stats.chi2(2))
    assert 0.5 < np.mean(truth.source[:, 0] > 0) < 0.9  # shuffled among the clutter

    alone, clumps = [], []
    for points in (
        p[m & (s == 0)] for p, m, s in zip(scans.points, scans.mask, truth.source, strict=True)
    ):
        near = np.linalg.norm(points[:, None] - points[None], axis=2) < 2e-3
        sizes = near.sum(axis=1)[~np.tril(near, -1).any(axis=1)]
        alone.append(np.sum(sizes == 1))
        clumps.extend(sizes[sizes > 1])
    assert len(clumps) == pytest.approx(2000 * 0.4 * 2 / 3, rel=0.15)
    assert_follows(np.array(clumps) - 1, stats.geom(1 / 3))
    assert np.mean(alone) == pytest.approx(4 + 0.4 / 3, abs=0.25)
    assert np.var(alone) == pytest.approx(12 + 0.4 / 3, rel=0.2)


def test_a_turning_object_seen_in_turn_by_a_moving_radar_and_a_lidar_in_3d():
    view = et.FieldOfView(200, 0.5, half_elevation=0.5)
    radar = et.RangeBearingSensor(
        0.3, 0.002, 0.004, 0.05, 20, field_of_view=view, count_scale=et.RangeFalloff(0.5, 1e6),
        detection_probability=1.0,
    )  # fmt: skip
    lidar = et.CartesianSensor(
        1e-3, frame="sensor", detection_probability=et.RangeFalloff(0.6, 1e6)
    )
    box = et.Region([-9, -9, 0], [9, 9, 9])
    model = et.Tracker(
        objects=et.Gaussian(0.0, et.NegativeBinomial(8, 0.25)),
        birth=et.Birth(0.1, box),
        clutter=[et.Clutter(3, view), et.Clutter(count=et.Binomial(4, 0.5), density=box)],
        sensor=[radar, lidar],
        motion=et.CoordinatedTurn(),
    )
    scripts = [
        et.ScriptedObject([0, 0, 5], [1, 0, 0], [0.1], first=3, last=1500, extent=[4, 0.1, 1]),
        et.ScriptedObject([0, 100, 0], rate=20),
    ]
    time = np.arange(1600)
    poses = np.zeros((1600, 9))
    poses[:, 1], poses[:, 3], poses[:, 7] = 20 + 0.01 * time, np.pi / 2, 0.01
    scans, truth = simulate(et.Scene(model, 1600, objects=scripts, poses=poses))
    assert not truth.status.any() and scans.sensor[:3].tolist() == [0, 1, 0]
    assert np.flatnonzero((truth.id == 1).any(axis=1)).tolist() == list(range(3, 1501))
    angle = 0.1 * np.arange(1498)
    circle = np.stack([10 * np.sin(angle), 10 - 10 * np.cos(angle), 5 + 0 * angle], axis=1)
    np.testing.assert_allclose(truth.position[truth.id == 1], circle, atol=1e-8)
    turned = 4 * np.cos(angle) ** 2 + 0.1 * np.sin(angle) ** 2
    np.testing.assert_allclose(truth.extent[truth.id == 1][:, 0, 0], turned, atol=1e-8)

    by_radar, still = (time % 2 == 0)[:, None], truth.source == 2
    assert not (truth.source[::2] == 1).any()  # it is behind the radar
    assert_follows(still[::2].sum(axis=1), stats.nbinom(4, 4 / (4 + 10)))
    assert still[1::2].any(axis=1).mean() == pytest.approx(0.6, abs=0.06)
    echoes, distance = scans.points[still & by_radar], 80 - 0.01 * np.nonzero(still & by_radar)[0]
    errors = echoes - np.outer(distance, [1, 0, 0, 0]) + [0, 0, 0, 0.01]
    for error, noise in zip(errors.T, (0.3, 0.002, 0.004, 0.05), strict=True):
        assert_follows(error, stats.norm(0, noise))
    distance = 80 - 0.01 * np.nonzero(still & ~by_radar)[0]
    np.testing.assert_allclose(
        scans.points[still & ~by_radar], np.outer(distance, [1, 0, 0, 0]), atol=6e-3
    )
    clutter = scans.mask & (truth.source == 0)
    assert_follows(clutter[1::2].sum(axis=1), stats.binom(4, 0.5))
    alarms = scans.points[clutter & by_radar]
    assert_follows((alarms[:, 0] / 200) ** 3, stats.uniform())
    assert_follows(alarms[:, 1], stats.uniform(-0.5, 1))
    assert_follows(alarms[:, 3], stats.uniform(-20, 40))


def test_particles_use_the_users_sampler_and_overflows_are_marked():
    def ring(key, state):
        direction = jax.random.normal(key, (2,))
        return state[:2] + 2 * direction / jnp.linalg.norm(direction)

    objects = et.Particles(lambda z, x: 0.0, lambda x: et.Poisson(jnp.abs(x[0]) / 10), 4.0)
    model = et.Tracker(objects, et.Birth(0.3, BOX), et.Clutter(0, BOX), survival_probability=0.8)
    with pytest.raises(et.InputError, match="sampler"):
        et.Scene(model, 5)
    with pytest.raises(et.InputError, match="points cannot be worked out"):
        et.Scene(model, 5, sampler=ring)
    scans, truth = simulate(et.Scene(model, 300, sampler=ring, points=8, alive=3, lives=70))
    np.testing.assert_allclose(truth.rate, np.abs(truth.state[..., 0]) / 10)
    for bit, full in ((Overflow.POINTS, scans.mask), (Overflow.ALIVE, truth.alive)):
        marked = truth.status & bit != 0
        assert marked.any() and full[marked].all()
    assert truth.status[-1] & Overflow.LIVES and not truth.status[100] & Overflow.LIVES
    scan, slot, point = np.nonzero(
        (truth.source[:100, None] == truth.id[:100, :, None]) & truth.alive[:100, :, None]
    )
    radii = np.linalg.norm(scans.points[scan, point] - truth.position[scan, slot], axis=1)
    assert len(radii) > 100 and np.allclose(radii, 2)


def test_the_command_writes_a_run_on_a_map_and_makes_room(command, float32, tmp_path, monkeypatch):
    monkeypatch.setenv("ETCPHD_CACHE", "")
    monkeypatch.setattr(simulator, "_simulate_run", quickly(simulator._simulate_run.__wrapped__))
    changes = {"clutter.rate": 5, "sensor.noise": 1e-3, "scene.period": 0.1}
    options = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    arguments = ["simulate", "--scene", str(command.scene), "--out", str(tmp_path), "--run", "3"]
    assert main([*arguments, *options]) == 0
    recording, truth = et.read_scans(tmp_path / "scans.csv"), et.read_tracks(tmp_path / "truth.csv")
    scene = et.load_scene(command.scene, changes)
    assert scene.points < recording.counts.max() <= 2 * scene.points
    np.testing.assert_allclose(truth.position[truth.id == 1, 0] - 6.5e6, recording.times, atol=1e-6)
    gaps = np.linalg.norm(recording.points[:, None] - truth.position[None, truth.id == 1], axis=2)
    assert np.sum(gaps.min(axis=0) < 4e-3) >= 4
    assert et.load_config(tmp_path / "config.toml").clutter.rate == 5
    roomy = dataclasses.replace(scene, points=2 * scene.points)
    np.testing.assert_array_equal(et.simulate_recording(roomy, 0, 3)[0].points, recording.points)
    assert not np.isin(et.simulate_recording(roomy, 0, 4)[0].points[:, 0], recording.points).all()


def test_ring10_has_moved_and_wandered_before_its_objects_appear():
    scene = et.load_scene("ring10", {"scene.scans": 15})
    draw = quickly(jax.vmap(lambda keys: populate(scene, keys)))
    objects, alive, _ = jax.device_get(draw(jax.random.split(jax.random.key(0), (100, 17))))
    assert alive[0].sum(axis=1)[[1, 2, 5, 14]].tolist() == [0, 2, 4, 10]
    # After 3 s each has come 30 m, and white acceleration has spread it by q²t³/3.
    angles = (objects.id[:, 14][alive[:, 14]] - 1) * np.pi / 5
    expected = 45 * np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = objects.state[:, 14][alive[:, 14]][:, :2] - expected
    assert_follows(offsets, stats.norm(0, np.sqrt(0.2 * 3**3 / 3)))

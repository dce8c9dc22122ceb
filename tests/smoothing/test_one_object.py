"""With one object the smoother is a Rauch-Tung-Striebel smoother, and its covariances are true."""

import jax
import numpy as np
import pytest
from reference.rts import rts, step
from scipy import stats
from sketches import sketch
from toys import REGION

import etcphd

EXTENT, NOISE, STRENGTH, RATE = np.array([[1.0, 0.3], [0.3, 0.5]]), 0.2, 0.5, 4.0
SPREAD = EXTENT + NOISE**2 * np.eye(2)
START, DOUBT = np.array([3.0, -2, 0, 0]), np.diag([1.5, 1.5, 2, 2]) ** 2


def tracker(clutter):
    return etcphd.Tracker(
        objects=etcphd.Gaussian(EXTENT, etcphd.Poisson(RATE)),
        birth=etcphd.Birth(1e-4, None, [START[:2]], 1.5, 2.0, initial=1.0),
        clutter=etcphd.Clutter(clutter, REGION),
        sensor=etcphd.CartesianSensor(NOISE, detection_probability=0.8),
        motion=etcphd.ConstantVelocity(STRENGTH),
        survival_probability=0.9999,
    )


def draw(seed, clutter=0, scans=30):
    """An object from the tracker's own model, at uneven times, and seen at first and at last."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.choice([0, 0.3, 0.5, 1.0], scans))
    states = [random.multivariate_normal(START, DOUBT)]
    for transition, noise in (step(elapsed, STRENGTH) for elapsed in np.diff(times)):
        states.append(random.multivariate_normal(transition @ states[-1], noise))
    counts = random.poisson(RATE, scans) * (random.random(scans) < 0.8)
    counts[[0, -1]] = 4
    points = [
        np.r_[random.multivariate_normal(x[:2], SPREAD, n), random.uniform(-50, 50, (clutter, 2))]
        for x, n in zip(states, counts, strict=True)
    ]
    return etcphd.Recording.from_scans(points, times), np.array(states)


def smoothed(recording, states, clutter=0):
    rough = sketch(recording, [(2, states[2:-1, :2])], rate=RATE)
    return etcphd.smooth(tracker(clutter), recording, rough).tracks


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 1e-3)])
def test_it_equals_a_plain_smoother(x64, tolerance):
    for seed in range(3):
        recording, states = draw(seed)
        with jax.enable_x64(x64):
            tracks = smoothed(recording, states)
        means, covariances = rts(START, DOUBT, recording.scans(), recording.times, STRENGTH, SPREAD)
        found = np.hstack([tracks.position, tracks.velocity])
        np.testing.assert_allclose(found, means, rtol=0, atol=tolerance)
        np.testing.assert_allclose(tracks.covariance, covariances, rtol=0, atol=tolerance)
        np.testing.assert_allclose(tracks.extent, np.tile(EXTENT, (30, 1, 1)), rtol=1e-6)


@pytest.mark.parametrize("clutter", [0, 15])
def test_its_regions_hold_the_truth_as_often_as_they_say(clutter):
    inside = []
    for seed in range(40):
        recording, states = draw(seed, clutter)
        tracks = smoothed(recording, states, clutter)
        assert len(tracks) == 30 and set(tracks.id) == {1}
        errors = np.hstack([tracks.position, tracks.velocity]) - states
        for size in (2, 4):
            part, covariance = errors[:, :size, None], tracks.covariance[:, :size, :size]
            squares = (part.mT @ np.linalg.solve(covariance, part)).ravel()
            inside.append(np.mean(squares < stats.chi2.ppf(0.95, size)))
    shares = np.reshape(inside, (-1, 2)).mean(axis=0)
    assert np.all((shares > 0.93) & (shares < 0.97))

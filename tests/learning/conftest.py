"""One small scene of point objects, and a closed-form loss that stands in for the filter."""

import dataclasses

import jax
import numpy as np
import pytest

import etcphd
from etcphd.learning.gradients import Scored
from etcphd.learning.sweep import Sweep

CONFIG = """\
# A harbour
version = 1
survival_probability = 0.999

[region]
low = [-100, -100]
high = [100, 100]

[objects]
type = "gaussian"

[motion]
acceleration_noise = 0.1

[sensor]
position = [0, 0]
noise = 0.3
detection_probability = 0.5  # a guess

[clutter]
rate = 2

[birth]
rate = 0.01
initial = 4
places = [[-50, 0], [50, 0], [0, 50], [0, -50]]

[capacity]
objects = 16
components = 16
"""


@pytest.fixture(autouse=True)
def quick_compilation():
    """The scenes are tiny, so optimising their programs would take longer than running them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("learning") / "harbour.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="session")
def tracker(config):
    return etcphd.load_config(config)


@pytest.fixture(scope="session")
def scene(tracker):
    """Two recordings of unequal length with p_D 0.8 and 6 false alarms a scan, and their truth."""
    rng, recordings, truths = np.random.default_rng(0), [], []
    for length in (90, 60):
        velocities = np.cumsum(rng.normal(0, 0.05, (length, 4, 2)), axis=0)
        paths = tracker.birth.places + np.cumsum(velocities, axis=0)
        scans = [
            np.vstack(
                [
                    rng.normal(places, 0.3)[rng.random(4) < 0.8],
                    rng.uniform(-100, 100, (rng.poisson(6), 2)),
                ]
            )
            for places in paths
        ]
        recordings.append(etcphd.Recording.from_scans(scans, np.arange(length)))
        scan, unknown = np.repeat(np.arange(length), 4), np.full(4 * length, np.nan)
        ids, positions = np.tile(np.arange(4), length), paths.reshape(-1, 2)
        truths.append(etcphd.Tracks(scan, 1.0 * scan, ids, positions, *[unknown] * 4))
    return recordings, truths


@pytest.fixture(scope="session")
def moving(tracker, scene):
    """The tracker and the recordings of the same scene, seen from a car that turns."""

    def from_the_car(recording):
        t = recording.times
        poses = np.column_stack([t - 30, 0.5 * t, 0.05 * t, 1 + 0 * t, 0.5 + 0 * t])
        x, y, yaw = poses[recording.scan_index, :3].T
        local = (recording.points @ [1, 1j] - x - 1j * y) * np.exp(-1j * yaw)
        return dataclasses.replace(recording, points=np.c_[local.real, local.imag], poses=poses)

    sensor = dataclasses.replace(tracker.sensor, frame="sensor")
    return dataclasses.replace(tracker, sensor=sensor), list(map(from_the_car, scene[0]))


@pytest.fixture(scope="session")
def fitted(tracker, scene):
    """The scene's p_D and clutter rate, learned in float32 on one device."""
    with jax.enable_x64(False):
        return etcphd.fit(tracker, scene[0], "sensor.detection_probability,clutter.rate")


class Counting:
    """A Poisson model of each scan's count, whose mean is clutter.rate + birth.rate.

    Attributes:
        fault: Gives the status of each window's scan 7, from the tracker.
        spoil: Changes the losses and the rows, given those and the offsets.
        scans: How many scans it has been asked for.
    """

    def __init__(self):
        self.fault, self.spoil, self.scans = lambda tracker: 0, lambda *given: given[:2], 0

    def launch(self, sweep, offsets, windows):
        task, counts = jax.device_get(sweep.task), windows.data.scans.mask.sum(axis=2)
        self.scans += counts.size

        def losses(offsets):
            tracker = task.free.apply(task.tracker, offsets)
            mean = tracker.clutter.rate + tracker.birth.rate
            return mean - counts * np.log(mean)

        moves = 1e-6 * np.eye(len(offsets))
        rows = np.stack([losses(offsets + m) - losses(offsets - m) for m in moves], -1) / 2e-6
        found, rows = self.spoil(losses(offsets), rows * windows.counted[..., None], offsets)
        status = np.zeros(counts.shape, np.int32)
        status[:, 7] = self.fault(task.free.apply(task.tracker, offsets))
        return Scored(found, 0 * found, status, windows.state, rows)


@pytest.fixture
def counting(monkeypatch):
    """Replaces the filter by a model whose answers are known."""
    model = Counting()
    monkeypatch.setattr(Sweep, "_launch", lambda *arguments: model.launch(*arguments))
    return model

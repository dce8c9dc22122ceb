"""One small scene of point objects, and a closed-form loss that stands in for the filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etcphd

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


@pytest.fixture
def counting(monkeypatch):
    """Replaces the filter by a Poisson model of each scan's count, whose answers are known.

    The mean is clutter.rate + birth.rate. `counting.fault(tracker)` gives the status of scan 7.
    """

    def scores(task, offsets):
        def losses(offsets):
            tracker = task.free.apply(task.tracker, offsets, jnp)
            mean = tracker.clutter.rate + tracker.birth.rate
            return mean - task.data.scans.mask.sum(axis=1) * jnp.log(mean)

        offsets = jnp.asarray(offsets)
        status = jnp.zeros(len(task.data.first), jnp.int32)
        status = status.at[7].set(scores.fault(task.free.apply(task.tracker, offsets, jnp)))
        return losses(offsets), jax.jacfwd(losses)(offsets), status

    scores.fault = lambda tracker: 0
    monkeypatch.setattr("etcphd.learning.problem.scores", scores)
    monkeypatch.setattr("etcphd.learning.gradients.scores", scores)
    return scores

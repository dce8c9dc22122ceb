"""The existence that is reported for a missed track, against the manual's closed forms."""

import equinox as eqx
import numpy as np
import pytest
import toys

DETECTION, SURVIVAL = 0.9, 0.99


def after_a_miss(existence):
    alive, silent = existence * SURVIVAL, 1 - DETECTION
    return alive * silent / (1 - alive + alive * silent)


@pytest.mark.parametrize("past", [1.0, 0.8])
def test_a_missed_track_follows_bayes_rule_and_believes_half_of_a_greater_mass(past):
    tracker = toys.tracker(
        sensor__detection_probability=DETECTION,
        survival_probability=SURVIVAL,
        objects__rate=30,  # so that a detected object never gives no points
        objects__rate_weight=1e4,
    )
    random, live = np.random.default_rng(0), toys.live(tracker)
    for time in range(6):
        live.update(random.normal(0, 1, (30, 2)), time)
    # The cardinality stays sure of one object, whatever the track's own past says.
    doubted = past * live.state.lineage.existence
    live.state = eqx.tree_at(lambda s: s.lineage.existence, live.state, doubted)
    expected = (after_a_miss(past) + after_a_miss(1.0)) / 2
    assert live.update([], 6).existence == pytest.approx([expected], abs=2e-3)

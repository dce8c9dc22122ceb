import warnings

import numpy as np
import pytest
import toys

import etcphd
from etcphd.tracking.coverage import Coverage


def warnings_about(is_outside, at_once):
    """For 300 scans of 30 detections, which lie far off in the scans that `is_outside`."""
    random = np.random.default_rng(0)
    scans = [random.uniform(-5, 5, (30, 2)) + 4000 * is_outside(scan) for scan in range(300)]
    recording, coverage = etcphd.Recording.from_scans(scans, range(300)), Coverage()
    tracker = toys.tracker()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for start in range(0, 300, at_once):
            coverage.check(tracker, recording[start : start + at_once], start)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("leaves", [0, 97, 200])
def test_leaving_the_region_is_noticed_once_and_soon_however_the_scans_come(leaves):
    live, whole = (warnings_about(lambda scan: scan >= leaves, at_once) for at_once in (1, 50))
    assert live == whole and len(live) == 1
    assert leaves <= int(live[0].removeprefix("at scan ").partition(",")[0]) < leaves + 60


def test_a_short_spell_outside_gives_no_warning():
    assert not warnings_about(lambda scan: 125 <= scan < 140, 1)

"""A thread that gives way rests after a long call into C, and leaves Python as it found it."""

import contextlib
import sys

import pytest

from etcphd.runtime import giving_way as module
from etcphd.runtime.giving_way import giving_way, rests_after_long_calls


@pytest.mark.parametrize("gives_way", [True, False])
def test_only_a_thread_that_gives_way_rests_after_each_long_call(gives_way, monkeypatch):
    clock, rests = [0.0], []
    monkeypatch.setattr(module.time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(module.time, "sleep", rests.append)

    def call(seconds):
        clock[0] += seconds

    with giving_way() if gives_way else contextlib.nullcontext(), rests_after_long_calls():
        for seconds in (0.02, 0.001, 0.001, 0.02, 0.001):
            call(seconds)
    assert len(rests) == 2 * gives_way


def test_an_error_leaves_the_turns_and_the_profiler_as_they_were():
    before = sys.getswitchinterval(), sys.getprofile()
    with pytest.raises(KeyError), giving_way(), rests_after_long_calls():
        assert sys.getswitchinterval() < before[0]
        raise KeyError
    assert (sys.getswitchinterval(), sys.getprofile()) == before

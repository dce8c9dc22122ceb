"""A live tracker has its next size compiled before the scene needs it."""

import dataclasses
import sys
import threading

import numpy as np
import pytest
import toys

import etcphd
from etcphd.runtime import program_store
from etcphd.tracking import reserve
from etcphd.tracking.growth import next_size, room_for_points


def test_a_scene_outgrows_its_room_and_no_update_compiles(monkeypatch):
    tracker = dataclasses.replace(
        toys.tracker(clutter__rate=0.01, birth__rate=1.0),
        objects=etcphd.Gaussian(),
        capacity=etcphd.Capacity(4, 8, 1),
    )
    places = np.array([(x, 0.0) for x in range(-40, 41, 10)])
    compilers, compile_now = [], program_store._compile

    def noted(*arguments):
        compilers.append(threading.current_thread())
        return compile_now(*arguments)

    monkeypatch.setattr(reserve, "PATIENCE_SECONDS", 0)
    live, turn = etcphd.LiveTracker(tracker, points=6), sys.getswitchinterval()
    monkeypatch.setattr(program_store, "_compile", noted)
    live.update(places[:2], 0.0)
    monkeypatch.setattr(reserve, "PATIENCE_SECONDS", np.inf)  # the size after next is not needed
    own = compilers.count(threading.current_thread())
    for time, count in enumerate([2, 3, 5, 7, 9, 9], start=1):
        tracks = live.update(places[:count], float(time))

    assert compilers.count(threading.current_thread()) == own < len(compilers)
    assert (live.tracker.capacity, live.points) == (etcphd.Capacity(16, 16, 16), 12)
    assert sys.getswitchinterval() == turn
    nearest = np.linalg.norm(places[:, None] - tracks.position, axis=2).argmin(axis=1)
    np.testing.assert_allclose(tracks.position[nearest], places, atol=0.2)
    assert sorted(tracks.id[nearest[:2]]) == [1, 2]


@pytest.mark.parametrize(
    ("tracks", "points", "grow", "expected"),
    [
        (40, 900, True, (200, 2000)),
        (2, 900, True, (100, 2000)),
        (40, 50, True, (200, 1000)),
        (40, 900, False, (100, 2000)),
    ],
)
def test_only_what_is_not_far_from_full_doubles(tracks, points, grow, expected):
    tracker = dataclasses.replace(toys.tracker(), capacity=etcphd.Capacity(100, 150, 100))
    capacity, room = next_size(tracker, 1000, tracks, points, grow=grow)
    assert (capacity.objects, room) == expected


@pytest.mark.parametrize("clutter", [0, 20, 200])
def test_the_first_room_lasts_as_long_as_the_capacity_and_one_guess_serves(clutter):
    tracker = dataclasses.replace(toys.tracker(), capacity=etcphd.Capacity())
    first = etcphd.Recording.from_scans([np.zeros((clutter, 2))], [0.0])
    room, most = room_for_points(tracker, first, more_to_come=True), tracker.capacity.objects
    assert room >= clutter + 8 * most
    guesses = {next_size(tracker, room, n, clutter + 8 * n, grow=True) for n in range(most)}
    assert guesses == {(etcphd.Capacity(64, 96, 64), 2 * room)}

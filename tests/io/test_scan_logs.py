"""Forms that occur in public radar and laser logs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from etcphd.errors import InputError
from etcphd.io.scans import read_scans, stream_scans


def test_units_in_the_header_are_honoured(save):
    path = save(
        "Frame,Timestamp [ms],X [cm],Y [m],Z [mm],Doppler [km/h]\n1,100,150,2,500,36\n2,200,0,1,0,0"
    )
    notes = []
    recording = read_scans(path, report=notes.append)
    assert_allclose(recording.points, [[1.5, 2, 0.5], [0, 1, 0]])
    assert recording.times.tolist() == [0.1, 0.2]
    assert recording.time_labels.tolist() == ["100", "200"]
    assert_allclose(recording.marks["doppler"], [10, 0])
    assert_allclose(read_scans(path, coordinates=("x", "y", "doppler")).points[0], [1.5, 2, 10])


def test_an_unknown_unit_is_refused_until_an_option_replaces_it(save):
    path = save("time,x [px],y [px]\n0,100,200\n")
    with pytest.raises(InputError, match=r"x \[px\].*length_unit=.*--length-unit"):
        read_scans(path)
    assert read_scans(path, length_unit="cm").points.tolist() == [[1, 2]]


def test_upper_case_y_is_the_position_and_a_hash_starts_no_comment(save):
    path = save(
        "Frame #,# Obj,X,Y,Z,Doppler,Intensity,y,m,d,h,m,s\n"
        "7,2,1.5,2.5,0,0.1,30,2019,7,16,19,45,1.5\n8,1,3.5,4.5,0,0.1,30,2019,7,16,19,45,1.6\n"
    )
    recording = read_scans(path, period=0.1)
    assert recording.points.tolist() == [[1.5, 2.5], [3.5, 4.5]]
    assert recording.numbers.tolist() == [7, 8]


def test_two_columns_of_one_name_need_a_choice(save):
    path = save("time,x,y,y\n0,1,2,3\n")
    with pytest.raises(InputError, match="--columns y=3"):
        read_scans(path)
    assert read_scans(path, columns="y=4").points.tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        ("1709632800.125", "1709632800.375", "in s;"),
        ("1709632800125", "1709632800375", "in ms;"),
        ("1709632800123456789", "1709632800373456789", "in ns;"),
        ("2024-03-05 10:00:00.123456789", "2024-03-05 10:00:00.373456789", "dates"),
        ("2024-03-05T10:00:00Z", "2024-03-05T11:00:00.25+01:00", "dates"),
        ("31.01.2024 23:59:59.875", "01.02.2024 00:00:00.125", "dates"),
        ("1/31/2024 11:59:59.875 PM", "2/1/2024 12:00:00.125 AM", "dates"),
        ("5 Mar 2024 10:00:00 -0130", "Tue March 5th 2024 11:30:00.25 UTC", "dates"),
        ("05/03/2024 10:00:00", "05/03/2024 10:00:00.250", "dates"),
        ("10:00:00.5", "10:00:00.75", "clock"),
    ],
)
def test_times_in_any_spelling(save, first, second, said):
    notes = []
    recording = read_scans(save(f"time,x,y\n{first},1,2\n{second},3,4\n"), report=notes.append)
    assert np.diff(recording.times).tolist() == [0.25]
    written = recording.times if recording.time_labels is None else recording.time_labels
    assert list(map(str, written)) == [first, second]
    assert said in " ".join(notes)


def test_times_a_nanosecond_apart_are_different_scans(save):
    path = save("time,x,y\n2024-03-05 10:00:00.123456790,1,2\n2024-03-05 10:00:00.123456789,3,4\n")
    recording = read_scans(path)
    assert recording.times.tolist() == [0, 1e-9]
    assert recording.points[:, 0].tolist() == [3, 1]


def test_the_time_unit_can_be_overridden(save):
    path = save("time,x,y\n1709632800125,1,2\n1709632800375,1,2\n")
    assert_allclose(np.diff(read_scans(path, time_unit="us").times), 250e-6, atol=1e-9)


def test_a_date_column_joins_a_clock_column(save):
    path = save("date,time,x,y\n2024-03-05,23:59:59,1,2\n2024-03-06,00:00:01,3,4\n")
    assert read_scans(path).times.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("times", "flag", "option", "step"),
    [
        (("01/02/2024 10:00", "02/02/2024 10:00"), "--date-order", {"date_order": "dmy"}, 86400),
        (("45356.4166666667", "45356.4166782407"), "--time-unit", {"time_unit": "d"}, 1),
    ],
)
def test_ambiguous_times_need_an_option(save, times, flag, option, step):
    path = save("time,x,y\n{},1,2\n{},3,4\n".format(*times))
    with pytest.raises(InputError, match=flag):
        read_scans(path)
    assert_allclose(np.diff(read_scans(path, **option).times), step, atol=1e-4)


def test_only_a_frame_column_needs_the_period(save):
    path = save("frame,x,y\n0,1,2\n0,3,4\n1,5,6\n")
    with pytest.raises(InputError, match=r"period=.*--period"):
        read_scans(path)
    assert read_scans(path, period=0.5).times.tolist() == [0, 0.5]


def test_only_a_time_column(save):
    recording = read_scans(save("t,x,y\n0.5,1,2\n0.5,3,4\n0.75,5,6\n"))
    assert (recording.counts.tolist(), recording.numbers.tolist()) == ([2, 1], [0, 1])


@pytest.mark.parametrize(
    ("gaps", "numbers", "counts", "said"),
    [
        ("none", [5000, 5003], [1, 1], "no scans"),
        ("empty", [5000, 5001, 5002, 5003], [1, 0, 0, 1], "empty scans"),
    ],
)
def test_skipped_frames(save, gaps, numbers, counts, said):
    notes = []
    path = save("frame,time,x,y\n5000,0,1,2\n5003,3,3,4\n")
    recording = read_scans(path, gaps=gaps, report=notes.append)
    assert (recording.numbers.tolist(), recording.counts.tolist()) == (numbers, counts)
    assert_array_equal(recording.times, recording.numbers - 5000)
    assert any(said in note and "--gaps" in note for note in notes)


def test_filled_scans_get_dates(save):
    path = save("frame,time,x,y\n0,2024-03-05T10:00:00,1,2\n2,2024-03-05T10:00:01,3,4\n")
    assert read_scans(path, gaps="empty").time_labels[1] == "2024-03-05T10:00:00.500000"


def test_a_counter_that_resets(save):
    path = save("frame,time,x,y\n0,0,1,1\n1,1,2,2\n2,2,3,3\n0,3,4,4\n1,4,5,5\n")
    recording = read_scans(path)
    assert recording.numbers.tolist() == [0, 1, 2, 0, 1]
    assert recording.points[:, 0].tolist() == [1, 2, 3, 4, 5]
    untimed = {"columns": "frame,_,x,y", "period": 1}
    with pytest.warns(UserWarning, match="row 5: the scan number falls from 2 to 0"):
        assert read_scans(path, **untimed).times.tolist() == [0, 1, 2, 3, 4]
    assert read_scans(path, unsorted=True, **untimed).counts.tolist() == [2, 2, 1]


@pytest.mark.parametrize(("times", "scan"), [((0, 2, 1), 2), ((5, 6, 1), 2), ((1, 0, 2), 1)])
def test_times_that_run_backwards_name_the_scan(save, times, scan):
    path = save("scan,time,x,y\n0,{},1,1\n1,{},1,1\n2,{},1,1\n".format(*times))
    with pytest.raises(InputError, match=f"backwards at scan {scan}"):
        next(stream_scans(path))


@pytest.mark.parametrize("options", [{}, {"columns": "scan,_,x,y", "period": 0.5}])
def test_rows_sorted_by_position(save, assert_same, options):
    rows = [(i // 5, i // 5 / 2, x, i) for i, x in enumerate(np.random.default_rng(0).random(50))]

    def read(key):
        lines = [",".join(map(str, row)) for row in sorted(rows, key=key)]
        return read_scans(save("\n".join(["scan,time,x,y", *lines])), **options)

    assert_same(read(lambda row: row[2]), read(lambda row: (row[0], row[2])), skip=["rows"])


def test_no_header_and_spaces(save):
    path = save("  0  0.0   1.5 9  2\n  1  0.1  -3.0 9  4\n")
    with pytest.raises(InputError, match=r"columns=.*--columns"):
        read_scans(path)
    assert read_scans(path, columns="scan,time,x,_,y").points.tolist() == [[1.5, 2], [-3, 4]]


def test_the_angle_unit_is_never_guessed(save):
    path = save("time,range,azimuth\n0,2,90\n")
    with pytest.raises(InputError, match=r"angle_unit=.*--angle-unit"):
        read_scans(path)
    assert_allclose(read_scans(path, angle_unit="deg").points, [[0, 2]], atol=1e-12)
    polar = read_scans(path, angle_unit="rad", coordinates=("range", "bearing"))
    assert polar.points.tolist() == [[2, 90]]


def test_polar_and_cartesian_convert_both_ways(save):
    path = save("time,r,bearing (°),elevation_deg\n0,2,-90,30\n0,1,0,0\n".encode("cp1252"))
    assert_allclose(read_scans(path).points, [[0, -(3**0.5), 1], [1, 0, 0]], atol=1e-12)
    path = save("time,x,y,z,doppler\n0,0,3,4,7\n")
    wanted = ("range", "bearing", "elevation", "doppler")
    assert_allclose(read_scans(path, coordinates=wanted).points, [[5, np.pi / 2, np.asin(0.8), 7]])


def test_no_returns_are_counted_once_and_their_scans_stay(save):
    path = save("scan,time,x,y\n0,0,1,2\n0,0,,\n0,0,inf,1\n1,1,NaN,NaN\n2,2,,\n3,3,n/a,1\n")
    with pytest.warns(UserWarning, match="left out 4 rows") as caught:
        (recording, *rest) = stream_scans(path)
    assert len(caught) == 1
    assert [n for part in (recording, *rest) for n in part.counts] == [1, 0, 0, 0]


def test_text_in_a_number_column(save):
    path = save('Title\n\nscan,time,x,y,note\n0,0,1,2,"a\nb"\n\n1,1,3,oops,c\n', "log.csv")
    with pytest.raises(InputError, match=r"log\.csv, row 7, column 'y': 'oops' is not a number"):
        read_scans(path)


def test_named_sensors_with_their_own_coordinates_and_poses(save):
    path = save(
        "time,sensor,x,y,range,bearing_rad,doppler,sensor_x,sensor_yaw [deg]\n"
        "0,Radar,,,5,0.5,-1,10,180\n0,lidar,1,2,,,,20,0\n0,radar,,,6,0.25,1,10,180\n"
    )
    wanted = [("range", "bearing", "doppler"), ("x", "y")]
    recording = read_scans(path, coordinates=wanted, sensors=["radar", "lidar"])
    assert recording.sensors.tolist() == [0, 1]
    assert recording.points.tolist() == [[5, 0.5, -1], [6, 0.25, 1], [1, 2, 0]]
    assert_allclose(recording.poses, [[10, 0, np.pi, 0, 0], [20, 0, 0, 0, 0]])
    with pytest.raises(InputError, match=r"sensor lidar is not among.*--sensors"):
        read_scans(path, coordinates=wanted, sensors=["radar", "sonar"])


def test_columns_of_the_users_own(save):
    path = save("Clock,u,v\n0,1,2\n")
    recording = read_scans(path, coordinates=("v", "u"), columns={"time": "clock"})
    assert recording.points.tolist() == [[2, 1]]

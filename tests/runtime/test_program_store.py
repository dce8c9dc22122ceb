"""The folder of compiled programs is reused, bounded, and trusted only if it is private."""

import os

import numpy as np
import pytest

from etcphd.runtime import program_store
from etcphd.runtime.packing import Packed


@pytest.fixture
def folder(tmp_path):
    tmp_path.chmod(0o700)
    program_store.keep_programs_in(tmp_path)
    yield tmp_path
    program_store.keep_programs_in(None)


def doubled(size):
    """Run as a new process would, and say whether it had to trace."""
    traces = []

    def double(values):
        traces.append(size)
        return (2 * values,)

    given = Packed.of(np.arange(float(size)))
    program = program_store.prepare(double, given.packing)
    found = Packed(program.results[0], program.call(given.words)[0]).tree()
    np.testing.assert_array_equal(found, 2 * np.arange(size))
    return bool(traces)


def test_the_least_recently_used_program_goes_first(folder, monkeypatch):
    monkeypatch.setattr(program_store, "_MOST_KEPT", 2)
    (folder / "notes.txt").write_text("not a program")
    traced = []
    for size in (1, 2, 1, 3, 1, 2):
        traced.append(doubled(size))
        for path in folder.iterdir():  # a clock's tick may be longer than this loop's
            os.utime(path, (0, path.stat().st_mtime - 10))
    assert traced == [True, True, False, True, False, True]
    assert sorted(path.suffix for path in folder.iterdir()) == [".program", ".program", ".txt"]


def test_a_damaged_program_is_compiled_again(folder):
    doubled(1)
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:100])
    assert [doubled(1), doubled(1)] == [True, False]


@pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(folder):
    folder.chmod(0o777)
    program_store.keep_programs_in(folder)
    assert doubled(1) and not list(folder.iterdir())

"""The compiled baseline: builds compiled_gnn.cpp with the compiler that CXX names, and calls it."""

import ctypes
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).with_suffix(".cpp")
FLAGS = "-O3", "-march=native", "-std=c++20", "-shared", "-fPIC"


@functools.cache
def _track():
    compiler = os.environ.get("CXX", "c++")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "compiled_gnn.so"
        try:
            subprocess.run([compiler, *FLAGS, SOURCE, "-o", library], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            sys.exit(f"the compiled baseline needs a C++20 compiler, named by CXX: {error}")
        track = ctypes.CDLL(str(library)).track
    floats, counts = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.float64, np.int64))
    track.argtypes = floats, counts, floats, ctypes.c_int64, floats, floats, ctypes.c_int64
    track.restype = ctypes.c_int64
    return track


def rows(recording, radius, noise, spread, to_start, to_delete):
    """A row of scan, label, x and y for each track in each scan of a 2-D recording."""
    settings = np.array([radius, noise, spread, to_start, to_delete], np.float64)
    # A track lives on for fewer than `to_delete` scans after a cluster of two points or more.
    found = np.empty((len(recording.points) // 2 * to_delete, 4))
    scans = np.ascontiguousarray(recording.points), recording.counts, recording.times
    return found[: _track()(*scans, len(recording), settings, found, len(found))]

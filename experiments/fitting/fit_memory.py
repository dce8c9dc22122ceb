"""The host's memory during a fit, against the amount of data (Linux alone).

    python experiments/fitting/fit_memory.py [--recordings 4 32]

Each recording has 200 scans of 2,000 false alarms, and is made when the fit asks for it.
"""

import argparse
import mmap
import tracemalloc
from pathlib import Path

import numpy as np

import etcphd

SCANS, POINTS = 200, 2000
REGION = etcphd.Region([-1000, -1000], [1000, 1000])
TRACKER = etcphd.Tracker(
    objects=etcphd.Gaussian(),
    birth=etcphd.Birth(0.01, places=[[0, 0]]),
    clutter=etcphd.Clutter(POINTS, REGION),
    capacity=etcphd.Capacity(objects=8, components=8),
)


def resident_during_fit(count):
    """The process's resident bytes after a gradient over so many recordings."""
    random, pages = np.random.default_rng(0), []
    scans = (random.uniform(-1000, 1000, (SCANS, POINTS, 2)) for _ in range(count))
    etcphd.fit(
        TRACKER,
        (etcphd.Recording.from_scans(each, np.arange(SCANS)) for each in scans),
        "clutter.rate",
        steps=0,
        tolerance=0,
        standard_errors=False,
        window=SCANS,
        progress=lambda _: pages.append(int(Path("/proc/self/statm").read_text().split()[1])),
    )
    return pages[-1] * mmap.PAGESIZE


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--recordings", type=int, nargs="+", default=[4, 32])
    counts = parser.parse_args().recordings
    resident_during_fit(1)  # compiles
    for count in counts:
        tracemalloc.start()
        resident = resident_during_fit(count)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{16 * SCANS * POINTS * count / 1e6:.0f} MB of detections: the fit's arrays peak at "
            f"{peak / 1e6:.0f} MB, and the process holds {resident / 1e6:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()

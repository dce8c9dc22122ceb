"""The three ways to train, against the untrained tracker, on a simulated radar with ghosts.

    python experiments/fitting/fit_ghosts.py

Each trains on one drive, and is scored on another that starts elsewhere and heads another way.
"""

import argparse

from fit_radar import overlap
from ghost_scene import drive

import etcphd

SIZE = 4.0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scans", type=int, default=300)
    parser.add_argument("--steps", type=int, default=10)
    arguments = parser.parse_args()
    scans, settings = arguments.scans, {"steps": arguments.steps, "standard_errors": False}
    lesson, answers = drive(0, scans)
    exam, truth = drive(1, scans, start=(4e5, 6e6), heading=2.0)

    def report(name, tracker):
        result = etcphd.track(tracker, exam)
        gospa = etcphd.score(result.tracks, truth, cutoff=SIZE).overall["gospa"]
        print(
            f"{name:10} GOSPA {gospa:.2f}, IoU {overlap(tracker, exam, result):.3f}, "
            f"{len(result.tracks) / scans:.2f} tracks a scan for {len(truth) / scans:.2f} cars",
            flush=True,
        )

    start = etcphd.configure(lesson, SIZE, report=None)
    report("untrained", start)
    ways = {"labels": {"labels": "label"}, "truth": {"truth": answers}, "neither": {}}
    for name, way in ways.items():
        report(name, etcphd.train(lesson, start, marks="rcs", **way, **settings).tracker)


if __name__ == "__main__":
    main()

"""Scores of the filter's tracks and of the smoothed ones.

python experiments/smoothing/smoothed_accuracy.py DATA [NAME ...] [--plot FOLDER]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import etcphd

EXPERIMENTS = Path(__file__).parents[1]
sys.path.append(str(EXPERIMENTS / "models"))


def both(tracker, recording):
    live = etcphd.track(tracker, recording)
    return live, etcphd.smooth(tracker, recording, live)


def compare(name, tracker, runs, cutoff):
    """Print the mean scores over pairs of a recording and its truth."""
    rows = []
    for recording, truth in runs:
        for result in both(tracker, recording):
            found = etcphd.score(result.tracks, truth, cutoff, scans=len(recording)).overall
            rows.append([found["gospa"], found["idf1"], len(set(result.tracks.id))])
    live, smoothed = np.reshape(rows, (-1, 2, 3)).mean(axis=0)
    cells = (f"{a:.{n}f} → {b:.{n}f}" for a, b, n in zip(live, smoothed, (2, 2, 1), strict=True))
    print(f"| `{name}` | {len(rows) // 2} | {cutoff:g} | {' | '.join(cells)} |", flush=True)
    return result, recording


def stored(name, data, count, cutoff):
    runs = []
    for run in range(1, count + 1):
        own = data / name / f"truth{run}.csv"
        truth = etcphd.read_tracks(own if own.exists() else data / name / "truth.csv")
        runs.append((etcphd.read_scans(data / name / f"run{run}.csv"), truth))
    return compare(name, etcphd.load_config(EXPERIMENTS / f"configs/{name}.toml"), runs, cutoff)


def simulated(name, scene, count):
    runs = (etcphd.simulate_recording(scene, run=run) for run in range(count))
    return compare(name, scene.model, runs, 10.0)


def models(_):
    """Every motion, sensor and kind of object, each on a scene of its own."""
    from model_scenes import CONTESTS

    return [simulated(make.__name__, make().scene, 6) for make in CONTESTS][-1]


def crowd(data):
    recording = etcphd.read_scans(data / "laser_crowd/scans.parquet")
    truth = etcphd.read_tracks(data / "laser_crowd/truth.csv")
    tracker = etcphd.configure(recording, 0.5, report=None)
    result, _ = compare("laser_crowd", tracker, [(recording, truth)], 0.5)
    late = (rows[rows.scan >= 200] for rows in (result.tracks, truth))
    found = etcphd.score(*late, 0.5).overall
    print(f"| from scan 200 | | | {found['gospa']:.2f} | {found['idf1']:.2f} | |")
    return result, recording


def hall(data):
    """No truth is published. That three people walk in these scans is model-labelled."""
    recording = etcphd.read_scans(data / "laser_people_hall/raw.bag")
    for result in both(etcphd.configure(recording, 0.6, report=None), recording):
        counts = np.bincount(result.tracks.scan, minlength=len(recording))[80:1140]
        print(
            f"hall: three tracks in {np.mean(counts == 3):.1%}, {len(set(result.tracks.id))} labels"
        )
    return result, recording


JOBS = {
    "many27": lambda data: stored("many27", data, 3, 10.0),
    "close5": lambda data: stored("close5", data, 3, 10.0),
    "ring10": lambda data: stored("ring10", data, 6, 20.0),
    "parallel": lambda _: simulated("parallel", etcphd.load_scene("parallel"), 200),
    "laser_crowd": crowd,
    "models": models,
    "hall": hall,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(JOBS))
    parser.add_argument("--plot", type=Path, help="a folder for a picture of each last run")
    arguments = parser.parse_args()
    print("| Scene | Runs | Cutoff | GOSPA | IDF1 | Labels |\n|---|---|---|---|---|---|")
    for name in arguments.names or JOBS:
        last = JOBS[name](arguments.data)
        if arguments.plot:
            etcphd.plot(*last).savefig(arguments.plot / f"{name}.png")


if __name__ == "__main__":
    main()

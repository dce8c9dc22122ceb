"""Accuracy on the benchmark scenes and the real recordings.

python experiments/benchmarks/accuracy.py DATA [--plot FOLDER]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from benchmark_scenes import CONFIGS, benchmark_scene, draw_scans, gospa

import etcphd

# How the stored runs were drawn: p_D, false alarms a scan, and the half width that they fill.
DRAWS = {"many27": (0.9, 60, 200), "close5": (0.7, 10, 50)}
FRESH = {"many27": 12, "close5": 60}


def mean_gospa(tracker, runs):
    return np.mean([gospa(etcphd.track(tracker, scans).tracks, truth) for scans, truth in runs])


def benchmarks(data):
    for name, settings in DRAWS.items():
        tracker, runs = benchmark_scene(name, data)
        truth = runs[0][1]
        fresh = [(draw_scans(truth, *settings, seed), truth) for seed in range(FRESH[name])]
        print(
            f"{name}: GOSPA {mean_gospa(tracker, runs):.3f} over the three runs, and "
            f"{mean_gospa(tracker, fresh):.3f} over {len(fresh)} fresh draws"
        )
    runs = benchmark_scene("many27", data)[1]
    scores = [mean_gospa(etcphd.configure(run[0], 8.0, report=None), [run]) for run in runs]
    print(f"many27 from an object size of 8 m: GOSPA {np.mean(scores):.3f}")


def ring(data, simulated=200):
    tracker, folder = etcphd.load_config(CONFIGS / "ring10.toml"), data / "ring10"
    stored = [
        (etcphd.read_scans(folder / f"run{n}.csv"), etcphd.read_tracks(folder / f"truth{n}.csv"))
        for n in range(1, 7)
    ]
    scene = etcphd.load_scene("ring10")
    fresh = [etcphd.simulate_recording(scene, run=run) for run in range(simulated)]
    for title, runs in ("stored", stored), ("simulated", fresh):
        scores, seconds = [], []
        for scans, truth in runs:
            start = time.process_time()
            tracks = etcphd.track(tracker, scans).tracks
            seconds.append((time.process_time() - start) / len(scans))
            # The first and last scans hold no object, and count too.
            scores.append(etcphd.score(tracks, truth, 20.0, scans=len(scans)).overall["gospa"])
        print(
            f"ring10: GOSPA {np.mean(scores):.3f} over {len(runs)} {title} runs, at a median of "
            f"{1e3 * np.median(seconds):.2f} ms of CPU a scan"
        )


def people(data, name, size, scans, expected, folder):
    recording = etcphd.read_scans(data / name / "scans.csv")
    if size is None:
        tracker, how = etcphd.load_config(CONFIGS / f"{name}.toml"), "configured"
    else:
        tracker, how = etcphd.configure(recording, size, report=None), "automatic"
    result = etcphd.track(tracker, recording)
    counts = np.bincount(result.tracks.scan, minlength=len(recording))
    share = np.mean((counts == expected(recording.times))[scans])
    print(f"{name}, {how}: the right count in {share:.1%}, {len(set(result.tracks.id))} labels")
    if folder:
        etcphd.plot(result, recording).savefig(folder / f"{name}_{how}.png")


def boats(data, folder, name="autoferry_radar_boats"):
    recording, truth = (
        etcphd.read_scans(data / name / "scans.csv"),
        etcphd.read_tracks(data / name / "truth.csv"),
    )
    result = etcphd.track(etcphd.load_config(CONFIGS / f"{name}.toml"), recording)
    tracks = result.tracks
    near = np.linalg.norm(truth.position[:, None] - tracks.position, axis=2) < 25
    found = (near & (truth.scan[:, None] == tracks.scan)).any(axis=1)
    shares = " and ".join(f"{found[truth.id == boat].mean():.1%}" for boat in np.unique(truth.id))
    print(f"{name}: a track within 25 m in {shares}; {len(tracks) / len(truth):.2f} tracks a boat")
    if folder:
        etcphd.plot(result, recording, truth=truth).savefig(folder / f"{name}.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--plot", type=Path, help="a folder for pictures")
    arguments = parser.parse_args()
    data, folder = arguments.data, arguments.plot
    benchmarks(data)
    ring(data)
    # The counts of people are model-labelled from plots; no truth is published.
    for size in (None, 0.6):
        people(data, "laser_people_hall", size, slice(80, 1140), lambda _: 3, folder)
    people(data, "laser_people_lab", 0.6, slice(None), lambda at: 2 + (at > 13), folder)
    boats(data, folder)


if __name__ == "__main__":
    main()

"""Raw recordings, tracked from the object size alone.

python experiments/raw/recordings.py DATA [hall lab cars radar crowd] [--plot FOLDER]
"""

import argparse
import dataclasses
import time
from pathlib import Path

import numpy as np

import etcphd


def tracked(path, size, folder, **options):
    recording = etcphd.read_scans(path, **options)
    tracker = etcphd.configure(recording, size, report=None)
    result = etcphd.track(tracker, recording)
    if folder:
        picture = etcphd.plot(result, recording, tracker=tracker)
        picture.savefig(folder / f"{path.parent.name}_{path.stem}.png")
    return tracker, recording, result


def people(path, scans, expected, folder):
    """The counts of people are model-labelled from plots; no truth is published."""
    _, recording, result = tracked(path, 0.6, folder)
    counts = np.bincount(result.tracks.scan, minlength=len(recording))
    share = np.mean((counts == expected(recording.times - recording.times[0]))[scans])
    print(f"{path.parent.name}: right count {share:.1%}, {len(set(result.tracks.id))} labels")


def hall(data, folder):
    people(data / "laser_people_hall/raw.bag", slice(80, 1140), lambda time: 3, folder)


def lab(data, folder):
    people(data / "laser_people_lab/raw.bag", slice(None), lambda time: 2 + (time > 13), folder)


def cars(data, folder):
    for path in sorted((data / "laser_model_cars").glob("*.bag")):
        _, recording, result = tracked(path, 0.5, folder, pose_topic="/ego_pose")
        truth = np.loadtxt(path.with_name(f"{path.stem}_truth.csv"), delimiter=",", skiprows=1)
        tracks = result.tracks
        is_near = np.linalg.norm(truth[:, None, 2:] - tracks.position, axis=2) < 0.5
        found = (is_near & (truth[:, :1] == tracks.scan)).any(axis=1)
        others = (len(tracks) - found.sum()) / len(recording)
        print(f"{path.stem}: the car in {found.mean():.1%} of scans, {others:.2f} other tracks")


def radar(data, folder, names=("check1", "check2")):
    for name in names:
        path, started = data / f"radar_drives/{name}.parquet", time.process_time()
        tracker, recording, result = tracked(path, 5.0, None)
        is_assigned = etcphd.assign(tracker, recording, result).id > 0
        seconds = time.process_time() - started
        is_object = etcphd.read_scans(path, marks=["label"]).marks["label"] > 0
        overlap = np.sum(is_object & is_assigned) / np.sum(is_object | is_assigned)
        print(
            f"{name}: IoU {overlap:.3f}, {len(result.tracks) / len(recording):.1f} tracks a scan; "
            f"{seconds:.0f} s of processor time for {np.ptp(recording.times):.0f} s recorded"
        )
        if folder:
            etcphd.plot(result, recording, tracker=tracker).savefig(folder / f"{name}.png")


def crowd(data, folder):
    tracker, recording, result = tracked(data / "laser_crowd/scans.parquet", 0.5, folder)
    truth = etcphd.read_tracks(data / "laser_crowd/truth.csv")
    scores = etcphd.score(result.tracks, truth, cutoff=0.5).overall
    print(
        f"laser_crowd: GOSPA {scores['gospa']:.2f}, IDF1 {scores['idf1']:.3f}, "
        f"{len(set(result.tracks.id))} labels for {len(set(truth.id))} people"
    )
    # In a crowd the least change sends some tracks another way, so one run says little.
    noises = np.random.default_rng(0).normal(0, 1e-3, (8, *recording.points.shape))
    shaken = (dataclasses.replace(recording, points=recording.points + each) for each in noises)
    runs = [etcphd.score(etcphd.track(tracker, each).tracks, truth, 0.5).overall for each in shaken]
    for name in ("gospa", "idf1"):
        values = [run[name] for run in runs]
        print(f"  with 1 mm of noise: {name} {np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}")


def main():
    jobs = {job.__name__: job for job in (hall, lab, cars, radar, crowd)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(jobs)}")
    parser.add_argument("--plot", type=Path, help="a folder for pictures")
    arguments = parser.parse_args()
    for name in arguments.names or jobs:
        jobs[name](arguments.data, arguments.plot)


if __name__ == "__main__":
    main()

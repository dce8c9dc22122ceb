"""Train on two real radar drives, and score the detections that tracks claim on two others.

    python experiments/fitting/fit_radar.py DATA/radar_drives --models FOLDER

It trains twice, by the command: the network alone (--steps 0), and then through the filter too.
A model that is already in the folder is used as it is.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import etcphd

STAGES = {"through": [], "alone": ["--steps", "0"]}


def overlap(tracker, recording, result):
    """The intersection over union of the detections that have a track and those with a label."""
    claimed, labelled = (
        etcphd.assign(tracker, recording, result).id > 0,
        recording.marks["label"] > 0,
    )
    return np.sum(claimed & labelled) / np.sum(claimed | labelled)


def train(drives, model, options):
    command = [sys.executable, "-m", "etcphd", "fit", *drives, "--object-size", "5", *options]
    before, start = os.times(), time.monotonic()
    subprocess.run([*command, "--marks", "rcs", "--labels", "label", "--out", model], check=True)
    busy = sum(os.times()[2:4]) - sum(before[2:4])
    print(f"{model.stem}: trained in {time.monotonic() - start:.0f} s, {busy:.0f} s of CPU time")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--models", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--learn", nargs="+", default=["learn1", "learn2"], metavar="DRIVE")
    parser.add_argument("--check", nargs="+", default=["check1", "check2"], metavar="DRIVE")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=list(STAGES))
    arguments = parser.parse_args()
    arguments.models.mkdir(parents=True, exist_ok=True)
    for stage in arguments.stages:
        model = arguments.models / f"{stage}.toml"
        if not model.exists():
            drives = [arguments.data / f"{name}.parquet" for name in arguments.learn]
            train(drives, model, STAGES[stage])
        tracker = etcphd.load_config(model)
        for name in arguments.check:
            drive = etcphd.read_scans(arguments.data / f"{name}.parquet", marks=["rcs", "label"])
            live = etcphd.track(tracker, drive)
            for way, result in {
                "live": live,
                "smoothed": etcphd.smooth(tracker, drive, live),
            }.items():
                print(
                    f"{stage:8} {name} {way:9} IoU {overlap(tracker, drive, result):.3f}, "
                    f"{len(result.tracks) / len(drive):.2f} tracks a scan",
                    flush=True,
                )


if __name__ == "__main__":
    main()

"""One fit on one device, on two, and in two processes: its values, and the time of a step.

    python experiments/fitting/fit_devices.py

Each device is pinned to a core of its own (Linux alone). Use a quiet machine. Two cores that share
their hardware are not twice one, so it also times two separate fits at once.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from fit_coverage import SCENE, START, TRUE

import etcphd


def start(command, cores, *options):
    pinned = ["taskset", "-c", ",".join(map(str, cores)), *command, *map(str, options)]
    return subprocess.Popen(pinned, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def watch(name, process, *others):
    """Print a fit's table, and return the seconds of its least disturbed step."""
    lines = [(time.monotonic(), line) for line in process.stdout]
    if any(each.wait() for each in (process, *others)):
        sys.exit("".join(line for _, line in lines))
    seconds = np.min(np.diff([when for when, line in lines if line.startswith("step")]))
    print(f"{name}: {seconds:.2f} s a step, at a load average of {os.getloadavg()[0]:.1f}")
    print(*(line for _, line in lines if line.startswith(tuple(TRUE))), sep="", flush=True)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=8, help="of 100 scans each")
    runs, cores = parser.parse_args().runs, sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        sys.exit("this needs two cores")
    with tempfile.TemporaryDirectory() as temporary:
        folder, scene = Path(temporary), etcphd.load_scene("many", SCENE | TRUE)
        files = [folder / f"{run}.csv" for run in range(runs)]
        for run, path in enumerate(files):
            etcphd.write_scans(path, etcphd.simulate_recording(scene, run=run)[0])
        etcphd.save_config(folder / "start.toml", etcphd.load_scene("many", SCENE | START).model)
        fit = [sys.executable, "-m", "etcphd", "fit", *files, "--config", folder / "start.toml"]
        fit += ["--learn", ",".join(TRUE), "--out", folder / "fitted.toml", "--device", "cpu"]

        one = watch("one device", start(fit, cores[:1], "--devices", 1))
        two = watch("two devices", start(fit, cores, "--devices", 2))
        outs = (folder / f"{core}.toml" for core in cores)
        pair = [start(fit, [core], "--devices", 1, "--out", next(outs)) for core in cores]
        beside = watch("one device, beside another fit", *pair)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            address = f"127.0.0.1:{listener.getsockname()[1]}"
        fit += ["--devices", "1", "--coordinator", address, "--processes", "2"]
        processes = [start(fit, [core], "--process-id", i) for i, core in enumerate(cores)]
        apart = watch("two processes", *processes)
    print(f"speed over one device: {one / two:.2f} with two, {one / apart:.2f} with two processes")
    print(f"two separate fits get {2 * one / beside:.2f} times as much done as one")


if __name__ == "__main__":
    main()

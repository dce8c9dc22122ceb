"""How often the 95% intervals of `fit` cover the truth.

    python experiments/fitting/fit_coverage.py [--fits 200] [--set KEY=VALUE]

Each fit takes one 100-scan run of the scene `many`, thinned to about four objects and 20 false
alarms a scan, and starts with each value wrong.
"""

import argparse

import numpy as np

import etcphd
from etcphd.io.configs.config import parse_overrides

SCENE = {"birth.rate": 0.1, "capacity": {"objects": 24, "components": 32, "clusters": 24}}
TRUE = {"sensor.detection_probability": 0.8, "clutter.rate": 20, "motion.acceleration_noise": 0.2}
START = {"sensor.detection_probability": 0.6, "clutter.rate": 10, "motion.acceleration_noise": 0.4}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], help="a change to the filter")
    arguments = parser.parse_args()
    scene = etcphd.load_scene("many", SCENE | TRUE)
    tracker = etcphd.load_scene("many", SCENE | START | parse_overrides(arguments.set)).model
    fits = []
    for run in range(1, arguments.fits + 1):
        recording = etcphd.simulate_recording(scene, arguments.seed, run - 1)[0]
        fits.append(etcphd.fit(tracker, recording, list(TRUE)))
        if run % 50 == 0 or run == arguments.fits:
            report(fits)


def report(fits):
    print(f"{sum(fit.converged for fit in fits)} of {len(fits)} fits converged")
    print("parameter                     true   mean     scatter  median error  covered")
    for key, true in TRUE.items():
        values = np.array([fit.values[key] for fit in fits])
        errors = np.array([fit.standard_errors[key] for fit in fits])
        low, high = np.array([fit.intervals[key] for fit in fits]).T
        # An undetermined value's endless interval does not count as covering.
        covered = np.sum((low <= true) & (true <= high) & np.isfinite(errors))
        print(
            f"{key:29} {true:<6} {values.mean():<8.4g} {values.std(ddof=1):<8.2g} "
            f"{np.median(errors):<13.2g} {covered} of {len(fits)}",
            flush=True,
        )


if __name__ == "__main__":
    main()

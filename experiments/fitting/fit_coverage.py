"""How often the 95% intervals of `fit` cover the truth.

    python experiments/fitting/fit_coverage.py [--fits 120]

Each fit takes one 100-scan run of the scene `many`, thinned to about four objects and 20 false
alarms a scan, and starts with each value wrong.
"""

import argparse

import numpy as np

import etcphd

SCENE = {"birth.rate": 0.1, "capacity": {"objects": 24, "components": 32, "clusters": 24}}
TRUE = {"sensor.detection_probability": 0.8, "clutter.rate": 20, "motion.acceleration_noise": 0.2}
START = {"sensor.detection_probability": 0.6, "clutter.rate": 10, "motion.acceleration_noise": 0.4}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    scene = etcphd.load_scene("many", SCENE | TRUE)
    tracker = etcphd.load_scene("many", SCENE | START).model
    fits = [
        etcphd.fit(tracker, etcphd.simulate_recording(scene, arguments.seed, run)[0], list(TRUE))
        for run in range(arguments.fits)
    ]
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
            f"{np.median(errors):<13.2g} {covered} of {len(fits)}"
        )


if __name__ == "__main__":
    main()

"""Recover p_D and the clutter rate from a poor start, with and without the shared missed mass.

    python experiments/fitting/fit_recovery.py [--tracks shared iid]

Each fit takes three 100-scan runs of the scene `many`, and starts from p_D 0.5 and a third of the
true clutter rate. The first fit of each rule includes its compilation.
"""

import argparse
import time

import etcphd

DETECTION, CLUTTER = "sensor.detection_probability", "clutter.rate"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tracks", nargs="+", default=["shared", "iid"])
    parser.add_argument("--detection", nargs="+", type=float, default=[0.95, 0.8, 0.6])
    parser.add_argument("--clutter", type=float, default=60.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("tracks  true p_D  learned p_D      true clutter  learned clutter  steps  wall s  CPU s")
    for rule in arguments.tracks:
        start = {"tracks": rule, DETECTION: 0.5, CLUTTER: arguments.clutter / 3}
        tracker = etcphd.load_scene("many", start).model
        for index, detection in enumerate(arguments.detection):
            scene = etcphd.load_scene("many", {DETECTION: detection, CLUTTER: arguments.clutter})
            runs = range(3 * index, 3 * index + 3)
            recordings = [etcphd.simulate_recording(scene, arguments.seed, run)[0] for run in runs]
            wall, cpu = time.perf_counter(), time.process_time()
            fit = etcphd.fit(tracker, recordings, [DETECTION, CLUTTER])
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            values, errors = fit.values, fit.standard_errors
            print(
                f"{rule:7} {detection:<9.2f} {values[DETECTION]:.3f} ± {errors[DETECTION]:.3f}    "
                f"{arguments.clutter:<13.1f} {values[CLUTTER]:.1f} ± {errors[CLUTTER]:.1f}       "
                f"{len(fit.losses) - 1:<6} {wall:<7.0f} {cpu:.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

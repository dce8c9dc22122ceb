"""Gradient fitting beside Nelder-Mead on ten parameters, as likelihood against CPU time.

    python experiments/fitting/fit_search.py PICTURE.png [--evaluations 600]

Both see one run of the scene `many`, start from the same values, and move in logarithms and log
odds. Run it with no compilation cache, since compiling counts.
"""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, special

import etcphd

START = {
    "sensor.detection_probability": 0.6,
    "survival_probability": 0.95,
    "clutter.rate": 20,
    "motion.acceleration_noise": 0.6,
    "birth.rate": 0.1,
    "birth.position_spread": 3.6,
    "birth.velocity_spread": 1.0,
    "objects.rate": 4,
    "objects.extent": 5,
    "objects.extent_weight": 12,
}
IS_PROBABILITY = np.array([key.endswith("probability") for key in START])


@etcphd.jit
def likelihoods(tracker, scans):
    return etcphd.run(tracker, scans)[1].log_likelihood


def likelihood(tracker, scans):
    return np.asarray(likelihoods(tracker, scans), np.float64).sum()


def by_gradient(tracker, recording):
    times, began = [], time.process_time()

    def progress(line):
        if line.startswith("step"):
            times.append(time.process_time() - began)

    fit = etcphd.fit(tracker, recording, list(START), standard_errors=False, progress=progress)
    print(fit)
    return np.array(times), -fit.losses


def by_search(tracker, scans, evaluations):
    times, values, began = [], [], time.process_time()

    def loss(free):
        physical = np.where(IS_PROBABILITY, special.expit(free), np.exp(free))
        trial = etcphd.set_parameters(tracker, dict(zip(START, physical, strict=True)))
        values.append(np.nan_to_num(likelihood(trial, scans), nan=-np.inf))
        times.append(time.process_time() - began)
        return -values[-1]

    start = np.array(list(START.values()), float)
    free = np.log(start / np.where(IS_PROBABILITY, 1 - start, 1))
    # SciPy's own first simplex is too small to see past the likelihood's jumps.
    simplex = np.vstack([free, free + np.eye(len(free))])
    options = {"maxfev": evaluations, "adaptive": True, "initial_simplex": simplex}
    optimize.minimize(loss, free, method="Nelder-Mead", options=options)
    return np.array(times), np.array(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture")
    parser.add_argument("--evaluations", type=int, default=600)
    arguments = parser.parse_args()
    scene, tracker = etcphd.load_scene("many"), etcphd.load_scene("many", START).model
    recording = etcphd.simulate_recording(scene)[0]
    scans = etcphd.pad(recording)
    courses = {
        "fit": by_gradient(tracker, recording),
        "Nelder-Mead": by_search(tracker, scans, arguments.evaluations),
    }
    true = likelihood(scene.model, scans)

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    print("\nmethod       compiling s  to pass the true values  in all             best − true")
    for name, (times, values) in courses.items():
        best, running = np.maximum.accumulate(values) - true, times - times[0]
        first = np.argmax(best > 0)
        passed = f"{running[first]:.1f} s, {first} calls" if best[-1] > 0 else "never"
        total = f"{running[-1]:.1f} s, {len(times) - 1} calls"
        print(f"{name:12} {times[0]:<12.0f} {passed:24} {total:18} {best[-1]:.1f}")
        for axes, clock in zip(panels, (running, times), strict=True):
            axes.step(clock, best, where="post", label=name)
    for axes, title in zip(panels, ("Once compiled", "With compilation"), strict=True):
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set_yscale("symlog", linthresh=10)
        axes.set(xlabel="CPU seconds", title=title, xlim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("best log-likelihood − true values'")
    panels[0].legend(frameon=False, loc="lower right")
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()

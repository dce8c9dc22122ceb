"""Learn on the first half of `laser_people_hall`, and judge on the second.

    python experiments/fitting/fit_laser.py DATA

The first rows start with p_D, the clutter and the process noise each wrong by a factor of three,
and hold the object's size. The last rows learn the size too. That three people walk through
scans 80 to 1139 is model-labelled from plots; the recording has no published truth.
"""

import argparse
from pathlib import Path

import numpy as np

import etcphd
from etcphd.parameters import get_parameter

CONFIG = Path(__file__).parents[1] / "configs" / "laser_people_hall.toml"
LAST_WITH_THREE = 1139
DETECTION, NOISE = "sensor.detection_probability", "motion.acceleration_noise"
CLUTTER = ["clutter.rate", "clutter.clumps.rate"]
SIZE = ["objects.extent", "objects.rate"]
KEYS = [DETECTION, *CLUTTER, NOISE]


def report(name, tracker, recording):
    result = etcphd.track(tracker, recording)
    judged = recording.numbers[recording.numbers <= LAST_WITH_THREE]
    counts = np.array([np.sum(result.tracks.scan == number) for number in judged])
    values = " ".join(f"{get_parameter(tracker, key):7.3g}" for key in KEYS + SIZE)
    likelihood = result.log_likelihood.sum(dtype=float)
    print(
        f"{name:32} {values} {likelihood:10.0f} {np.mean(counts == 3):6.1%} {counts.mean():6.2f}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of recordings")
    recording = etcphd.read_scans(parser.parse_args().data / "laser_people_hall" / "scans.csv")
    first, second = recording[: len(recording) // 2], recording[len(recording) // 2 :]
    given = etcphd.load_config(CONFIG)
    names = ("p_D", "clutter", "clumps", "noise", "extent", "points")
    print(f"{'':32} {' '.join(f'{n:>7}' for n in names)} likelihood  three tracks")
    report("the configuration", given, second)

    for clutter, noise in ((3, 3), (3, 1 / 3), (1 / 3, 3), (1 / 3, 1 / 3)):
        factors = {DETECTION: 1 / 3, NOISE: noise} | dict.fromkeys(CLUTTER, clutter)
        wrong = {key: factor * get_parameter(given, key) for key, factor in factors.items()}
        start = etcphd.load_config(CONFIG, wrong)
        report(f"clutter ×{clutter:.2g}, noise ×{noise:.2g}", start, second)
        report("  fitted", etcphd.fit(start, first, KEYS, standard_errors=False).tracker, second)

    for gap in (float(given.method.smallest_gap), 0.0):
        start = etcphd.load_config(CONFIG, {"method.smallest_gap": gap})
        fit = etcphd.fit(start, first, KEYS + SIZE, standard_errors=False)
        report(f"size learned, smallest gap {gap:g} m", fit.tracker, second)


if __name__ == "__main__":
    main()

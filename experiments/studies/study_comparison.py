"""The CPHD beside the PHD, with and without messages, with other partitions and clutter counts.

    python experiments/studies/study_comparison.py --out DIR [--figure FILE]

It prints the tables of docs/comparison.md. Stopped and started again, it resumes from DIR.
"""

import argparse
import os
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import etcphd

DETECTION = "sensor.detection_probability"
FILTERS = {
    "CPHD": {},
    "PHD": {"filter": "phd"},
    # The CPHD's default reads tracks off by existence, so the PHD is given that rule too.
    "PHD, existence": {"filter": "phd", "tracks": "shared"},
    "CPHD, no messages": {"method": {"crowds": False}},
    "CPHD, distance": {"method": {"type": "distance"}},
}
COUNTS = {"true count": {}, "Poisson count": {"without": ["clutter.dispersion"]}}
STUDIES = {
    "crossing": (FILTERS, [0.6, 0.8, 0.95]),
    "parallel": (FILTERS, [0.6, 0.8, 0.9, 0.95]),
    "bursty": (COUNTS, [0.9]),
}


def print_table(scene, table, filters):
    print(f"\n`{scene}`\n\n| p_D | {' | '.join(filters)} |\n|{'---|' * (1 + len(filters))}")
    for rows in np.arange(len(table["gospa"])).reshape(-1, len(filters)):
        cells = [f"{table['gospa'][rows[0]]:.2f} ± {table['gospa_ci'][rows[0]]:.2f}"] + [
            f"{table['gospa_difference'][row]:+.3f} ± {table['gospa_difference_ci'][row]:.3f}"
            for row in rows[1:]
        ]
        print(f"| {table[DETECTION][rows[0]]:g} | {' | '.join(cells)} |")


def draw(axes, scene, table, filters):
    for index, (name, marker) in enumerate(zip(filters, "osDv^", strict=False)):
        rows = slice(index, None, len(filters))
        columns = (table[key][rows] for key in (DETECTION, "gospa", "gospa_ci"))
        axes.errorbar(
            *columns, marker=marker, markersize=4, capsize=3, label=name, zorder=9 - index
        )
    axes.set_xticks(np.unique(table[DETECTION]))
    axes.set(title=scene, xlabel="detection probability", ylabel="GOSPA (m)")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--devices", type=int, default=os.cpu_count(), help="CPU cores to use")
    parser.add_argument("--figure", type=Path, help="by default, comparison.png in DIR")
    arguments = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", arguments.devices)
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    for axes, (scene, (filters, chances)) in zip(
        figure.subplots(1, 3), STUDIES.items(), strict=True
    ):
        study = etcphd.load_study(scene, {"filters": filters, "grid": {DETECTION: chances}})
        result = etcphd.run_study(study, arguments.runs, out=arguments.out / scene)
        table = result.summary()
        print_table(scene, table, filters)
        print(*result.failures() or ["No run failed."], sep="\n", flush=True)
        draw(axes, scene, table, filters)
    figure.savefig(arguments.figure or arguments.out / "comparison.png", dpi=100)


if __name__ == "__main__":
    main()

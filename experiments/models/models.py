"""Each model against the best of a few settings of a simpler one, on the same scans.

python experiments/models/models.py [--runs N] [NAME ...]
"""

import argparse

import numpy as np
from model_scenes import CONTESTS

import etcphd


def gospa(tracker, recording, truth, points):
    parts = etcphd.LiveTracker(tracker, points=points).extend(recording)
    tracks = etcphd.Result.join(list(parts)).tracks
    return etcphd.score(tracks, truth, 10.0, scans=len(recording)).overall["gospa"]


def compare(contest, runs):
    """The GOSPA of each run under the true model, and under the rival that does best."""
    scene, rows = contest.scene, []
    for run in range(runs):
        recording, truth = etcphd.simulate_recording(scene, run=run)
        converted = contest.convert(recording)
        rivals = [gospa(rival, converted, truth, 96) for rival in contest.rivals]
        rows.append([gospa(scene.model, recording, truth, 96), *rivals])
    matched, *rivals = np.transpose(rows)
    return matched, min(rivals, key=np.mean)


def main():
    contests = {make.__name__: make for make in CONTESTS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(contests))
    parser.add_argument("--runs", type=int, default=12)
    arguments = parser.parse_args()
    print("| Scene | GOSPA | Simpler model | Its GOSPA | Gain, ± 95% |\n|---|---|---|---|---|")
    for name in arguments.names or contests:
        contest = contests[name]()
        matched, rival = compare(contest, arguments.runs)
        gain = rival - matched
        print(
            f"| `{name}` | {matched.mean():.2f} | {contest.rival_name} | {rival.mean():.2f} "
            f"| {gain.mean():.2f} ± {1.96 * gain.std(ddof=1) / np.sqrt(len(gain)):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
